//! `~/.config/workstation/env`: what root delivers, as variables for `sh` to source.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{logins, tools};
use crate::model::{CredentialSource, Kind, Secret};
use crate::sys::text::shell_word;

pub const PATH: &str = ".config/workstation/env";
const HEADER: &str = "# Written by provision-users. Once you edit it, it is yours and no key in it is rotated.\n";
const NOTE: &str = "# delivered: ";

/// What the file holds, without the values. It stands in a comment, for `auth status`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Note {
    pub source: CredentialSource,
    pub kinds: BTreeMap<Kind, Delivered>,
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
}

pub fn export(name: &str, value: &Secret) -> String {
    format!("export {name}={}\n", shell_word(value.expose()))
}

impl Env {
    /// Later lines win: the defaults, then the user's own logins, then what the roster names for them.
    pub fn render(self) -> String {
        let (mut defaults, mut named, mut note) =
            (String::new(), String::new(), Note { source: self.source, kinds: BTreeMap::new() });
        for (kind, (delivered, value)) in self.kinds {
            let line = export(kind.variable().unwrap_or_default(), &value);
            if delivered.is_default {
                // A login made with the tool itself counts from the next shell on, not from the next run.
                if let Some(login) = tools::LOGINS.iter().find(|login| Some(login.provider) == kind.provider()) {
                    let _ = write!(defaults, "grep -qs '\"{}\"' \"$HOME/{}\" || ", login.token, login.path);
                }
                defaults += &line;
            } else {
                named += &line;
            }
            note.kinds.insert(kind, delivered);
        }
        named.extend(self.variables.iter().map(|(name, value)| export(name, value)));
        let own = format!("if [ -r \"$HOME/{0}\" ]; then . \"$HOME/{0}\"; fi\n", logins::OWN_ENV);
        format!("{HEADER}{NOTE}{}\n{defaults}{own}{named}", serde_json::json!(note))
    }
}
