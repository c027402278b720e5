//! The clone itself. This runs as the user, in a worker.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use anyhow::Context;
use git2::build::{CloneLocal, RepoBuilder};
use git2::{ErrorClass, ErrorCode, FetchOptions, ProxyOptions, RemoteCallbacks};

use super::order::{CODE, Order};
use super::{lock, login};
use crate::model::{Problem, Remedy};
use crate::roster::GitUrl;
use crate::sys::dir::{Dir, draft_name};
use crate::sys::{files, raw};

const SILENCE: Duration = Duration::from_mins(1);

/// Clones beside the target and then renames, so a kill never leaves half a `~/code`. Tells whether the name was still free.
pub fn apply(home: &Dir, home_path: &Path, order: &Order, progress: impl FnMut(usize, usize)) -> Result<bool, Problem> {
    let failed = || format!("cannot make {}", order.place());
    let (workspace, parent_path, name) = match &order.folder {
        Some(folder) => (Some(home.make_folder(CODE, 0o755)), home_path.join(CODE), folder.as_str()),
        None => (None, home_path.to_owned(), CODE),
    };
    let workspace = workspace.transpose().with_context(failed).remedy(files::WRITE_REMEDY)?;
    let parent = workspace.as_ref().unwrap_or(home);
    let draft = draft_name(OsStr::new(name));
    let draft_path = parent_path.join(&draft);
    let clear = || match fs::remove_dir_all(&draft_path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(failed).remedy(files::WRITE_REMEDY),
    };

    clear()?;
    let placed =
        clone(order, &draft_path, home_path, progress).map_err(|error| explain(order, &error)).and_then(|repository| {
            let finish = || {
                lock::install(&repository, order)?;
                parent.sync_file_system()?;
                anyhow::Ok(parent.rename_if_free(&draft, OsStr::new(name))?)
            };
            finish().with_context(failed).remedy(files::WRITE_REMEDY)
        });
    clear()?;
    placed
}

/// How to reach a remote as the owner of `home`. Call it while the process has one thread.
pub fn connection<'a>(
    home: &'a Path,
    url: &'a GitUrl,
    silence: Duration,
) -> Result<(RemoteCallbacks<'a>, ProxyOptions<'a>), git2::Error> {
    raw::configure_libgit2(silence)?;
    let mut callbacks = RemoteCallbacks::new();
    callbacks.credentials(login::credentials(home, url)).certificate_check(login::host_key_check(url));
    let mut proxy = ProxyOptions::new();
    proxy.auto();
    Ok((callbacks, proxy))
}

/// A [`connection`] for a fetch. `progress` hears of objects received, and stops the fetch with `false`.
pub fn fetch_options<'a>(
    home: &'a Path,
    url: &'a GitUrl,
    mut progress: impl FnMut(usize, usize) -> bool + 'a,
) -> Result<FetchOptions<'a>, git2::Error> {
    let (mut callbacks, proxy) = connection(home, url, SILENCE)?;
    callbacks.transfer_progress(move |state| progress(state.received_objects(), state.total_objects()));
    let mut fetch = FetchOptions::new();
    fetch.remote_callbacks(callbacks).proxy_options(proxy);
    Ok(fetch)
}

fn clone(
    order: &Order,
    into: &Path,
    home: &Path,
    mut progress: impl FnMut(usize, usize),
) -> Result<git2::Repository, git2::Error> {
    let fetch = fetch_options(home, &order.url, move |done, total| {
        progress(done, total);
        true
    })?;
    // What arrives over a network is hashed as it is indexed. git does not hash it again to check it out either.
    git2::opts::strict_hash_verification(false);
    let mut builder = RepoBuilder::new();
    // A hard-linked object would let its owner alter everyone's history.
    builder.fetch_options(fetch).clone_local(CloneLocal::NoLinks);
    if let Some(branch) = &order.branch {
        builder.branch(branch);
    }
    builder.clone(order.url.as_str(), into)
}

fn explain(order: &Order, error: &git2::Error) -> Problem {
    let remedy = match (error.code(), error.class()) {
        (ErrorCode::Certificate, ErrorClass::Ssh) => "add the server's key to /etc/ssh/ssh_known_hosts",
        (ErrorCode::Certificate, _) | (_, ErrorClass::Ssl) => {
            "add the server's CA to the host's store, with `update-ca-certificates`"
        }
        (ErrorCode::Auth, _) => {
            "give the user a `github` credential or an SSH key that the server accepts, or use a public `repo.url`"
        }
        (ErrorCode::NotFound, ErrorClass::Reference) => "set `repo.branch` to a branch that the repository has",
        _ if order.url.local_path().is_some() => {
            "check that it is a repository that every user can read, and that the disk has room"
        }
        _ => "check the address, and that the server is up; the next run tries again",
    };
    Problem::new(format!("cannot clone {}: {}", order.url, error.message()), remedy)
}
