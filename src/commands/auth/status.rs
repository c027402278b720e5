//! `auth status`: for each tool, the login that it will really use.

use std::io::Write;
use std::path::Path;

use jiff::Timestamp;
use serde::Serialize;

use super::surroundings::Surroundings;
use crate::commands::Invocation;
use crate::home::env::{self, Note};
use crate::home::logins::disk::{self, Content};
use crate::home::logins::ssh_key::PATH as SSH_KEY;
use crate::home::logins::{Logins, replaced, variables};
use crate::home::tools::{self, Choice, InUse, Variables, View};
use crate::model::{CredentialSource, Kind, Problem, Provider, Secret, VariableName};
use crate::report::status::table;

/// In the order in which they win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Roster,
    Shared,
    Local,
    Tool,
    Default,
}

impl Source {
    fn as_str(self) -> &'static str {
        match self {
            Self::Roster => "roster",
            Self::Shared => "shared",
            Self::Local => "local",
            Self::Tool => "tool",
            Self::Default => "default",
        }
    }
}

impl From<CredentialSource> for Source {
    fn from(source: CredentialSource) -> Self {
        match source {
            CredentialSource::Shared => Self::Shared,
            CredentialSource::Local => Self::Local,
        }
    }
}

#[derive(Serialize)]
pub struct Row {
    pub provider: Provider,
    kind: Option<&'static str>,
    pub source: Option<Source>,
    pub name: Option<String>,
    pub expires: Option<Timestamp>,
    pub notes: Vec<String>,
}

impl Row {
    fn empty(provider: Provider) -> Self {
        Self { provider, kind: None, source: None, name: None, expires: None, notes: Vec::new() }
    }

    fn new(provider: Provider, kind: &'static str, source: Source) -> Self {
        Self { kind: Some(kind), source: Some(source), ..Self::empty(provider) }
    }

    fn origin(&self) -> String {
        [self.source.map(Source::as_str), self.name.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(": ")
    }

    pub fn summary(&self) -> String {
        match self.kind {
            Some(kind) => format!("{} uses {kind} ({})", self.provider.as_str(), self.origin()),
            None => format!("{} is not logged in", self.provider.as_str()),
        }
    }
}

#[derive(Serialize)]
pub struct VariableRow {
    pub name: VariableName,
    pub source: Source,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Summary {
    pub source: CredentialSource,
    pub providers: Vec<Row>,
    pub variables: Vec<VariableRow>,
}

pub struct Status<'a> {
    home: &'a Path,
    logins: Logins,
    env_file: Vec<u8>,
    surroundings: Surroundings,
}

impl<'a> Status<'a> {
    pub fn observe(user: &'a nix::unistd::User) -> Result<Self, Problem> {
        let home = user.dir.as_path();
        let env_file = match disk::read(&home.join(env::PATH))? {
            Content::Bytes(file) => file,
            Content::Absent | Content::Foreign => Vec::new(),
        };
        Ok(Self { home, logins: Logins::load(home)?, env_file, surroundings: Surroundings::observe(user)? })
    }

    /// For their page, and for the answer to a change, which the present shell cannot have seen.
    pub fn for_new_shell(user: &'a nix::unistd::User) -> Result<Self, Problem> {
        let mut status = Self::observe(user)?;
        status.surroundings.this_shell = status.surroundings.new_shell.clone();
        Ok(status)
    }

    fn own_source(&self) -> Source {
        self.logins.source().into()
    }

    fn read(&self, path: &str) -> Option<Vec<u8>> {
        if let Ok(Content::Bytes(file)) = disk::read(&self.home.join(path)) { Some(file) } else { None }
    }

    fn choice(&self, provider: Provider, variables: &Variables) -> Choice {
        let view = View { variables, read: &|path| self.read(path) };
        match tools::of(provider) {
            Some(tool) => (tool.choose)(&view),
            None => {
                Choice::plain(provider.kinds().into_iter().find_map(|kind| view.key(kind)).unwrap_or(InUse::Nothing))
            }
        }
    }

    fn row_of_key(&self, provider: Provider, kind: Kind, key: &Secret) -> Row {
        let is_pasted = self.logins.in_force().get(&kind) == Some(&key);
        match env::delivery_of(&self.env_file, kind, key) {
            Some(entry) if !(entry.is_default && is_pasted) => {
                let source = if entry.is_default { Source::Default } else { Source::Roster };
                Row { name: Some(entry.name), expires: entry.expires, ..Row::new(provider, kind.as_str(), source) }
            }
            _ if is_pasted => Row::new(provider, kind.as_str(), self.own_source()),
            _ => Row::new(provider, kind.as_str(), Source::Tool),
        }
    }

    fn row_of(&self, provider: Provider, login: &InUse) -> Row {
        match login {
            InUse::Key(kind, key) => self.row_of_key(provider, *kind, key),
            InUse::Flow => {
                let expires = tools::of(provider).and_then(|tool| tool.expiry_in(&self.read(tool.login.path)?));
                Row { expires, ..Row::new(provider, "oauth", Source::Tool) }
            }
            InUse::Other(kind) => Row::new(provider, kind, Source::Tool),
            InUse::Nothing => Row::empty(provider),
        }
    }

