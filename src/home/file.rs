//! One file in a home. It is ours only while it holds what we last wrote.

use std::io;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::ledger::Written;
use crate::model::{Digest, Uid};
use crate::sys::dir::{Attributes, Dir, Entry, Kind};

/// Nothing that we write is longer, so a file that is cut off here is simply not ours.
pub const LIMIT: u64 = 1 << 20;

pub type HomeFile = Entry<Vec<u8>>;

#[derive(Debug, PartialEq, Eq)]
pub enum Ownership<'a> {
    Absent,
    Ours(&'a [u8]),
    Theirs(&'a [u8]),
    /// A link, a pipe or someone else's file stands there or on the way.
    Blocked(Kind),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Edit {
    pub path: String,
    /// `None` removes the file.
    pub content: Option<String>,
    /// What the file must still hold. With `None` it must not exist.
    pub replaces: Option<Digest>,
}

/// The content may be a credential.
impl std::fmt::Debug for Edit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Edit").field("path", &self.path).finish_non_exhaustive()
    }
}

pub fn observe(home: Entry<&Dir>, path: &str, owner: Uid) -> io::Result<HomeFile> {
    home.and_then(|folder| match path.split_once('/') {
        Some((first, rest)) => observe(folder.folder(first)?.as_ref(), rest, owner),
        None => folder.read(path, owner, LIMIT),
    })
}

/// A file that holds just what we would write counts as ours, which is how a lost ledger mends.
pub fn ownership<'a>(path: &str, found: &'a HomeFile, wanted: Option<&str>, written: &mut Written) -> Ownership<'a> {
    match found {
        Entry::Absent => {
            written.forget(path);
            Ownership::Absent
        }
        Entry::Other(kind) => Ownership::Blocked(*kind),
        Entry::Is(content) => {
            let digest = Digest::of(content);
            if written.holds(path, &digest) || wanted.is_some_and(|wanted| wanted.as_bytes() == content) {
                written.settle(path, digest);
                Ownership::Ours(content)
            } else {
                Ownership::Theirs(content)
            }
        }
    }
}

impl Edit {
    /// Notes the coming content as ours, so that it still is if the run is killed right after the write.
    pub fn new(path: &str, old: Option<&[u8]>, content: Option<String>, written: &mut Written) -> Self {
        if let Some(content) = &content {
            written.expect(path, Digest::of(content));
        }
        Self { path: path.to_owned(), content, replaces: old.map(Digest::of) }
    }

    pub fn record(&self, written: &mut Written) {
        match &self.content {
            Some(content) => written.settle(&self.path, Digest::of(content)),
            None => written.forget(&self.path),
        }
    }
}

/// Runs as the user. Tells whether it wrote: a file that has changed since the plan is its owner's, and stays.
pub fn apply(home: &Dir, edit: &Edit) -> anyhow::Result<bool> {
    write(home, &edit.path, edit).with_context(|| format!("cannot write ~/{}", edit.path))
}

fn write(folder: &Dir, path: &str, edit: &Edit) -> io::Result<bool> {
    if let Some((first, rest)) = path.split_once('/') {
        return write(&folder.make_folder(first, 0o700)?, rest, edit);
    }
    let unchanged = |digest: &Digest| {
        let found = folder.read(path, Uid(nix::unistd::getuid().as_raw()), LIMIT)?;
        io::Result::Ok(matches!(found, Entry::Is(content) if Digest::of(&content) == *digest))
    };
    match (&edit.replaces, &edit.content) {
        (None, Some(content)) => folder.create(path, content.as_bytes(), Attributes::PRIVATE),
        (Some(old), Some(content)) if unchanged(old)? => {
            folder.replace(path, content.as_bytes(), Attributes::PRIVATE).map(|()| true)
        }
        (Some(old), None) if unchanged(old)? => folder.remove(path).map(|()| true),
        _ => Ok(false),
    }
}
