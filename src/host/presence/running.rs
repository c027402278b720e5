//! Finding a user's processes, and killing them.

use std::collections::BTreeSet;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::owner::{Owner, Relation};
use crate::model::Problem;
use crate::sys::processes::{self, Process};

const FREEZING_PASSES: u32 = 20;

/// One pass over the processes.
#[derive(Debug, Default)]
pub struct Scan {
    pub theirs: Vec<Process>,
    pub spared: Vec<Process>,
    /// The first process that could not be read or placed. The pass goes on without it.
    pub gap: Option<Problem>,
}

impl Scan {
    /// Sends `signal`, if there is one, to each of theirs as it is found.
    pub fn take(owner: &Owner, units: &BTreeSet<String>, signal: Option<Signal>) -> Self {
        let mut scan = Self::default();
        let all = match processes::all() {
            Ok(all) => all,
            Err(problem) => return Self { gap: Some(problem), ..scan },
        };
        for process in all {
            match process.and_then(|process| Ok((owner.relation(&process, units)?, process))) {
                Ok((Relation::Theirs, process)) => {
                    if let Some(signal) = signal {
                        // It may have ended. One that withstands this shows in the next pass.
                        let _ = kill(Pid::from_raw(process.pid), signal);
                    }
                    scan.theirs.push(process);
                }
                Ok((Relation::SharesNumber, process)) => scan.spared.push(process),
                Ok((Relation::Unrelated, _)) => {}
                Err(problem) => scan.gap = scan.gap.or(Some(problem)),
            }
        }
        scan
    }

    /// Whether `kill(-1)` as the user would hit only what is theirs.
    pub fn allows_kill_all(&self, owner: &Owner) -> bool {
        self.gap.is_none() && !self.spared.iter().any(|process| owner.may_signal(process))
    }

    /// The system units that hold these processes.
    pub fn services(&self) -> impl Iterator<Item = String> {
        let units = self.theirs.iter().chain(&self.spared).filter_map(|process| process.unit.clone());
        units.filter(|unit| unit.ends_with(".service"))
    }
}

/// Beats a fork bomb one PID at a time. A killed process makes room for another; a stopped one keeps its place.
/// It is not the first resort, because `su` and `sudo` stop themselves when their child stops.
pub fn freeze_and_kill(owner: &Owner, units: &BTreeSet<String>) {
    let mut stopped = BTreeSet::new();
    for _ in 0..FREEZING_PASSES {
        let before = stopped.len();
        stopped.extend(Scan::take(owner, units, Some(Signal::SIGSTOP)).theirs.iter().map(|process| process.pid));
        if stopped.len() == before {
            break;
        }
    }
    Scan::take(owner, units, Some(Signal::SIGKILL));
}
