//! What there is to know of an AI tool.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::Timestamp;
use serde_json::Value;

use crate::home::inherit::home_link::HomeLink;
use crate::home::inherit::launch::Environment;
use crate::home::inherit::layer::{Layer, Source};
use crate::model::{Kind, Problem, Provider, Secret};

pub struct Tool {
    pub provider: Provider,
    pub title: &'static str,
    pub program: &'static str,
    /// The arguments that start its own login.
    pub flow: &'static [&'static str],
    /// Where that login lands. Its refresh token works once, so two live copies break it.
    pub login: Field,
    /// When the access token runs out, in milliseconds, as a pointer into the login's file.
    pub expiry: &'static str,
    /// Where it keeps a key that its own login made.
    pub own_key: Option<Field>,
    /// The setting that names a way to log in, and outlives the login.
    pub selection: Option<Field>,
    /// How its OAuth tokens begin, and their kind. Any other pasted token is of its first kind.
    pub token_prefix: Option<(&'static str, Kind)>,
    pub key_file: Option<KeyFile>,
    pub switch: Option<Switch>,
    pub daemon: Option<Daemon>,
    pub server_file: Option<ServerFile>,
    /// The login that it picks.
    pub choose: fn(&View<'_>) -> Choice,
    pub inheritance: Inheritance,
}

/// How it gets the base.
pub struct Inheritance {
    /// Where its machine-wide settings are.
    pub folder: &'static str,
    /// Whether its layer waits until the program is on the machine's own `PATH`.
    pub needs_program: bool,
    pub layer: fn(Source<'_>) -> Layer,
    pub home_link: Option<fn() -> HomeLink>,
    /// Its launcher's work in the given home.
    pub prepare: fn(&Path, &Environment) -> Result<(), Problem>,
}

/// A place in a JSON file of the home.
pub struct Field {
    pub path: &'static str,
    pub pointer: &'static str,
    /// Whether the file holds other things, which must outlast this one.
    pub shares_file: bool,
}

/// For a tool that takes its key from a file, and not from the variable.
pub struct KeyFile {
    pub kind: Kind,
    pub field: Field,
    pub render: fn(&Secret) -> String,
}

/// A variable without which the tool ignores a kind. It makes the tool ignore its other kinds.
pub struct Switch {
    pub kind: Kind,
    pub variable: &'static str,
    pub value: &'static str,
}

/// A process that the tool leaves behind, and that reads the login only when it starts.
pub struct Daemon {
    /// An argument that tells it from the tool's other processes.
    pub argument: &'static str,
    pub restart: &'static str,
}

/// The file in the home that lists MCP servers, under `mcpServers`.
pub struct ServerFile {
    pub path: &'static str,
    pub entry: fn(server: &str) -> Value,
    /// The command that takes a server's name and its entry.
    pub add: &'static str,
}

pub type Variables = BTreeMap<String, Secret>;

/// What a tool finds when it starts.
pub struct View<'a> {
    pub variables: &'a Variables,
    /// Reads a file by its path in the home.
    pub read: &'a dyn Fn(&str) -> Option<Vec<u8>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum InUse {
    Key(Kind, Secret),
    /// What the tool's own flow made.
    Flow,
    /// Something that we do not deliver, by the tool's name for it.
    Other(&'static str),
    Nothing,
}

#[derive(Debug)]
pub struct Choice {
    pub login: InUse,
    /// Why it would pass over a key that was delivered or pasted.
    pub obstacle: Option<Problem>,
}

impl Choice {
    pub fn plain(login: InUse) -> Self {
        Self { login, obstacle: None }
    }

    pub fn forced(login: InUse, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { login, obstacle: Some(Problem::new(cause.into(), remedy.into())) }
    }
}

impl View<'_> {
    pub fn variable(&self, name: &str) -> Option<&Secret> {
        self.variables.get(name).filter(|value| !value.expose().is_empty())
    }

    pub fn key(&self, kind: Kind) -> Option<InUse> {
        Some(InUse::Key(kind, self.variable(kind.variable()?)?.clone()))
    }

    pub fn get(&self, field: &Field) -> Option<Value> {
        field.value_in(&(self.read)(field.path)?)
    }

    pub fn text(&self, field: &Field) -> Option<Secret> {
        self.get(field)?.as_str().map(Secret::new)
    }
}

impl Field {
    /// The last part of the pointer.
    pub fn name(&self) -> &'static str {
        self.pointer.rsplit('/').next().unwrap_or_default()
    }

    /// Judges as `grep` does in the env file, and without parsing a file that may be large.
    pub fn is_in(&self, file: &[u8]) -> bool {
        String::from_utf8_lossy(file).contains(&format!("\"{}\"", self.name()))
    }

    pub fn value_in(&self, file: &[u8]) -> Option<Value> {
        let mut json: Value = serde_json::from_slice(file).ok()?;
        Some(json.pointer_mut(self.pointer)?.take()).filter(|value| !value.is_null())
    }
}

impl Tool {
    /// The places that hold something only while the user has logged in with the tool itself.
    pub fn own_logins(&self) -> impl Iterator<Item = &Field> {
        std::iter::once(&self.login).chain(&self.own_key)
    }

    pub fn expiry_in(&self, file: &[u8]) -> Option<Timestamp> {
        let milliseconds = serde_json::from_slice::<Value>(file).ok()?.pointer(self.expiry)?.as_i64()?;
        Timestamp::from_second(milliseconds / 1000).ok()
    }

    /// The way to restart a process, if it is this tool's daemon.
    pub fn restart_of(&self, process_name: &str, arguments: &[String]) -> Option<&'static str> {
        let daemon = self.daemon.as_ref().filter(|_| process_name.starts_with(self.program))?;
        arguments.iter().any(|argument| argument == daemon.argument).then_some(daemon.restart)
    }
}

pub fn mcp_variable(server: &str) -> String {
    format!("WORKSTATION_MCP_{}", server.to_uppercase().replace('-', "_"))
}
