//! `auth`: a user's own logins. It needs no root, and touches nothing outside their home.

mod flow;
mod status;
mod surroundings;

use std::io::Write;
use std::path::Path;

use nix::unistd::User;

use self::status::{Source, Status};
use super::{Exit, Invocation, Outcome, refusal, secret_input};
use crate::home::logins::disk::{self, Content};
use crate::home::logins::ssh_key::{self, PATH as SSH_KEY};
use crate::home::logins::{self, Author, Logins, variables};
use crate::home::tools;
use crate::model::{CredentialSource, Kind, Problem, Provider, Remedy, Secret, Topic, VariableName};
use crate::sys::{files, process, text};

const ONLY_HERE: &str = "This kind of login stays on this host.";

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
    let home = user.dir.clone();
    let before = Logins::load(&home).map_err(&refuse)?;
    let reach = if before.source() == CredentialSource::Shared {
        "Your other hosts follow at their next run."
    } else {
        "This concerns only this host."
    };
    let message = match request {
        Request::Status => {
            Status::observe(&user).map_err(&refuse)?.show(invocation);
            return Ok(Exit::Done);
        }
        _ if invocation.dry_run => Ok("This is a dry run, so nothing is changed.".to_owned()),
        Request::Login { provider: Provider::Git, key_file, .. } => {
            login_git(&home, key_file).map(|public| format!("Give this key to your git server:\n{public}{reach}"))
        }
        Request::Login { provider, kind, flow, .. } => login(&home, provider, kind, flow).and_then(|login| {
            let status = Status::after_change(&user)?;
            let (source, reach) = match login {
                NewLogin::Pasted => (status.own_source(), reach),
                NewLogin::Flow => (Source::Tool, ONLY_HERE),
            };
            let row = status.row(provider);
            if row.source == Some(source) {
                return Ok(with_notes(format!("Logged in, from your next shell on. {reach}"), &row.notes));
            }
            Ok(with_notes(format!("Your login is kept, but {}. {reach}", row.summary()), &row.notes))
        }),
        Request::Revoke(provider) => revoke(&home, provider).and_then(|()| {
            let removed = format!("Removed; revoke it at the provider too if it may have leaked. {reach}");
            if provider == Provider::Git && home.join(SSH_KEY).exists() {
                return Ok(format!("{removed}\n~/{SSH_KEY} is another key, and stays."));
            }
            let row = Status::after_change(&user)?.row(provider);
            let next = if row.source.is_none() { "; a key from the roster comes with the next run" } else { "" };
            Ok(with_notes(format!("{removed}\nNow {}{next}.", row.summary()), &row.notes))
        }),
        Request::Set(name) => set_variable(&home, name).and_then(|value| {
            let row = Status::after_change(&user)?.variable_row(name, &value);
            Ok(with_notes(format!("{name} is kept, for your next shell. {reach}"), &row.notes))
        }),
        Request::Unset(name) => {
            unset_variable(&home, name).map(|()| format!("{name} is gone from your next shell on. {reach}"))
        }
        Request::Source(source) => {
            let chosen =
                logins::edit(&home, Author::User, |logins| logins.chosen_source.replace(source) != Some(source));
            chosen.map(|_| {
                if source == CredentialSource::Shared {
                    "Your shared logins count here again, at the latest from the next run."
                } else {
                    "Only the logins that you make here count on this host."
                }
                .to_owned()
            })
        }
    };
    let message = message.map_err(&refuse)?;
    invocation.print(&serde_json::json!({"message": message}), |out| writeln!(out, "{message}"));
    Ok(Exit::Done)
}

fn with_notes(message: String, notes: &[String]) -> String {
    notes.iter().fold(message, |message, note| format!("{message}\nNote: {note}."))
}

/// From the account database, since `sudo` and `su` may leave someone else's `$HOME` behind.
fn own_account() -> Result<User, Problem> {
    let entry = User::from_uid(nix::unistd::geteuid()).ok().flatten();
    entry.ok_or_else(|| Problem::new("your account cannot be looked up", "ask an admin to check `getent passwd`"))
}

