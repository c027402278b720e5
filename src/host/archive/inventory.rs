//! What was read back from an archive. Nothing else is ever deleted from a home.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use sha2::{Digest, Sha256};

use crate::gated::Permit;
use crate::model::{Problem, Uid, listed};
use crate::sys::dir::{Dir, Entry};

/// Seconds and nanoseconds.
type FileTime = (i64, i64);

#[derive(Debug)]
pub struct Inventory {
    /// Digests of the members' names, since a home can hold millions.
    names: HashSet<[u8; 16]>,
    /// When the archive was written. The comparison came after that, so an older file is the same in both.
    written: FileTime,
}

fn key(path: &Path) -> [u8; 16] {
    let name = path.as_os_str().as_bytes();
    let name = name.strip_prefix(b"/").unwrap_or(name);
    let digest = Sha256::digest(name.strip_suffix(b"/").unwrap_or(name));
    digest.first_chunk().copied().unwrap_or_default()
}

impl Inventory {
    pub(super) fn new(archive: &Path) -> io::Result<Self> {
        let found = archive.metadata()?;
        Ok(Self { names: HashSet::new(), written: (found.mtime(), found.mtime_nsec()) })
    }

    pub(super) fn add(&mut self, member: &Path) {
        self.names.insert(key(member));
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        self.names.is_superset(&other.names)
    }

    /// Fails unless the archive holds all of `tree` as it is now, but for `left_out`.
    pub(super) fn check(&self, tree: &Path, left_out: &[PathBuf]) -> anyhow::Result<()> {
        for entry in walkdir::WalkDir::new(tree).follow_root_links(false) {
            let entry = entry?;
            let (path, found) = (entry.path(), entry.metadata()?);
            if found.file_type().is_socket() || left_out.iter().any(|other| other == path) {
                continue;
            }
            anyhow::ensure!(self.names.contains(&key(path)), "it lacks {}", path.display());
            let has_changed = !found.is_dir() && (found.ctime(), found.ctime_nsec()) > self.written;
            anyhow::ensure!(!has_changed, "{} has changed meanwhile", path.display());
        }
        Ok(())
    }

    /// Deletes what the archive holds of the tree that stood at `archived_as`, and now stands at `tree`.
    pub fn delete(&self, tree: &Path, archived_as: &Path, owner: Uid, _: &Permit) -> Result<(), Problem> {
        let top = super::own_volume::mount_point(tree).filter(|real| real == tree);
        let mut deletion = Deletion { inventory: self, owner, top, unarchived: Vec::new(), failures: Vec::new() };
        if let Some((parent, name)) = tree.parent().zip(tree.file_name()) {
            match Dir::open(parent) {
                Ok(parent) => deletion.delete(&parent, name, tree, archived_as),
                Err(error) => deletion.failures.push((tree.to_owned(), error)),
            }
        }
        if !deletion.unarchived.is_empty() {
            let kept = listed(deletion.unarchived.iter().map(|path| path.display()));
            return Err(Problem::new(
                format!("the archive has no copy of these as they are now, so they were kept: {kept}"),
                "move them elsewhere or delete them, then run the stage again",
            ));
        }
        let Some((path, error)) = deletion.failures.first() else { return Ok(()) };
        let (why, remedy) = explain(path, error);
        let paths = listed(deletion.failures.iter().map(|(path, _)| path.display()));
        Err(Problem::new(
            format!("cannot delete {paths}: {why}"),
            format!("it is archived; {remedy}, then run the stage again"),
        ))
    }
}

/// The cause of a failure to delete, and what mends it.
fn explain(path: &Path, error: &io::Error) -> (String, String) {
    let is_pinned = |path: &&Path| {
        let found = statx(CWD, *path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty());
        found.is_ok_and(|found| found.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND))
    };
    if let Some(pinned) = path.ancestors().take(2).find(is_pinned) {
        return (format!("{} is immutable or append-only", pinned.display()), "lift that with `chattr -ia`".into());
    }
    let remedy = match error.kind() {
        io::ErrorKind::ReadOnlyFilesystem => "make it writable, or use `btrfs subvolume delete` on a snapshot",
        io::ErrorKind::ResourceBusy => "unmount what is there, or on NFS close it on every host",
        io::ErrorKind::PermissionDenied => "let root write there, or turn it off if it is a swap file",
        _ => "mend that",
    };
    (error.to_string(), remedy.into())
}

struct Deletion<'a> {
    inventory: &'a Inventory,
    owner: Uid,
    /// A mount point, which is only emptied.
    top: Option<PathBuf>,
    unarchived: Vec<PathBuf>,
    /// Without the folders above each, which then fail too.
    failures: Vec<(PathBuf, io::Error)>,
}

impl Deletion<'_> {
    fn delete(&mut self, parent: &Dir, name: &OsStr, path: &Path, member: &Path) {
        if let Err(error) = self.try_delete(parent, name, path, member)
            && self.failures.last().is_none_or(|(last, _)| !last.starts_with(path))
        {
            self.failures.push((path.to_owned(), error));
        }
    }

    fn try_delete(&mut self, parent: &Dir, name: &OsStr, path: &Path, member: &Path) -> io::Result<()> {
        match parent.listed_folder(name, usize::MAX)? {
            Entry::Absent => Ok(()),
            Entry::Is((folder, names)) => {
                let is_top = self.top.as_deref() == Some(path);
                for inner in &names {
                    self.delete(&folder, inner, &path.join(inner), &member.join(inner));
                }
                if is_top { Ok(()) } else { parent.remove_folder(name) }
            }
            Entry::Other(_) if self.is_safe_to_delete(&parent.stat(name)?, member) => parent.remove(name),
            Entry::Other(_) => {
                self.unarchived.push(path.to_owned());
                Ok(())
            }
        }
    }

    fn is_safe_to_delete(&self, found: &nix::sys::stat::FileStat, member: &Path) -> bool {
        let is_socket = found.st_mode & nix::libc::S_IFMT == nix::libc::S_IFSOCK;
        let lives_on_elsewhere = found.st_nlink > 1 && found.st_uid != self.owner.0;
        if is_socket || lives_on_elsewhere {
            return true;
        }
        // Deleting one hard link moves the ctime of the others, and a user can put an mtime in the future.
        let written = self.inventory.written;
        let has_changed =
            (found.st_ctime, found.st_ctime_nsec) > written && (found.st_mtime, found.st_mtime_nsec) > written;
        self.inventory.names.contains(&key(member)) && !has_changed
    }
}
