//! A user's files, read and written as that user. Only what is really not there counts as absent.

use std::io;
use std::path::Path;

use anyhow::Context;

use crate::ledger;
use crate::model::{Problem, Remedy};
use crate::sys::dir::{Attributes, Dir};
use crate::sys::files;

const LIMIT: u64 = 1 << 20;

#[derive(PartialEq, Eq)]
pub enum Content {
    Absent,
    Bytes(Vec<u8>),
    /// A link that leads nowhere, no regular file, or one larger than any of ours.
    Foreign,
}

impl Content {
    pub fn is(&self, text: &str) -> bool {
        matches!(self, Self::Bytes(bytes) if bytes == text.as_bytes())
    }
}

/// Whether anything has this name, even a link that leads nowhere.
pub fn exists(path: &Path) -> Result<bool, Problem> {
    match path.symlink_metadata() {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())).remedy(files::READ_REMEDY),
    }
}

pub fn read(path: &Path) -> Result<Content, Problem> {
    if !exists(path)? {
        return Ok(Content::Absent);
    }
    if path.metadata().is_ok_and(|found| !found.is_file() || found.len() > LIMIT) {
        return Ok(Content::Foreign);
    }
    let found = files::read(path, LIMIT).remedy(files::READ_REMEDY)?;
    Ok(found.map_or(Content::Foreign, |found| Content::Bytes(found.content)))
}

pub fn write(path: &Path, content: &(impl AsRef<[u8]> + ?Sized)) -> Result<(), Problem> {
    ledger::make_private(path.parent().unwrap_or(path))?;
    files::write(path, content.as_ref(), Attributes::PRIVATE)
}

/// Whatever has the name already stays.
pub fn create(path: &Path, content: &str) -> Result<(), Problem> {
    ledger::make_private(path.parent().unwrap_or(path))?;
    let name = path.file_name().unwrap_or_default();
    in_folder_of(path, |folder| folder.create(name, content.as_bytes(), Attributes::PRIVATE)).map(drop)
}

/// Renames within one folder, unless something has the name. Tells whether it did.
pub fn rename_if_free(from: &Path, to: &Path) -> Result<bool, Problem> {
    let (old, new) = (from.file_name().unwrap_or_default(), to.file_name().unwrap_or_default());
    in_folder_of(to, |folder| folder.rename_if_free(old, new))
}

fn in_folder_of(path: &Path, act: impl FnOnce(&Dir) -> io::Result<bool>) -> Result<bool, Problem> {
    let done = Dir::open(path.parent().unwrap_or(path)).and_then(|folder| act(&folder));
    done.with_context(|| format!("cannot write {}", path.display())).remedy(files::WRITE_REMEDY)
}
