//! Each change that a user can make to their logins, whether by `auth` or on their page.

use std::path::Path;

use nix::unistd::User;

use super::flow;
use super::status::{Source, Status};
use crate::commands::secret_input;
use crate::home::logins::disk::{self, Content};
use crate::home::logins::ssh_key::{self, PATH as SSH_KEY};
use crate::home::logins::{self, Author, Logins, variables};
use crate::home::tools;
use crate::model::{Checked, Credential, CredentialSource, Kind, Problem, Provider, Remedy, Secret, VariableName};
use crate::report::log;
use crate::sys::{files, process, text};

const ONLY_HERE: &str = "This kind of login stays on this host.";

pub enum Edit {
    /// `kind` is set if they named one in place of a provider.
    Paste {
        provider: Provider,
        kind: Option<Kind>,
        token: Secret,
    },
    Flow(Provider),
    /// The given key, else the one that is there, else a new one.
    GitKey(Option<Secret>),
    Revoke(Provider),
    Set(VariableName, Secret),
    Unset(VariableName),
    Source(CredentialSource),
}

impl Edit {
    pub fn pasted(provider: Provider, kind: Option<Kind>, token: &Secret) -> Result<Self, Problem> {
        let token = secret_input::tidy(token.expose().trim())?;
        if provider == Provider::Git {
            return Ok(Self::GitKey(token.map(|key| Secret::new(format!("{}\n", key.expose())))));
        }
        Ok(Self::Paste {
            provider,
            kind,
            token: token.ok_or_else(|| Problem::new("the token is empty", "paste it again"))?,
        })
    }

    /// A refused name is not shown, since it may be the value in the wrong field.
    pub fn variable(name: &str, value: &Secret) -> Result<Self, Problem> {
        let name = VariableName::parse(name)
            .map_err(|problem| Problem::new("that is not a variable's name", problem.remedy))?;
        let value =
            secret_input::tidy(value.expose())?.ok_or_else(|| Problem::new("the value is empty", "give it again"))?;
        Ok(Self::Set(name, value))
    }

    fn summary(&self) -> String {
        match self {
            Self::Paste { provider, .. } | Self::Flow(provider) => format!("auth login {}", provider.as_str()),
            Self::GitKey(_) => "auth login git".into(),
            Self::Revoke(provider) => format!("auth revoke {}", provider.as_str()),
            Self::Set(name, _) => format!("auth set {name}"),
            Self::Unset(name) => format!("auth unset {name}"),
            Self::Source(_) => "auth source".into(),
        }
    }
}

/// Gives what to tell them. `by` is for the audit.
pub fn perform(user: &User, edit: Edit, by: &str) -> Result<String, Problem> {
    let summary = edit.summary();
    let done = carry_out(user, edit);
    log::audit(&user.name, &summary, by, done.is_ok());
    done
}

