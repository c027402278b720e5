//! The next base, built beside the present one where only root can look, and put in its place in one step.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use crate::model::{Problem, Remedy};
use crate::sys::dir::{Dir, draft_name};
use crate::sys::{files, process};

/// Each entry's path, size and time of last change. Any edit alters it.
type Fingerprint = Vec<(PathBuf, u64, i64, i64)>;

pub struct Draft<'a> {
    base: &'a Path,
    copied: Fingerprint,
}

fn folder(base: &Path) -> PathBuf {
    base.with_file_name(draft_name(base.file_name().unwrap_or_default()))
}

/// Removes what a killed run left.
pub fn clear(base: &Path) -> Result<(), Problem> {
    files::remove_tree(&folder(base))
}

/// The top folder is left out, since a rename changes its time.
fn fingerprint(root: &Path) -> Fingerprint {
    let describe = |entry: walkdir::DirEntry| {
        let found = entry.metadata().ok()?;
        Some((entry.path().strip_prefix(root).ok()?.to_owned(), found.len(), found.ctime(), found.ctime_nsec()))
    };
    files::tree(root).skip(1).filter_map(describe).collect()
}

impl<'a> Draft<'a> {
    pub fn empty(base: &'a Path) -> Result<Self, Problem> {
        files::make_folders(base.parent().unwrap_or(base), 0o755)
            .and_then(|()| files::make_folders(&folder(base), 0o700))
            .remedy(files::WRITE_REMEDY)?;
        Ok(Self { base, copied: Fingerprint::new() })
    }

    pub fn copy(base: &'a Path) -> Result<Self, Problem> {
        let mut draft = Self::empty(base)?;
        draft.copied = fingerprint(base);
        let mut copy = process::command("cp");
        copy.args(["--archive", "--reflink=auto", "--no-target-directory", "--"]).arg(base).arg(draft.path());
        process::run(&mut copy).remedy(files::WRITE_REMEDY)?;
        // Root is about to write there.
        if files::tree(&draft.path().join(".git")).any(|entry| entry.path_is_symlink() && !is_hook(entry.path())) {
            return Err(Problem::new(format!("{}/.git holds a link", base.display()), "put the file in its place"));
        }
        Ok(draft)
    }

    pub fn path(&self) -> PathBuf {
        folder(self.base).join("base")
    }

    /// For a base that is not there yet.
    pub fn publish(self) -> Result<(), Problem> {
        self.flush().remedy(files::WRITE_REMEDY)?;
        files::rename(&self.path(), self.base)
    }

    pub fn exchange(self) -> Result<(), Problem> {
        self.give_to_owner().and_then(|()| self.flush()).remedy(files::WRITE_REMEDY)?;
        if fingerprint(self.base) == self.copied {
            self.swap()?;
            if fingerprint(&self.path()) == self.copied {
                return Ok(());
            }
            self.swap()?;
        }
        Err(Problem::new(format!("{} was edited during the update", self.base.display()), "run again"))
    }

    fn swap(&self) -> Result<(), Problem> {
        renameat2(AT_FDCWD, &self.path(), AT_FDCWD, self.base, RenameFlags::RENAME_EXCHANGE)
            .with_context(|| format!("cannot replace {} in one step", self.base.display()))
            .remedy("keep the base on a local file system, in a folder that is not itself a mount point")?;
        self.flush().remedy(files::WRITE_REMEDY)
    }

    /// An admin who owns the base can go on editing all of it.
    fn give_to_owner(&self) -> anyhow::Result<()> {
        let owner = self.base.metadata()?;
        if owner.uid() == 0 {
            return Ok(());
        }
        for entry in files::tree(&self.path()) {
            if entry.metadata()?.uid() == 0 {
                lchown(entry.path(), Some(owner.uid()), Some(owner.gid()))
                    .with_context(|| format!("cannot change the owner of {}", entry.path().display()))?;
            }
        }
        Ok(())
    }

    fn flush(&self) -> anyhow::Result<()> {
        let flushed = Dir::open(&folder(self.base)).and_then(|dir| dir.sync_file_system());
        flushed.with_context(|| format!("cannot write {}", self.path().display()))
    }
}

/// libgit2 neither runs nor writes hooks.
fn is_hook(path: &Path) -> bool {
    path.parent().is_some_and(|parent| parent.ends_with(".git/hooks"))
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // The next run tries again, and reports it.
        let _ = clear(self.base);
    }
}
