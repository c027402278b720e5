//! One request to a user's page, and the account that serves it.

use std::sync::{Arc, Mutex, PoisonError};

use axum::extract::FromRequestParts;
use http::request::Parts;
use http::{Request, StatusCode};
use nix::unistd::User;

use crate::commands::auth::{self, Edit};
use crate::model::Problem;
use crate::web;
use crate::web::reply::{Format, Refusal};
use crate::web::routes::Profile;

pub struct Owner {
    pub account: User,
    /// How their last form came out, until the page has shown it.
    notice: Mutex<Option<Result<String, Problem>>>,
}

impl Owner {
    pub fn new(account: User) -> Self {
        Self { account, notice: Mutex::new(None) }
    }

    pub fn swap_notice(&self, new: Option<Result<String, Problem>>) -> Option<Result<String, Problem>> {
        std::mem::replace(&mut self.notice.lock().unwrap_or_else(PoisonError::into_inner), new)
    }
}

#[derive(Clone)]
pub struct Visit {
    pub owner: Arc<Owner>,
    pub profile: Profile,
    pub can_sign_out: bool,
    pub format: Format,
}

impl Visit {
    /// Only the gateway and root can reach the socket, so the profile is believed.
    pub fn of<B>(owner: &Arc<Owner>, request: &Request<B>) -> Result<Self, Refusal> {
        let profile = request.headers().get(web::PROFILE_HEADER).and_then(Profile::from_header);
        let profile = profile.filter(|profile| profile.uid.0 == owner.account.uid.as_raw()).ok_or_else(|| {
            let (cause, remedy) =
                ("your route and your account do not match", "ask an admin to run `provision-users apply`");
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "Your account has changed", cause, remedy)
        })?;
        let can_sign_out = request.headers().contains_key(web::SESSION_HEADER);
        Ok(Self { owner: Arc::clone(owner), profile, can_sign_out, format: Format::wanted_by(request) })
    }

    /// For work that reads files or runs programs. The terminal shares the server's one thread.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let visit = self.clone();
        let done = tokio::task::spawn_blocking(move || work(&visit)).await;
        done.unwrap_or_else(|_| Err(Problem::new("the work was cut short", "try again")))
    }

    pub async fn edit(&self, edit: Edit) -> Result<String, Problem> {
        self.work(move |visit| auth::perform(&visit.owner.account, edit, "their page")).await
    }
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        parts.extensions.remove().ok_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}
