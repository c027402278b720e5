//! Codex's `auth.json`, which follows the user's own API key unless they have put something else in it.

use std::path::Path;

use super::disk::{self, Content};
use crate::home::env::{self, Note};
use crate::home::tools::{self, CODEX_AUTH};
use crate::model::{Kind, Problem, Secret};
use crate::sys::files;

pub fn follow(home: &Path, old: Option<&Secret>, new: Option<&Secret>) -> Result<(), Problem> {
    if old == new {
        return Ok(());
    }
    let path = home.join(CODEX_AUTH);
    let found = disk::read(&path)?;
    let was_derived = old.is_some_and(|old| found.is(&tools::codex_auth(old)));
    match new {
        Some(key) if found == Content::Absent => disk::create(&path, &tools::codex_auth(key)),
        Some(key) if was_derived || holds_the_default(home, &found)? => disk::write(&path, &tools::codex_auth(key)),
        None if was_derived => files::remove(&path),
        _ => Ok(()),
    }
}

/// Whether the file holds just the key that was delivered as a default. Any other is the user's own, or outranks theirs.
fn holds_the_default(home: &Path, found: &Content) -> Result<bool, Problem> {
    let (Content::Bytes(file), Content::Bytes(delivered)) = (found, disk::read(&home.join(env::PATH))?) else {
        return Ok(false);
    };
    let json = serde_json::from_slice::<serde_json::Value>(file).unwrap_or_default();
    let Some(key) = json.get("OPENAI_API_KEY").and_then(serde_json::Value::as_str).map(Secret::new) else {
        return Ok(false);
    };
    let has_own_login = tools::LOGINS.iter().any(|login| login.path == CODEX_AUTH && login.is_in(file));
    let is_default = Note::read(&delivered).kinds.get(&Kind::Openai).is_some_and(|entry| entry.is_default);
    let is_delivered = String::from_utf8_lossy(&delivered).contains(&env::export("OPENAI_API_KEY", &key));
    Ok(is_default && is_delivered && !has_own_login)
}
