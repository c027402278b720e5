//! `~/.config/workstation/env`: what root delivers, as variables for `sh` to source.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::tools;
use crate::model::{CredentialSource, Digest, Kind, Secret};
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

impl Env {
    pub fn render(self) -> String {
        let body = self.body();
        let seal = seal(body.as_bytes());
        body + &seal
    }

    /// Later lines win: the defaults, then the user's own logins, then what the roster names for them.
    fn body(self) -> String {
        let (mut defaults, mut named, mut note) =
            (String::new(), String::new(), Note { source: self.source, kinds: BTreeMap::new(), files: self.files });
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
        let own = format!("if [ -r \"$HOME/{OWN_PATH}\" ]; then . \"$HOME/{OWN_PATH}\"; fi\n");
        format!("{HEADER}{NOTE}{}\n{defaults}{own}{named}", serde_json::json!(note))
    }
}
