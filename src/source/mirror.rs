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

pub fn is_signed(repository: &Repository, commit: Oid, allowed_signers: &Path) -> bool {
    let verify = || {
        let (signature, signed) = repository.extract_signature(&commit, None)?;
        let mut file = tempfile::NamedTempFile::new_in(repository.path())?;
        file.write_all(&signature)?;
        let keygen = |verb: &str| {
            let mut command = process::command("ssh-keygen");
            command.args(["-Y", verb, "-f"]).arg(allowed_signers).arg("-s").arg(file.path());
            command
        };
        let principals = process::run(&mut keygen("find-principals"))?;
        let holds = |principal| {
            process::input(&signed)
                .and_then(|input| process::run(keygen("verify").args(["-n", "git", "-I", principal]).stdin(input)))
                .is_ok()
        };
        anyhow::Ok(principals.lines().any(holds))
    };
    verify().unwrap_or(false)
}
