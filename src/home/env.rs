//! `~/.config/workstation/env`: what root delivers, as variables for `sh` to source.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::file::HomeFile;
use super::tools;
use crate::model::{CredentialSource, Digest, Kind, Provider, Secret};
use crate::sys::dir::Entry;
use crate::sys::text::shell_word;

pub const PATH: &str = ".config/workstation/env";
/// What `auth` derives from the user's own logins.
pub const OWN_PATH: &str = ".config/workstation/own.env";
const HEADER: &str = "# Written by provision-users. Once you edit it, it is yours and no key in it is rotated.\n";
const NOTE: &str = "# delivered: ";
/// The last line holds a digest of all the others, so that the file is known for ours without the ledger.
const SEAL: &str = "# sha256: ";

/// What the file holds, without the values. It stands in a comment, for `auth status`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Note {
    pub source: CredentialSource,
    pub kinds: BTreeMap<Kind, Delivered>,
    /// The other delivered files, which a lost ledger would otherwise leave for the user's own.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub files: BTreeMap<String, Digest>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Delivered {
    pub name: String,
    pub is_default: bool,
    pub expires: Option<Timestamp>,
}

impl Note {
    pub fn read(file: &[u8]) -> Self {
        let text = String::from_utf8_lossy(file);
        text.lines().take(2).find_map(|line| serde_json::from_str(line.strip_prefix(NOTE)?).ok()).unwrap_or_default()
    }
}

#[derive(Debug, Default)]
pub struct Env {
    pub source: CredentialSource,
    pub kinds: BTreeMap<Kind, (Delivered, Secret)>,
    pub variables: BTreeMap<String, Secret>,
    pub files: BTreeMap<String, Digest>,
}

fn seal(body: &[u8]) -> String {
    format!("{SEAL}{}\n", Digest::of(body).short())
}

/// Whether nobody has edited the file since we or `auth` wrote it.
pub fn is_untouched(file: &[u8]) -> bool {
    let sealed = file.split_at_checked(file.len().saturating_sub(seal(b"").len()));
    sealed.is_some_and(|(body, last)| last == seal(body).as_bytes()) || file == Env::default().body().as_bytes()
}

pub fn export(name: &str, value: &Secret) -> String {
    format!("export {name}={}\n", shell_word(value.expose()))
}

/// The unit that sources the file, once, when it starts.
pub fn server_unit(user: &str) -> String {
    format!("t3-serve@{user}.service")
}

/// Whether a shell gets other values from the new file than from the old one.
pub fn changes_variables(old: &HomeFile, new: Option<&str>) -> bool {
    let exports = |file: &str| -> Vec<Secret> {
        let lines =
            file.lines().filter(|line| !["#", "unset ", "if [ -r "].iter().any(|start| line.starts_with(start)));
        lines.map(|line| Secret::new(line.split_once("export ").map_or(line, |(_, export)| export))).collect()
    };
    let old = if let Entry::Is(file) = old { exports(&String::from_utf8_lossy(file)) } else { Vec::new() };
    old != exports(new.unwrap_or_default())
}

/// What the file says of a key, if it delivers that very one.
pub fn delivery_of(file: &[u8], kind: Kind, key: &Secret) -> Option<Delivered> {
    let is_exported = String::from_utf8_lossy(file).contains(&export(kind.variable()?, key));
    Note::read(file).kinds.remove(&kind).filter(|_| is_exported)
}

/// The variables that make the tools use these keys.
pub fn variables_for(keys: &BTreeMap<Kind, &Secret>) -> Vec<(Kind, &'static str, Secret)> {
    let mut variables = Vec::new();
    for (&kind, &key) in keys {
        variables.extend(kind.variable().map(|name| (kind, name, key.clone())));
        let is_alone = keys.keys().all(|other| *other == kind || other.provider() != kind.provider());
        if let Some(switch) = tools::reading(kind).and_then(|tool| tool.switch.as_ref())
            && switch.kind == kind
            && is_alone
        {
            variables.push((kind, switch.variable, Secret::new(switch.value)));
        }
    }
    variables
}

/// Lines that leave each of their tools with these keys alone, since an earlier one of another kind could outrank them.
pub fn overriding(keys: &BTreeMap<Kind, &Secret>) -> String {
    let (variables, mut lines) = (variables_for(keys), String::new());
    for provider in
        Provider::ALL.into_iter().filter(|provider| keys.keys().any(|kind| kind.provider() == Some(*provider)))
    {
        for rival in tools::variables_of(provider) {
            if variables.iter().all(|(_, name, _)| *name != rival) {
                let _ = writeln!(lines, "unset {rival}");
            }
        }
    }
    lines.extend(variables.iter().map(|(_, name, value)| export(name, value)));
    lines
}

impl Env {
    /// Either the defaults, or what the roster names for the user.
    pub fn keys(&self, are_defaults: bool) -> BTreeMap<Kind, &Secret> {
        let wanted = self.kinds.iter().filter(|(_, (delivered, _))| delivered.is_default == are_defaults);
        wanted.map(|(kind, (_, key))| (*kind, key)).collect()
    }

    pub fn render(self) -> String {
        let body = self.body();
        let seal = seal(body.as_bytes());
        body + &seal
    }

    /// Later lines win: the defaults, then the user's own logins, then what the roster names for them.
    fn body(self) -> String {
        let mut defaults = String::new();
        for (kind, name, value) in variables_for(&self.keys(true)) {
            // A login made with the tool itself counts from the next shell on, not from the next run.
            for field in tools::reading(kind).into_iter().flat_map(tools::Tool::own_logins) {
                let _ = write!(defaults, "grep -qs '\"{}\"' \"$HOME/{}\" || ", field.name(), field.path);
            }
            defaults += &export(name, &value);
        }
        let mut named = overriding(&self.keys(false));
        let kinds = self.kinds.into_iter().map(|(kind, (delivered, _))| (kind, delivered)).collect();
        let note = Note { source: self.source, kinds, files: self.files };
        named.extend(self.variables.iter().map(|(name, value)| export(name, value)));
        let own = format!("if [ -r \"$HOME/{OWN_PATH}\" ]; then . \"$HOME/{OWN_PATH}\"; fi\n");
        format!("{HEADER}{NOTE}{}\n{defaults}{own}{named}", serde_json::json!(note))
    }
}
