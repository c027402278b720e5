//! The loaded system services that run as a user, and the timers, sockets and paths that trigger them.

use std::collections::BTreeSet;

use super::owner::Owner;
use crate::model::{Problem, listed};
use crate::sys::systemd::{self, Unit};
use crate::sys::unit_files;

/// systemd answers for one unit at a time, so this is slow on a host with very many.
pub const EVERY_UNIT: [&str; 4] = ["*.service", "*.timer", "*.socket", "*.path"];

#[derive(Debug, Default)]
pub struct Units(Vec<Unit>);

/// Patterns for the instances that bear their name. Not each of those is theirs.
pub fn instances(owner: &Owner) -> BTreeSet<String> {
    owner.names.iter().map(|name| format!("*@{name}.*")).chain([owner.manager()]).collect()
}

impl Units {
    /// Those among `patterns` that are theirs.
    pub fn find<'a>(owner: &Owner, patterns: impl IntoIterator<Item = &'a str>) -> Result<Self, Problem> {
        let mut loaded = systemd::show(patterns)?;
        loaded.sort_by(|a, b| a.name.cmp(&b.name));
        loaded.dedup_by(|a, b| a.name == b.name);
        let (mut theirs, others): (Vec<_>, Vec<_>) = loaded.into_iter().partition(|unit| owner.is_called(&unit.user));
        let services: BTreeSet<String> = theirs.iter().map(|unit| unit.name.clone()).collect();
        for unit in others {
            let triggers_only_theirs = if unit.accepts {
                unit_files::user_of(&unit.name)?.is_some_and(|user| owner.is_called(&user))
            } else {
                !unit.triggers.is_empty() && unit.triggers.iter().all(|service| services.contains(service))
            };
            if triggers_only_theirs {
                theirs.push(unit);
            }
        }
        Ok(Self(theirs))
    }

    pub fn names(&self) -> BTreeSet<String> {
        self.0.iter().map(|unit| unit.name.clone()).collect()
    }

    pub fn live(&self) -> Vec<&str> {
        self.0.iter().filter(|unit| unit.is_live).map(|unit| unit.name.as_str()).collect()
    }

    /// Each way in which a unit that is not theirs would start one that is, in words.
    pub fn ways_back(&self, owner: &Owner) -> Vec<String> {
        let (names, mut ways) = (self.names(), Vec::new());
        // Only their sessions want their own systemd, and a locked account gets none.
        for unit in self.0.iter().filter(|unit| unit.name != owner.manager()) {
            let starters: Vec<_> = unit.started_by.iter().filter(|starter| !names.contains(*starter)).collect();
            if !starters.is_empty() {
                ways.push(format!("{} (by {})", unit.name, listed(starters)));
            }
        }
        ways
    }

    /// Asks for the stop, and does not wait.
    pub fn stop(&self) -> Result<(), Problem> {
        let live = self.live();
        if live.is_empty() {
            return Ok(());
        }
        // An ordinary stop would take along each unit that requires one of these, whoever's it is.
        systemd::systemctl(&["stop", "--no-block", "--job-mode=ignore-dependencies"], live).map(drop)
    }

    /// A unit that was killed counts as failed, and would leave the host "degraded".
    pub fn reset_failed(&self) {
        let failed: Vec<&str> = self.0.iter().filter(|unit| unit.has_failed).map(|unit| unit.name.as_str()).collect();
        if !failed.is_empty() {
            // This fails only for a unit that has been unloaded since, which serves as well.
            let _ = systemd::systemctl(&["reset-failed"], failed);
        }
    }
}

/// Stops their sessions and their own systemd. It kills by cgroup, which no fork bomb outruns.
pub fn end_slice(owner: &Owner) {
    if systemd::is_running() {
        // These fail for a user without a session. What they miss shows among the processes.
        let _ = systemd::systemctl(&["stop", "--no-block"], [owner.slice().as_str()]);
        let _ = systemd::systemctl(&["kill", "--signal=KILL"], [owner.slice().as_str()]);
    }
}
