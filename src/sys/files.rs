//! Root's own files, by path. For anything in a home, use [`super::dir`].

use std::ffi::OsStr;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, bail};

use super::dir::{self, Attributes, Dir};
use crate::model::{Gid, Observed, Problem, Remedy, Uid};

/// The largest configuration file that is read.
pub const LIMIT: u64 = 16 << 20;

pub const READ_REMEDY: &str = "make it a regular file that can be read, then run again";
pub const WRITE_REMEDY: &str = "check that the disk is writable and has room, then run again";

#[derive(Clone, Debug)]
pub struct StoredFile {
    pub content: Vec<u8>,
    pub mode: u32,
    pub uid: Uid,
    pub gid: Gid,
}

impl StoredFile {
    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.content)
    }

    /// For a rewrite that keeps the mode and the owner.
    pub fn attributes(&self) -> Attributes {
        Attributes { mode: self.mode, owner: Some((self.uid, self.gid)) }
    }
}

pub fn read(path: &Path, limit: u64) -> anyhow::Result<Option<StoredFile>> {
    let read = || {
        let file = match OpenOptions::new().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            bail!("it is not a regular file");
        }
        if metadata.len() > limit {
            bail!("it is larger than the limit of {} MB", limit >> 20);
        }
        let content = dir::read_up_to(&file, metadata.len())?;
        Ok(Some(StoredFile {
            content,
            mode: metadata.mode() & 0o7777,
            uid: Uid(metadata.uid()),
            gid: Gid(metadata.gid()),
        }))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub fn observe(path: impl AsRef<Path>) -> Observed<StoredFile> {
    read(path.as_ref(), LIMIT).remedy(READ_REMEDY).into()
}

/// The names in a folder, sorted. A missing folder has none, and names that are not UTF-8 are passed over.
pub fn list(folder: impl AsRef<Path>) -> Result<Vec<String>, Problem> {
    let folder = folder.as_ref();
    let names = match Dir::open(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        opened => opened.and_then(|dir| dir.names(usize::MAX)),
    };
    let names = names.with_context(|| format!("cannot list {}", folder.display()));
    let names = names.remedy("make it a folder that can be read, then run again")?;
    let mut names: Vec<String> = names.into_iter().filter_map(|name| name.into_string().ok()).collect();
    names.sort_unstable();
    Ok(names)
}

/// Everything at and under `root`, parents first. No link is followed, and what cannot be listed is passed over.
pub fn tree(root: &Path) -> impl Iterator<Item = walkdir::DirEntry> + use<> {
    walkdir::WalkDir::new(root).follow_root_links(false).sort_by_file_name().into_iter().filter_map(Result::ok)
}

/// Takes `..` out of a path as it is written, without a look at the disk.
pub fn tidy(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut whole, part| {
        if part == Component::ParentDir {
            _ = whole.pop();
        } else {
            whole.push(part);
        }
        whole
    })
}

pub fn make_folders(path: &Path, mode: u32) -> anyhow::Result<()> {
    let result = fs::DirBuilder::new().recursive(true).mode(mode).create(path);
    result.with_context(|| format!("cannot make {}", path.display()))
}

fn in_parent(path: &Path, act: impl FnOnce(&Dir, &OsStr) -> io::Result<()>) -> Result<(), Problem> {
    let write = || {
        let (parent, name) = path.parent().zip(path.file_name()).context("it names no file")?;
        make_folders(parent, 0o755)?;
        anyhow::Ok(act(&Dir::open(parent)?, name)?)
    };
    write().with_context(|| format!("cannot write {}", path.display())).remedy(WRITE_REMEDY)
}

/// Replaces a file atomically and durably, making its folders if they are missing.
pub fn write(path: &Path, content: &[u8], attributes: Attributes) -> Result<(), Problem> {
    in_parent(path, |dir, name| dir.replace(name, content, attributes))
}

pub fn link(path: &Path, target: &Path) -> Result<(), Problem> {
    in_parent(path, |dir, name| dir.replace_link(name, target))
}

pub fn remove(path: &Path) -> Result<(), Problem> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.display())).remedy(WRITE_REMEDY),
    }
}

/// Removes a folder and all in it, following no link.
pub fn remove_tree(path: &Path) -> Result<(), Problem> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.display())).remedy(WRITE_REMEDY),
    }
}

/// Renames durably, within one file system.
pub fn rename(from: &Path, to: &Path) -> Result<(), Problem> {
    in_parent(to, |dir, _| fs::rename(from, to).and_then(|()| dir.sync()))
}

/// Moves a file to any file system, with its owner and mode.
pub fn move_file(from: &Path, to: &Path) -> Result<(), Problem> {
    let Some(found) = read(from, u64::from(u32::MAX)).remedy(READ_REMEDY)? else { return Ok(()) };
    write(to, &found.content, found.attributes())?;
    remove(from)
}