    /// The source of the key that should be in use, where the tool uses another login or none.
    fn passed_over(&self, provider: Provider, in_use: Option<Source>) -> Option<Source> {
        let (note, kinds) = (Note::read(&self.env_file), provider.kinds());
        let expected = match kinds.iter().find_map(|kind| note.kinds.get(kind)) {
            Some(entry) if !entry.is_default => Source::Roster,
            _ if kinds.iter().any(|kind| self.logins.in_force().contains_key(kind)) => self.own_source(),
            Some(_) if in_use.is_none() => Source::Default,
            _ => return None,
        };
        Some(expected).filter(|expected| in_use != Some(*expected))
    }

    fn token_row(&self, provider: Provider) -> Row {
        let Surroundings { new_shell, this_shell, servers, .. } = &self.surroundings;
        let Choice { login, obstacle } = self.choice(provider, new_shell);
        let mut row = self.row_of(provider, &login);
        if let Some(source) = self.passed_over(provider, row.source) {
            let why = obstacle.map(|problem| format!(", since {}: {}", problem.cause, problem.remedy));
            row.notes.push(format!("the {} key is not in use{}", source.as_str(), why.unwrap_or_default()));
        }
        if self.choice(provider, this_shell).login != login {
            let note = "this shell's variables give it another login, or none. Open a new shell; if that says the \
                        same, your start-up files set them";
            row.notes.push(note.into());
        }
        for (unit, _) in servers.iter().filter(|(_, variables)| self.choice(provider, variables).login != login) {
            row.notes.push(format!("your server `{unit}` keeps the login that it started with, until you restart it"));
        }
        row.notes.extend(tools::of(provider).and_then(|tool| self.surroundings.stale_daemon(self.home, tool)));
        row
    }

    fn git_row(&self) -> Row {
        let (source, kind) = (self.own_source().as_str(), Kind::SshKey.as_str());
        let note = match (self.logins.in_force().get(&Kind::SshKey), disk::read(&self.home.join(SSH_KEY))) {
            (None, _) => None,
            (Some(key), Ok(found)) if found.is(key.expose()) => {
                return Row::new(Provider::Git, kind, self.own_source());
            }
            (_, Err(problem)) => Some(problem.cause),
            (_, Ok(Content::Absent)) => Some(format!("your {source} key arrives with the next run")),
            (_, Ok(_)) => {
                Some(format!("~/{SSH_KEY} is not your {source} key. Move it away, and the next run brings that one"))
            }
        };
        let has_key = [SSH_KEY, ".ssh/id_ecdsa", ".ssh/id_rsa"].iter().any(|key| self.home.join(key).is_file());
        let row = if has_key { Row::new(Provider::Git, kind, Source::Tool) } else { Row::empty(Provider::Git) };
        Row { notes: note.into_iter().collect(), ..row }
    }

    pub fn row(&self, provider: Provider) -> Row {
        let mut row = if provider == Provider::Git { self.git_row() } else { self.token_row(provider) };
        for (path, what) in [
            (replaced::path(provider), "a login from another host replaced the token that you gave here"),
            (replaced::login_path(provider), "its own login replaced an earlier one"),
            (replaced::spare_path(provider), "`auth login --flow` has not finished, and holds your earlier login"),
        ] {
            if self.home.join(&path).exists() {
                row.notes.push(format!("{what}; that is in ~/{path}"));
            }
        }
        row
    }

    pub fn variable_row(&self, name: &VariableName, value: &Secret) -> VariableRow {
        let mut row = VariableRow { name: name.clone(), source: self.own_source(), notes: Vec::new() };
        let in_shell = self.surroundings.new_shell.get(&**name);
        if in_shell != Some(value) {
            row.notes.push(format!("your value is not in use, since ~/{} overrides it", env::PATH));
        }
        for (unit, _) in self.surroundings.servers.iter().filter(|(_, variables)| variables.get(&**name) != in_shell) {
            row.notes.push(format!("your server `{unit}` gets it when you restart it"));
        }
        let kept = variables::replaced_path(name);
        if self.home.join(&kept).exists() {
            row.notes.push(format!("a value from another host replaced the one you gave here; that is in ~/{kept}"));
        }
        row
    }

    pub fn summary(&self) -> Summary {
        let in_force = self.logins.variables.in_force(self.logins.source());
        Summary {
            source: self.logins.source(),
            providers: Provider::ALL.map(|provider| self.row(provider)).into(),
            variables: in_force.into_iter().map(|(name, value)| self.variable_row(name, value)).collect(),
        }
    }

    pub fn show(&self, invocation: &Invocation) {
        let summary = self.summary();
        let Summary { providers: rows, variables, .. } = &summary;
        invocation.print(&summary, |out| {
            let cells = |row: &Row| {
                [
                    row.provider.as_str().into(),
                    row.kind.unwrap_or("not logged in").into(),
                    row.origin(),
                    row.expires.map(|time| time.to_string()).unwrap_or_default(),
                ]
            };
            table(out, ["PROVIDER", "KIND", "SOURCE", "EXPIRES"], rows.iter().map(cells))?;
            let kept = if crate::pod::is_inside() { "kept in this pod" } else { self.own_source().as_str() };
            writeln!(out, "\nYour own logins are {kept}.")?;
            if !variables.is_empty() {
                let names: Vec<&str> = variables.iter().map(|row| &*row.name).collect();
                writeln!(out, "Your own variables: {}.", names.join(", "))?;
            }
            let of_logins = rows.iter().map(|row| (row.provider.as_str(), &row.notes));
            for (name, notes) in of_logins.chain(variables.iter().map(|row| (&*row.name, &row.notes))) {
                notes.iter().try_for_each(|note| writeln!(out, "{name}: {note}."))?;
            }
            Ok(())
        });
    }
}
