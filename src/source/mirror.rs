//! Root's bare copy of the followed branch, and the signatures in it.

use std::io::Write as _;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::time::{Duration, Instant};

use git2::{Direction, Oid, Remote, RemoteHead, Repository};

use crate::home::clone;
use crate::model::{Problem, Remedy};
use crate::roster::{GitUrl, Source};
use crate::sys::{files, process};

pub const TIP: &str = "refs/followed";
const DEADLINE: Duration = Duration::from_mins(5);
pub const HEAD_SILENCE: Duration = Duration::from_secs(10);
pub const HOME: &str = "/root";

/// Gives the copy, and the commit at which the branch now stands.
pub fn fetch(folder: &Path, source: &Source) -> Result<(Repository, Oid), Problem> {
    fetch_branch(folder, &source.url, &source.branch).map_err(|error| unreachable(source, &error))
}

pub fn fetch_branch(folder: &Path, url: &GitUrl, branch: &str) -> Result<(Repository, Oid), git2::Error> {
    // Runs take turns, so a lock here is what a killed one left.
    for lock in files::tree(folder).filter(|entry| entry.path().extension().is_some_and(|ending| ending == "lock")) {
        files::remove(lock.path()).map_err(|problem| git2::Error::from_str(&problem.cause))?;
    }
    let start = Instant::now();
    let mut options = clone::fetch_options(Path::new(HOME), url, |_, _| start.elapsed() < DEADLINE)?;
    let repository = Repository::init_bare(folder)?;
    let mut remote = repository.remote_anonymous(url.as_str())?;
    remote.fetch(
        &[format!("+refs/heads/{branch}:{TIP}")],
        Some(options.update_fetchhead(false).download_tags(git2::AutotagOption::None)),
        None,
    )?;
    let tip = find_head(remote.list()?, branch)?;
    drop(remote);
    Ok((repository, tip))
}

/// The commit at which the branch now stands. Nothing is downloaded or written.
pub fn head(folder: &Path, source: &Source) -> Result<Oid, Problem> {
    let ask = || {
        let (callbacks, proxy) = clone::connection(Path::new(HOME), &source.url, HEAD_SILENCE)?;
        // Only within a repository does libgit2 apply root's `insteadOf`, as the fetch does.
        let repository = Repository::open_bare(folder);
        let mut remote = match &repository {
            Ok(repository) => repository.remote_anonymous(source.url.as_str())?,
            Err(_) => Remote::create_detached(source.url.as_str())?,
        };
        let connection = remote.connect_auth(Direction::Fetch, Some(callbacks), Some(proxy))?;
        find_head(connection.list()?, &source.branch)
    };
    ask().map_err(|error| unreachable(source, &error))
}

fn find_head(heads: &[RemoteHead<'_>], branch: &str) -> Result<Oid, git2::Error> {
    let branch = format!("refs/heads/{branch}");
    let head = heads.iter().find(|head| name_of(head) == Some(&branch));
    head.map(RemoteHead::oid).ok_or_else(|| git2::Error::from_str("it has no such branch"))
}

/// git2 panics at a name that is not UTF-8, and has no other way to give it. Anyone may push such a branch.
fn name_of<'a>(head: &'a RemoteHead<'_>) -> Option<&'a str> {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let name = panic::catch_unwind(AssertUnwindSafe(|| head.name()));
    panic::set_hook(hook);
    name.ok()
}

fn unreachable(source: &Source, error: &git2::Error) -> Problem {
    Problem::new(
        format!("cannot fetch {} of {}: {}", source.branch, source.url, error.message()),
        "check source.yaml, root's SSH key, and that the server is up",
    )
}

/// Fails early, so that a missing tool is not mistaken for a missing signature.
pub fn require_verifier() -> Result<(), Problem> {
    let installed = process::is_installed("ssh-keygen")
        .then_some(())
        .ok_or_else(|| anyhow::anyhow!("ssh-keygen is not installed, so no signature can be checked"));
    installed.remedy("install openssh-client")
}

/// A check that could not be made is an error: taken for "unsigned", it would put an older roster in use.
pub fn is_signed(repository: &Repository, commit: Oid, allowed_signers: &Path) -> anyhow::Result<bool> {
    let Ok((signature, signed)) = repository.extract_signature(&commit, None) else { return Ok(false) };
    let mut file = tempfile::NamedTempFile::new_in(repository.path())?;
    file.write_all(&signature)?;
    let keygen = |arguments: &[&str]| {
        let mut command = process::command("ssh-keygen");
        command.arg("-Y").args(arguments).arg("-f").arg(allowed_signers).arg("-s").arg(file.path());
        let output = process::capture(command.stdin(process::input(&signed)?), process::DEADLINE, |_| {})?;
        anyhow::ensure!(output.status.code().is_some(), "ssh-keygen was stopped ({})", output.status);
        Ok(output)
    };
    let principals = keygen(&["find-principals"])?;
    if !principals.status.success() {
        return Ok(false);
    }
    for principal in String::from_utf8_lossy(&principals.stdout).lines() {
        if keygen(&["verify", "-n", "git", "-I", principal])?.status.success() {
            return Ok(true);
        }
    }
    Ok(false)
}
