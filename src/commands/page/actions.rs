//! The page's forms. Each ends in a redirect, so that a reload sends no secret again.

use axum::Form;
use axum::extract::rejection::FormRejection;
use serde::Deserialize;

use super::visit::Visit;
use super::{pasted, terminal, workstation};
use crate::commands::auth::Edit;
use crate::commands::restart;
use crate::model::{CredentialSource, Problem, Provider, Secret, ServiceName, VariableName};
use crate::web;
use crate::web::reply::{self, Reply};

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Action {
    Paste {
        provider: Provider,
        token: Secret,
    },
    Flow {
        provider: Provider,
    },
    Revoke {
        provider: Provider,
    },
    GitKey,
    Set {
        name: String,
        value: Secret,
    },
    Unset {
        name: VariableName,
    },
    Source {
        source: CredentialSource,
    },
    Restart {
        service: ServiceName,
    },
    /// From the page of a server that is down, to which it leads back.
    Start {
        service: ServiceName,
    },
}

enum Done {
    Saying(String),
    GoingTo(String),
}

pub async fn submit(visit: Visit, form: Result<Form<Action>, FormRejection>) -> Reply {
    let done = match form {
        Ok(Form(action)) => carry_out(&visit, action).await,
        Err(_) => Err(Problem::new("the form was too long, or incomplete", "fill it in again")),
    };
    let notice = match done {
        Ok(Done::GoingTo(place)) => return reply::redirect(&place),
        Ok(Done::Saying(message)) => Ok(message),
        Err(problem) => Err(problem),
    };
    visit.owner.swap_notice(Some(notice));
    reply::redirect(web::PAGE)
}

async fn carry_out(visit: &Visit, action: Action) -> Result<Done, Problem> {
    let edit = match action {
        Action::Paste { provider, token } => {
            pasted::check(provider, &token)?;
            Edit::pasted(provider, None, &token)?
        }
        Action::Revoke { provider } => Edit::Revoke(provider),
        Action::GitKey => {
            visit.edit(Edit::GitKey(None)).await?;
            return Ok(Done::Saying("Your git key is ready. Copy it from this page to your git server.".into()));
        }
        Action::Set { name, value } => Edit::variable(name.trim(), &value)?,
        Action::Unset { name } => Edit::Unset(name),
        Action::Source { source } => Edit::Source(source),
        Action::Flow { provider } => {
            visit.work(move |visit| terminal::start_flow(&visit.owner.account, provider)).await?;
            return Ok(Done::GoingTo(web::TERMINAL.into()));
        }
        Action::Restart { service } => return visit.work(move |_| restart::ask(&service)).await.map(Done::Saying),
        Action::Start { service } => {
            let place = workstation::url_of(&service);
            return visit.work(move |_| restart::ask(&service)).await.map(|_| Done::GoingTo(place));
        }
    };
    visit.edit(edit).await.map(Done::Saying)
}
