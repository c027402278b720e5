//! One changing run at a time.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::files;
use crate::model::{Problem, Remedy};

pub const RUN_DIR: &str = "/run/provision-users";
const PATIENCE: Duration = Duration::from_mins(15);

/// Proof that no other run is changing the host. The kernel releases it when this process ends, however it ends.
#[derive(Debug)]
pub struct Lock(#[expect(dead_code, reason = "held for its lock")] File);

impl Lock {
    /// Waits for the run in progress, so that an edit made during it is still applied.
    pub fn acquire() -> Result<Self, Problem> {
        let path = Path::new(RUN_DIR).join("lock");
        let failed = || format!("cannot lock {}", path.display());
        files::make_folders(Path::new(RUN_DIR), 0o755).remedy(files::WRITE_REMEDY)?;
        // 0600, or any user could hold the lock and stop every run.
        let file = OpenOptions::new().create(true).append(true).mode(0o600).open(&path);
        let file = file.with_context(failed).remedy(files::WRITE_REMEDY)?;
        let start = Instant::now();
        let mut announced = false;
        while start.elapsed() < PATIENCE {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(error).with_context(failed).remedy(files::WRITE_REMEDY),
                Err(TryLockError::WouldBlock) => {}
            }
            if !std::mem::replace(&mut announced, true) {
                tracing::warn!("another run is in progress; waiting for it to end");
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err(Problem::new(
            "another run has held the lock for 15 minutes",
            "find it with `lslocks`; let it end, or stop it",
        ))
    }
}