fn set_variable(home: &Path, name: &VariableName) -> Result<Secret, Problem> {
    variables::check_name(name)?;
    let value = secret_input::read(&format!("The value of {name}: "))?;
    let mut fits = Ok(());
    logins::edit(home, Author::User, |logins| {
        logins.variables.set(logins.source(), name, Some(value.clone()));
        fits = logins.variables.check_size();
        fits.is_ok()
    })?;
    fits.map(|()| value)
}

fn unset_variable(home: &Path, name: &VariableName) -> Result<(), Problem> {
    let was_set = logins::edit(home, Author::User, |logins| {
        let was_set = logins.variables.in_force(logins.source()).contains_key(name);
        logins.variables.set(logins.source(), name, None);
        was_set
    })?;
    if !was_set {
        return Err(Problem::new(format!("you have no variable {name} here"), "`provision-users auth` lists yours"));
    }
    files::remove(&home.join(variables::replaced_path(name)))
}

fn set(home: &Path, provider: Provider, login: Option<&(Kind, Secret)>) -> Result<(), Problem> {
    let author = if login.is_some() { Author::User } else { Author::Revoker(provider) };
    logins::edit(home, author, |logins| {
        logins.set(provider, login);
        true
    })
    .map(drop)
}

enum NewLogin {
    Pasted,
    Flow,
}

fn login(home: &Path, provider: Provider, kind: Option<Kind>, flow: bool) -> Result<NewLogin, Problem> {
    let tool = tools::of(provider);
    let pasted = match (flow, tool.is_some() && secret_input::is_interactive()) {
        (true, _) => None,
        (false, true) => secret_input::read_or_nothing("Paste a token, or press Enter for the tool's own login: ")?,
        (false, false) => Some(secret_input::read("Paste the token: ")?),
    };
    if let Some(token) = pasted {
        let by_prefix =
            tool.and_then(|tool| tool.token_prefix).filter(|(prefix, _)| token.expose().starts_with(prefix));
        let kind = kind.or(by_prefix.map(|(_, kind)| kind)).or(provider.kinds().first().copied());
        return set(home, provider, kind.map(|kind| (kind, token)).as_ref()).map(|()| NewLogin::Pasted);
    }
    let Some(tool) = tool else {
        return Err(Problem::new(format!("{} has no login of its own", provider.as_str()), "paste a token"));
    };
    flow::log_in(home, tool, &Logins::load(home)?).map(|()| NewLogin::Flow)
}

/// Takes the given key, else the one that is there, else a new one. Gives its public half.
fn login_git(home: &Path, key_file: Option<&Path>) -> Result<String, Problem> {
    let path = home.join(SSH_KEY);
    if key_file.is_none() && !disk::exists(&path)? {
        crate::ledger::make_private(&home.join(".ssh"))?;
        process::run(process::command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&path))
            .remedy("ask an admin to install openssh-client")?;
    }
    let source = key_file.unwrap_or(&path);
    let key = Secret::new(text::read(source)?);
    if !key.expose().contains("PRIVATE KEY-----") || !crate::model::Credential::can_hold(&key) {
        return Err(Problem::new(format!("{} is not a private key", source.display()), "name the file without `.pub`"));
    }
    let holds_another = match disk::read(&path)? {
        Content::Absent => false,
        Content::Bytes(found) => text::decode(&found) != key.expose(),
        Content::Foreign => true,
    };
    if holds_another {
        return Err(Problem::new(
            format!("~/{SSH_KEY} holds another key, and is never overwritten"),
            "move it away, and run this again",
        ));
    }
    let public = ssh_key::public_key(&key)?;
    set(home, Provider::Git, Some(&(Kind::SshKey, key)))?;
    Ok(public.unwrap_or_else(|| format!("(it has a passphrase: see `ssh-keygen -y -f ~/{SSH_KEY}`)\n")))
}

fn revoke(home: &Path, provider: Provider) -> Result<(), Problem> {
    set(home, provider, None)?;
    tools::of(provider).map_or(Ok(()), |tool| flow::log_out(home, tool))
}
