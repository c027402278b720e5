//! Root's bare copy of the followed branch, and the signatures in it.

use std::io::Write as _;
use std::path::Path;
use std::time::{Duration, Instant};

use git2::{Oid, Repository};

use crate::home::clone;
use crate::model::{Problem, Remedy};
use crate::roster::Source;
use crate::sys::{files, process};

const TIP: &str = "refs/followed";
const DEADLINE: Duration = Duration::from_mins(5);

/// Gives the copy, and the commit at which the branch now stands.
pub fn fetch(folder: &Path, source: &Source) -> Result<(Repository, Oid), Problem> {
    // Runs take turns, so a lock here is what a killed one left.
    for lock in files::tree(folder).filter(|entry| entry.path().extension().is_some_and(|ending| ending == "lock")) {
        files::remove(lock.path())?;
    }
    let (start, branch) = (Instant::now(), format!("refs/heads/{}", source.branch));
    let fetch = || {
        let mut options = clone::fetch_options(Path::new("/root"), &source.url, |_, _| start.elapsed() < DEADLINE)?;
        let repository = Repository::init_bare(folder)?;
        let mut remote = repository.remote_anonymous(source.url.as_str())?;
        remote.fetch(
            &[format!("+{branch}:{TIP}")],
            Some(options.update_fetchhead(false).download_tags(git2::AutotagOption::None)),
            None,
        )?;
        let tip = remote.list()?.iter().find(|head| head.name() == branch).map(git2::RemoteHead::oid);
        drop(remote);
        Ok((repository, tip.ok_or_else(|| git2::Error::from_str("it has no such branch"))?))
    };
    fetch().map_err(|error: git2::Error| {
        Problem::new(
            format!("cannot fetch {} of {}: {}", source.branch, source.url, error.message()),
            "check source.yaml, root's SSH key, and that the server is up",
        )
    })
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
