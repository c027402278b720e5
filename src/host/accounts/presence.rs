//! What runs as a user, or will: processes, sessions, linger, cron and `at`. Jobs are set aside, never deleted.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::ledger;
use crate::model::{Problem, Remedy, Uid, UserName, listed};
use crate::sys::process::{command, run};
use crate::sys::{files, processes, systemd};

const LINGER: &str = "/var/lib/systemd/linger";
const CRONTABS: &str = "/var/spool/cron/crontabs";
const AT_JOBS: &str = "/var/spool/cron/atjobs";
const ROUNDS: u32 = 4;
/// Longer than systemd's default pause before a restart.
const SETTLE: Duration = Duration::from_millis(500);

/// Holds what was set aside, each file under its own path.
pub fn shelf(name: &UserName) -> PathBuf {
    ledger::state_path("shelf").join(&**name)
}

pub fn jobs(name: &UserName, uid: Uid) -> Result<Vec<PathBuf>, Problem> {
    let at = files::list(AT_JOBS)?.into_iter().map(|job| Path::new(AT_JOBS).join(job));
    let at = at.filter(|job| job.symlink_metadata().is_ok_and(|found| found.uid() == uid.0));
    let named = [LINGER, CRONTABS].map(|folder| Path::new(folder).join(&**name));
    Ok(named.into_iter().chain(at).filter(|job| job.symlink_metadata().is_ok_and(|found| found.is_file())).collect())
}

/// Ends it all, and looks again after a pause, since one thing may start another. `kill_all` signals as the user.
pub fn end(name: &UserName, uid: Uid, kill_all: impl Fn()) -> Result<(), Problem> {
    for _ in 0..ROUNDS {
        let (jobs, running) = (jobs(name, uid)?, processes::of(name, uid)?);
        if jobs.is_empty() && running.is_empty() {
            return Ok(());
        }
        // A full disk must not keep a process alive, so a failure here waits until the rest is done.
        let shelved = jobs
            .iter()
            .try_for_each(|job| files::move_file(job, &shelf(name).join(job.strip_prefix("/").unwrap_or(job))));
        if systemd::is_running() {
            // These fail for a user without a session. What they miss is killed below.
            let _ = run(command("loginctl").args(["terminate-user", &uid.to_string()]));
            let _ = systemd::systemctl(
                &["stop", "--no-block"],
                [format!("user@{uid}.service").as_str(), &format!("user-{uid}.slice")],
            );
            std::thread::sleep(SETTLE);
        }
        for process in processes::of(name, uid)? {
            let _ = kill(Pid::from_raw(process.pid), Signal::SIGKILL);
        }
        if !running.is_empty() {
            kill_all();
            std::thread::sleep(SETTLE);
        }
        shelved?;
    }
    match processes::of(name, uid)? {
        survivors if survivors.is_empty() => Ok(()),
        survivors => Err(Problem::new(
            format!("still running: {}", listed(survivors)),
            "find what starts it again, stop that, and run the stage again",
        )),
    }
}

/// Puts the jobs back where they were.
pub fn resume(name: &UserName, uid: Uid) -> Result<(), Problem> {
    let shelf = shelf(name);
    for job in files::tree(&shelf.join("var")).filter(|entry| entry.file_type().is_file()) {
        files::move_file(job.path(), &Path::new("/").join(job.path().strip_prefix(&shelf).unwrap_or(job.path())))?;
    }
    if systemd::is_running() && Path::new(LINGER).join(&**name).exists() {
        run(command("loginctl").args(["enable-linger", name])).remedy(super::REMEDY)?;
        // logind may believe that their manager still runs, since the cut stopped it directly.
        systemd::systemctl(&["start", "--no-block"], [format!("user@{uid}.service").as_str()])?;
    }
    files::remove_tree(&shelf)
}
