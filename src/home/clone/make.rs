//! Makes what `git clone` would have given the user, and locks it. This runs as the user, in a worker.

use std::ffi::OsStr;
use std::path::Path;
use std::{fs, io};

use anyhow::Context;
use git2::{BranchType, ErrorCode, Repository};

use super::order::{CODE, LACKS_LFS, Order, POINTER, nothing_checked_out, only_pointers};
use super::{library, lock, program};
use crate::model::{Problem, Remedy, listed};
use crate::sys::dir::{Dir, draft_name};
use crate::sys::{files, process};

pub struct Made {
    /// The name was still free.
    pub is_placed: bool,
    pub lack: Option<Problem>,
}

struct Draft<'a, P> {
    order: &'a Order,
    path: &'a Path,
    home: &'a Path,
    progress: P,
}

/// Clones beside the target and then renames, so a kill never leaves half a `~/code`.
pub fn apply(home: &Dir, home_path: &Path, order: &Order, progress: impl FnMut(usize, usize)) -> Result<Made, Problem> {
    let failed = || format!("cannot make {}", order.place());
    let (workspace, parent_path, name) = match &order.folder {
        Some(folder) => (Some(home.make_folder(CODE, 0o755)), home_path.join(CODE), folder.as_str()),
        None => (None, home_path.to_owned(), CODE),
    };
    let workspace = workspace.transpose().with_context(failed).remedy(files::WRITE_REMEDY)?;
    let (parent, draft_name) = (workspace.as_ref().unwrap_or(home), draft_name(OsStr::new(name)));
    let mut draft = Draft { order, path: &parent_path.join(&draft_name), home: home_path, progress };
    let made = draft.fill().and_then(|repository| {
        let finish = || {
            let lack = lack(&repository, order)?;
            lock::install(&repository, order)?;
            parent.sync_file_system()?;
            anyhow::Ok(Made { is_placed: parent.rename_if_free(&draft_name, OsStr::new(name))?, lack })
        };
        finish().with_context(failed).remedy(files::WRITE_REMEDY)
    });
    draft.clear()?;
    made
}

impl<P: FnMut(usize, usize)> Draft<'_, P> {
    fn clear(&self) -> Result<(), Problem> {
        match fs::remove_dir_all(self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => {
                removed.with_context(|| format!("cannot make {}", self.order.place())).remedy(files::WRITE_REMEDY)
            }
        }
    }

    fn fill(&mut self) -> Result<Repository, Problem> {
        let repository = self.clone(self.order.branch.as_deref())?;
        if repository.head().is_ok() {
            return Ok(repository);
        }
        match &branches(&repository)[..] {
            [] => Ok(repository),
            [only] => self.clone(Some(only)),
            several => Err(Problem::new(
                format!("the HEAD of {} names none of its branches: {}", self.order.url, listed(several)),
                "set `repo.branch`, or give the repository a default branch",
            )),
        }
    }

    fn clone(&mut self, branch: Option<&str>) -> Result<Repository, Problem> {
        let (order, has_git) = (self.order, process::is_installed("git"));
        self.clear()?;
        let is_special = program::is_needed(order);
        if is_special && !has_git && order.url.local_path().is_some() {
            return Err(Problem::new(
                format!("only git itself can clone {} as it should be", order.url),
                "install git",
            ));
        }
        if !(is_special && has_git) {
            match library::clone(order, branch, self.path, self.home, &mut self.progress) {
                Ok(repository) if !has_git || !needs_filters(&repository) => return Ok(repository),
                Err(error) if !has_git || error.code() == ErrorCode::Timeout => {
                    return Err(library::explain(order, &error));
                }
                _ => self.clear()?,
            }
        }
        program::clone(order, branch, self.path, self.home, &mut self.progress)?;
        Repository::open(self.path).map_err(|error| {
            let cause = format!("a clone of {} cannot be locked: {}", order.url, error.message());
            Problem::new(cause, "use a repository with SHA-1 names, and leave git's `init.defaultRefFormat` unset")
        })
    }
}

fn branches(repository: &Repository) -> Vec<String> {
    let remote = repository.branches(Some(BranchType::Remote)).into_iter().flatten().flatten();
    let names = remote.filter_map(|(branch, _)| Some(branch.name().ok()??.strip_prefix("origin/")?.to_owned()));
    names.filter(|name| name != "HEAD").collect()
}

/// libgit2 runs no filter, and converts no encoding.
fn needs_filters(repository: &Repository) -> bool {
    let is_left_out = |word: &String| {
        word.starts_with("working-tree-encoding=")
            || word.starts_with("filter=") && !word.starts_with("filter=git-crypt")
    };
    lock::attributes(repository).is_ok_and(|words| words.iter().any(is_left_out))
}

fn lack(repository: &Repository, order: &Order) -> anyhow::Result<Option<Problem>> {
    let place = order.place();
    if repository.head().is_err() {
        return Ok(Some(nothing_checked_out(&place)));
    }
    let config = repository.config()?;
    let has_lfs = ["filter.lfs.process", "filter.lfs.smudge"].iter().any(|key| config.get_entry(key).is_ok());
    if has_lfs && process::is_installed("git") || !lock::attributes(repository)?.contains("filter=lfs") {
        return Ok(None);
    }
    let is_pointer = |entry: &git2::IndexEntry| {
        entry.file_size < 1024 && repository.find_blob(entry.id).is_ok_and(|blob| blob.content().starts_with(POINTER))
    };
    if let Some(pointer) = repository.index()?.iter().find(is_pointer) {
        fs::write(repository.path().join(LACKS_LFS), pointer.path)?;
        return Ok(Some(only_pointers(&place)));
    }
    Ok(None)
}
