//! Linger, the crontab and `at` jobs. They are set aside on the shelf, each under its own path, and never deleted.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::owner::Owner;
use crate::model::{Account, Problem, Remedy, UserName};
use crate::sys::process::{command, run};
use crate::sys::{files, systemd};

const LINGER: &str = "/var/lib/systemd/linger";
const CRONTABS: &str = "/var/spool/cron/crontabs";
const AT_JOBS: &str = "/var/spool/cron/atjobs";

pub fn find(owner: &Owner) -> Result<Vec<PathBuf>, Problem> {
    let mut jobs = Vec::new();
    for folder in [LINGER, CRONTABS] {
        for name in &owner.names {
            let job = Path::new(folder).join(&**name);
            if regular_file(&job)?.is_some() {
                jobs.push(job);
            }
        }
    }
    for name in files::list(AT_JOBS)? {
        let job = Path::new(AT_JOBS).join(name);
        if regular_file(&job)?.is_some_and(|found| found.uid() == owner.uid.0) {
            jobs.push(job);
        }
    }
    Ok(jobs)
}

pub fn set_aside(owner: &Owner, shelf: &Path) -> Result<(), Problem> {
    find(owner)?.iter().try_for_each(|job| files::move_file(job, &on_shelf(shelf, job)))
}

/// `current` is the name that the account has now.
pub fn put_back(owner: &Owner, current: &UserName, shelf: &Path) -> Result<(), Problem> {
    for folder in [LINGER, CRONTABS, AT_JOBS] {
        let shelved = on_shelf(shelf, Path::new(folder));
        // A name that begins with a dot is the draft of a move that was interrupted.
        for name in files::list(&shelved)?.iter().filter(|name| !name.starts_with('.')) {
            let job = shelved.join(name);
            if folder == AT_JOBS || owner.is_called(name) {
                files::move_file(&job, &Path::new(folder).join(name))?;
                continue;
            }
            // That name is no longer theirs, and the job must not run as whoever has it.
            let place = Path::new(folder).join(&**current);
            let is_taken = regular_file(&place)?.is_some() || regular_file(&shelved.join(&**current))?.is_some();
            if is_taken && folder == CRONTABS {
                return Err(Problem::new(
                    format!("{current} has a second crontab, from when they were called {name}"),
                    format!("merge {} into the other or remove it, then run again", job.display()),
                ));
            }
            files::move_file(&job, &place)?;
        }
    }
    if systemd::is_running() && regular_file(&Path::new(LINGER).join(&**current))?.is_some() {
        run(command("loginctl").args(["enable-linger", current]))
            .remedy("see `systemctl status systemd-logind`, then run again")?;
        // logind may believe that their manager still runs, since the cut stopped it directly.
        systemd::systemctl(&["start", "--no-block"], [owner.manager().as_str()])?;
    }
    Ok(())
}

fn on_shelf(shelf: &Path, path: &Path) -> PathBuf {
    shelf.join(path.strip_prefix("/").unwrap_or(path))
}

fn regular_file(path: &Path) -> Result<Option<Metadata>, Problem> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => {
            let found = found.with_context(|| format!("cannot read {}", path.display())).remedy(files::READ_REMEDY)?;
            Ok(Some(found).filter(Metadata::is_file))
        }
    }
}

/// The crontab and the linger file that a rename left under `former`, each with the path that it needs now.
pub fn misnamed_jobs(former: &UserName, account: &Account) -> Vec<(PathBuf, PathBuf)> {
    let is_theirs = |found: std::fs::Metadata| found.is_file() && [0, account.uid.0].contains(&found.uid());
    let paths =
        [LINGER, CRONTABS].map(|folder| (Path::new(folder).join(&**former), Path::new(folder).join(&*account.name)));
    paths.into_iter().filter(|(from, to)| from.symlink_metadata().is_ok_and(is_theirs) && !to.exists()).collect()
}
