//! One changing run at a time.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use procfs::Current as _;

use super::files;
use crate::model::{Problem, Remedy};

pub const RUN_DIR: &str = "/run/provision-users";
const PATIENCE: Duration = Duration::from_mins(15);

/// Proof that no other run is changing the host. The kernel releases it when this process ends, however it ends.
#[derive(Debug)]
pub struct Lock(#[expect(dead_code, reason = "held for its lock")] File);

fn acquire(name: &str, patience: Duration, on_wait: impl FnOnce()) -> Result<Option<File>, Problem> {
    let path = Path::new(RUN_DIR).join(name);
    let failed = || format!("cannot lock {}", path.display());
    files::make_folders(Path::new(RUN_DIR), 0o755).remedy(files::WRITE_REMEDY)?;
    // 0600, or any user could hold the lock and stop every run.
    let file = OpenOptions::new().create(true).append(true).mode(0o600).open(&path);
    let file = file.with_context(failed).remedy(files::WRITE_REMEDY)?;
    let (start, mut on_wait) = (Instant::now(), Some(on_wait));
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::Error(error)) => return Err(error).with_context(failed).remedy(files::WRITE_REMEDY),
            Err(TryLockError::WouldBlock) if start.elapsed() >= patience => return Ok(None),
            Err(TryLockError::WouldBlock) => {}
        }
        if let Some(announce) = on_wait.take() {
            announce();
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The shadow tools take a lock for live while any process has its PID, and after a boot another process may.
fn clear_locks_of_an_earlier_boot() {
    for database in ["passwd", "shadow", "group", "gshadow", "subuid", "subgid"] {
        let path = format!("/etc/{database}.lock");
        if let Ok(written) = std::fs::symlink_metadata(&path).and_then(|found| found.modified())
            && let (Ok(age), Ok(uptime)) = (written.elapsed(), procfs::Uptime::current())
            && age > uptime.uptime_duration()
            && files::remove(Path::new(&path)).is_ok()
        {
            tracing::warn!("{path} was left from before the last boot, and is removed");
        }
    }
}

impl Lock {
    fn of(file: File) -> Self {
        clear_locks_of_an_earlier_boot();
        Self(file)
    }

    /// Waits for the run in progress, so that an edit made during it is still applied.
    pub fn acquire() -> Result<Self, Problem> {
        let file = acquire("lock", PATIENCE, || tracing::warn!("another run is in progress; waiting for it to end"))?;
        file.map(Self::of).ok_or_else(|| {
            Problem::new(
                "another run has held the lock for 15 minutes",
                "find it with `lslocks`; let it end, or stop it",
            )
        })
    }

    /// `None` while a run is in progress.
    pub fn try_acquire() -> Result<Option<Self>, Problem> {
        Ok(acquire("lock", Duration::ZERO, || {})?.map(Self::of))
    }
}

/// Held for a moment around each step that opens a way in, from its look for a hold to its end.
/// A hold takes it after writing its file, and so knows that no such step is under way.
#[derive(Debug)]
pub struct AccessLock(#[expect(dead_code, reason = "held for its lock")] Option<File>);

impl AccessLock {
    pub fn acquire() -> Self {
        Self::within(Duration::from_mins(1))
    }

    /// A run that has been stopped in the middle of a step must not keep a cut waiting.
    pub fn acquire_urgently() -> Self {
        Self::within(Duration::from_millis(400))
    }

    fn within(patience: Duration) -> Self {
        let file = acquire("access", patience, || {}).inspect_err(|problem| tracing::warn!("{}", problem.cause));
        Self(file.unwrap_or_default())
    }
}
