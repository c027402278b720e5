//! `auth`: a user's own logins. It needs no root, and touches nothing outside their home.

mod status;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;

use super::{Exit, Invocation, Outcome, refusal, secret_input};
use crate::home::logins::disk::{self, Content};
use crate::home::logins::ssh_key::{self, PATH as SSH_KEY};
use crate::home::logins::{self, Author, Logins};
use crate::home::tools;
use crate::model::{CredentialSource, Kind, Problem, Provider, Remedy, Secret, Topic};
use crate::sys::dir::Attributes;
use crate::sys::{files, process, text};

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
    Source(CredentialSource),
}

pub fn run(invocation: &Invocation, request: Request<'_>) -> Outcome {
    let refuse = refusal(Topic::CREDENTIALS);
    let home = own_home().map_err(&refuse)?;
    let before = Logins::load(&home).map_err(&refuse)?;
    let reach = if before.source() == CredentialSource::Shared {
        "Your other hosts follow at their next run."
    } else {
        "This concerns only this host."
    };
    let message = match request {
        Request::Status => {
            status::show(invocation, &home, &before);
            return Ok(Exit::Done);
        }
        _ if invocation.dry_run => Ok("This is a dry run, so nothing is changed.".to_owned()),
        Request::Login { provider: Provider::Git, key_file, .. } => {
            login_git(&home, key_file).map(|public| format!("Give this key to your git server:\n{public}{reach}"))
        }
        Request::Login { provider, kind, flow, .. } => login(&home, provider, kind, flow).map(|pasted| {
            format!(
                "Logged in, from your next shell on. {}",
                if pasted { reach } else { "This kind of login stays on this host." }
            )
        }),
        Request::Revoke(provider) => revoke(&home, provider).map(|()| {
            let removed = format!("Removed; revoke it at the provider too if it may have leaked. {reach}");
            if provider == Provider::Git && home.join(SSH_KEY).exists() {
                return format!("{removed}\n~/{SSH_KEY} is another key, and stays.");
            }
            removed
        }),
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

/// From the account database, since `sudo` and `su` may leave someone else's `$HOME` behind.
fn own_home() -> Result<PathBuf, Problem> {
    let entry = nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten();
    entry
        .map(|entry| entry.dir)
        .ok_or_else(|| Problem::new("your account cannot be looked up", "ask an admin to check `getent passwd`"))
}

fn set(home: &Path, provider: Provider, login: Option<&(Kind, Secret)>) -> Result<(), Problem> {
    let author = if login.is_some() { Author::User } else { Author::Revoker(provider) };
    logins::edit(home, author, |logins| {
        logins.set(provider, login);
        true
    })
    .map(drop)
}

/// Tells whether a token was pasted.
fn login(home: &Path, provider: Provider, kind: Option<Kind>, flow: bool) -> Result<bool, Problem> {
    let tool = tools::LOGINS.iter().find(|login| login.provider == provider);
    let pasted = match (flow, tool.is_some() && secret_input::is_interactive()) {
        (true, _) => None,
        (false, true) => secret_input::read_or_nothing("Paste a token, or press Enter for the tool's own login: ")?,
        (false, false) => Some(secret_input::read("Paste the token: ")?),
    };
    if let Some(token) = pasted {
        let is_oauth = provider == Provider::Claude && token.expose().starts_with("sk-ant-oat");
        let kind = kind.or(is_oauth.then_some(Kind::ClaudeOauth)).or(provider.kinds().first().copied());
        return set(home, provider, kind.map(|kind| (kind, token)).as_ref()).map(|()| true);
    }
    let Some([program, arguments @ ..]) = tool.map(|login| login.flow) else {
        return Err(Problem::new(format!("{} has no login of its own", provider.as_str()), "paste a token"));
    };
    let path = format!("{}/.local/bin:{}", home.display(), process::PATH);
    let status = Command::new(program).args(arguments).env("PATH", path).env("HOME", home).status();
    let status = status.with_context(|| format!("cannot run {program}")).remedy("ask an admin to install it")?;
    if status.success() {
        Ok(false)
    } else {
        Err(Problem::new(format!("{program} did not log you in ({status})"), "see what it said above"))
    }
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
    let Some(login) = tools::LOGINS.iter().find(|login| login.provider == provider) else { return Ok(()) };
    let path = home.join(login.path);
    let file = match disk::read(&path)? {
        Content::Bytes(file) if login.is_in(&file) => file,
        _ => return Ok(()),
    };
    if provider != Provider::Claude {
        return files::remove(&path);
    }
    // Claude Code keeps its MCP servers' logins in the same file.
    let mut rest: serde_json::Map<String, serde_json::Value> = serde_json::from_slice(&file).map_err(|_| {
        Problem::new(format!("~/{} is damaged, and may hold other logins", login.path), "mend it, or delete it")
    })?;
    rest.shift_remove(login.token);
    if rest.is_empty() {
        files::remove(&path)
    } else {
        files::write(&path, serde_json::Value::from(rest).to_string().as_bytes(), Attributes::PRIVATE)
    }
}