fn carry_out(user: &User, edit: Edit) -> Result<String, Problem> {
    let home = user.dir.as_path();
    let before = Logins::load(home)?;
    let reach = if crate::pod::is_inside() {
        "This concerns only this pod."
    } else if before.source() == CredentialSource::Shared {
        "Your other hosts follow at their next run."
    } else {
        "This concerns only this host."
    };
    match edit {
        Edit::GitKey(key) => Ok(format!("Give this key to your git server:\n{}{reach}", login_git(home, key)?)),
        Edit::Paste { provider, kind, token } => {
            let prefix = tools::of(provider).and_then(|tool| tool.token_prefix);
            let by_prefix = prefix.filter(|(prefix, _)| token.expose().starts_with(prefix)).map(|(_, kind)| kind);
            let kind = kind.or(by_prefix).or(provider.kinds().first().copied());
            set(home, provider, kind.map(|kind| (kind, token)).as_ref())?;
            after_login(user, provider, before.source().into(), reach)
        }
        Edit::Flow(provider) => {
            let lacking = || Problem::new(format!("{} has no login of its own", provider.as_str()), "paste a token");
            flow::log_in(home, tools::of(provider).ok_or_else(lacking)?, &before)?;
            after_login(user, provider, Source::Tool, ONLY_HERE)
        }
        Edit::Revoke(provider) => {
            let had_own = matches!(
                Status::for_new_shell(user)?.row(provider).source,
                Some(Source::Shared | Source::Local | Source::Tool)
            );
            set(home, provider, None)?;
            tools::of(provider).map_or(Ok(()), |tool| flow::log_out(home, tool))?;
            let removed = if had_own {
                format!("Removed; revoke it at the provider too if it may have leaked. {reach}")
            } else {
                format!("No login of your own was in use, and none is kept now. {reach}")
            };
            if provider == Provider::Git && home.join(SSH_KEY).exists() {
                return Ok(format!("{removed}\n~/{SSH_KEY} is another key, and stays."));
            }
            let row = Status::for_new_shell(user)?.row(provider);
            let next = if row.source.is_none() { "; if the team has a key, you get it within 15 minutes" } else { "" };
            Ok(with_notes(format!("{removed}\nNow {}{next}.", row.summary()), &row.notes))
        }
        Edit::Set(name, value) => {
            set_variable(home, &name, &value)?;
            let row = Status::for_new_shell(user)?.variable_row(&name, &value);
            Ok(with_notes(format!("`{name}` is kept, for your next shell. {reach}"), &row.notes))
        }
        Edit::Unset(name) => {
            unset_variable(home, &name)?;
            Ok(format!("`{name}` is gone from your next shell on. {reach}"))
        }
        Edit::Source(_) if crate::pod::is_inside() => {
            Err(Problem::new("a pod has no shared logins", "there is nothing to choose: yours stay in this pod's home"))
        }
        Edit::Source(source) => {
            logins::edit(home, Author::User, |logins| logins.chosen_source.replace(source) != Some(source))?;
            Ok(match source {
                CredentialSource::Shared => "Your shared logins count here again, at the latest from the next run.",
                CredentialSource::Local => "Only the logins that you make here count on this host.",
            }
            .to_owned())
        }
    }
}

fn after_login(user: &User, provider: Provider, source: Source, reach: &str) -> Result<String, Problem> {
    let row = Status::for_new_shell(user)?.row(provider);
    if row.source == Some(source) {
        // Nobody has tried a pasted key yet.
        let done = if source == Source::Tool { "Logged in" } else { "Saved, and in use" };
        return Ok(with_notes(format!("{done}, from your next shell on. {reach}"), &row.notes));
    }
    Ok(with_notes(format!("Your login is kept, but {}. {reach}", row.summary()), &row.notes))
}

fn with_notes(message: String, notes: &[String]) -> String {
    notes.iter().fold(message, |message, note| format!("{message}\nNote: {note}."))
}

fn set_variable(home: &Path, name: &VariableName, value: &Secret) -> Result<(), Problem> {
    variables::check_name(name)?;
    let mut fits = Ok(());
    logins::edit(home, Author::User, |logins| {
        logins.variables.set(logins.source(), name, Some(value.clone()));
        fits = logins.variables.check_size();
        fits.is_ok()
    })?;
    fits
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

fn check_private_key(key: &Secret) -> Result<(), Problem> {
    if key.expose().contains("PRIVATE KEY-----") && Credential::can_hold(key) {
        return Ok(());
    }
    Err(Problem::new("this is not a private key", "name the file without `.pub`"))
}

/// Gives the key's public half.
fn login_git(home: &Path, given: Option<Secret>) -> Result<String, Problem> {
    let path = home.join(SSH_KEY);
    if given.is_none() && !disk::exists(&path)? {
        crate::ledger::make_private(&home.join(".ssh"))?;
        process::run(process::command("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(&path))
            .remedy("ask an admin to install openssh-client")?;
    }
    let key = given.map_or_else(|| read_key(&path), |key| check_private_key(&key).map(|()| key))?;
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

pub fn read_key(path: &Path) -> Result<Secret, Problem> {
    let key = Secret::new(text::read(path)?);
    check_private_key(&key)
        .map_err(|problem| Problem::new(format!("{} is not a private key", path.display()), problem.remedy))?;
    Ok(key)
}
