//! A clone or a fetch by libgit2.

use std::path::Path;
use std::time::Duration;

use git2::build::{CloneLocal, RepoBuilder};
use git2::{ErrorClass, ErrorCode, FetchOptions, ProxyOptions, RemoteCallbacks};

use super::login;
use super::order::{NO_BRANCH, NO_LOGIN, Order, UNKNOWN_CA, UNKNOWN_HOST};
use crate::model::Problem;
use crate::roster::GitUrl;
use crate::sys::raw;

const SILENCE: Duration = Duration::from_mins(1);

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

pub fn clone(
    order: &Order,
    branch: Option<&str>,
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
    if let Some(branch) = branch {
        builder.branch(branch);
    }
    builder.clone(order.url.as_str(), into)
}

pub fn explain(order: &Order, error: &git2::Error) -> Problem {
    let remedy = match (error.code(), error.class()) {
        (ErrorCode::Certificate, ErrorClass::Ssh) => UNKNOWN_HOST,
        (ErrorCode::Certificate, _) | (_, ErrorClass::Ssl) => UNKNOWN_CA,
        (ErrorCode::Auth, _) => NO_LOGIN,
        (ErrorCode::NotFound, ErrorClass::Reference) => NO_BRANCH,
        _ => order.general_remedy(),
    };
    Problem::new(format!("cannot clone {}: {}", order.url, error.message()), remedy)
}
