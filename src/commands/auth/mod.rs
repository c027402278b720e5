//! `auth`: a user's own logins. It needs no root, and touches nothing outside their home.

mod edit;
mod flow;
mod status;
mod surroundings;

use std::path::Path;

use nix::unistd::User;

pub use self::edit::{Edit, perform};
pub use self::status::{Row, Source, Status, Summary};
use super::{Exit, Invocation, Outcome, refusal, secret_input};
use crate::home::logins::{Logins, variables};
use crate::home::tools;
use crate::model::{CredentialSource, Kind, Problem, Provider, Topic, VariableName};

#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    Status,
    /// `kind` is set if they named one in place of a provider.
    Login {
        provider: Provider,
        kind: Option<Kind>,
        flow: bool,
        key_file: Option<&'a Path>,
    },
    Revoke(Provider),
    Set(&'a VariableName),
    Unset(&'a VariableName),
    Source(CredentialSource),
}

pub fn run(invocation: &Invocation, request: Request<'_>) -> Outcome {
    let refuse = refusal(Topic::CREDENTIALS);
    let user = own_account().map_err(&refuse)?;
    // Nobody should type a secret that cannot then be kept.
    Logins::load(&user.dir).map_err(&refuse)?;
    let edit = match request {
        Request::Status => {
            Status::observe(&user).map_err(&refuse)?.show(invocation);
            return Ok(Exit::Done);
        }
        _ if invocation.dry_run => return Ok(invocation.say("This is a dry run, so nothing is changed.")),
        Request::Login { provider: Provider::Git, key_file, .. } => {
            key_file.map(edit::read_key).transpose().map(Edit::GitKey)
        }
        Request::Login { provider, flow: true, .. } => Ok(Edit::Flow(provider)),
        Request::Login { provider, kind, .. } => ask_for_login(provider, kind),
        Request::Revoke(provider) => Ok(Edit::Revoke(provider)),
        Request::Set(name) => variables::check_name(name)
            .and_then(|()| secret_input::read(&format!("The value of {name}: ")))
            .map(|value| Edit::Set(name.clone(), value)),
        Request::Unset(name) => Ok(Edit::Unset(name.clone())),
        Request::Source(source) => Ok(Edit::Source(source)),
    };
    let message = edit.and_then(|edit| perform(&user, edit, "the command line")).map_err(&refuse)?;
    Ok(invocation.say(&message))
}

fn ask_for_login(provider: Provider, kind: Option<Kind>) -> Result<Edit, Problem> {
    let token = if tools::of(provider).is_some() && secret_input::is_interactive() {
        secret_input::read_or_nothing("Paste a token, or press Enter for the tool's own login: ")?
    } else {
        Some(secret_input::read("Paste the token: ")?)
    };
    Ok(token.map_or(Edit::Flow(provider), |token| Edit::Paste { provider, kind, token }))
}

/// From the account database, since `sudo` and `su` may leave someone else's `$HOME` behind.
pub fn own_account() -> Result<User, Problem> {
    let entry = User::from_uid(nix::unistd::geteuid()).ok().flatten();
    entry.ok_or_else(|| Problem::new("your account cannot be looked up", "ask an admin to check `getent passwd`"))
}
