//! What the first processes of a pod's containers share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::model::Problem;

pub const TICK: Duration = Duration::from_millis(250);
/// After an error, such as a git server that is down.
pub const RETRY: Duration = Duration::from_mins(1);

pub fn plainly(Problem { cause, remedy }: Problem) -> anyhow::Error {
    anyhow::anyhow!("{cause}; {remedy}")
}

/// A container's first process ignores the kubelet's SIGTERM unless it asks for it.
pub struct Lifetime(Arc<AtomicBool>);

impl Lifetime {
    pub fn begin() -> anyhow::Result<Self> {
        let is_over = Arc::default();
        signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::clone(&is_over))?;
        Ok(Self(is_over))
    }

    /// After a short pause.
    pub fn goes_on(&self) -> bool {
        std::thread::sleep(TICK);
        !self.0.load(Ordering::Relaxed)
    }
}
