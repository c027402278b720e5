//! A tool's key file, which follows the user's own API key unless they have put something else in it.

use std::path::Path;

use super::disk::{self, Content};
use crate::home::env;
use crate::home::tools::{self, KeyFile};
use crate::model::{Problem, Secret};
use crate::sys::files;

pub fn follow(home: &Path, file: &KeyFile, old: Option<&Secret>, new: Option<&Secret>) -> Result<(), Problem> {
    if old == new {
        return Ok(());
    }
    let path = home.join(file.field.path);
    let found = disk::read(&path)?;
    let was_derived = old.is_some_and(|old| found.is(&(file.render)(old)));
    match new {
        Some(key) if found == Content::Absent => disk::create(&path, &(file.render)(key)),
        Some(key) if was_derived || delivery_in(home, file, &found)?.is_some_and(|entry| entry.is_default) => {
            disk::write(&path, &(file.render)(key))
        }
        None if was_derived => files::remove(&path),
        _ => Ok(()),
    }
}

/// The delivered key, if the file holds just that.
pub fn delivery_in(home: &Path, file: &KeyFile, found: &Content) -> Result<Option<env::Delivered>, Problem> {
    let (Content::Bytes(found), Content::Bytes(delivered)) = (found, disk::read(&home.join(env::PATH))?) else {
        return Ok(None);
    };
    if tools::reading(file.kind).is_some_and(|tool| tool.login.is_in(found)) {
        return Ok(None);
    }
    let key = file.field.value_in(found).and_then(|key| key.as_str().map(Secret::new));
    Ok(key.and_then(|key| env::delivery_of(&delivered, file.kind, &key)))
}
