//! Whether a user is at work. If nobody can tell, they are.

use std::time::{Duration, Instant};

use crate::home::tools;
use crate::host::presence::Presence;
use crate::model::{Account, Problem, listed};
use crate::roster::Roster;
use crate::sys::processes::Process;

/// Their servers, and their own systemd.
pub fn own_units(roster: &Roster, account: &Account) -> Vec<String> {
    roster
        .all_services()
        .keys()
        .map(|service| service.unit(&account.name))
        .chain([format!("user@{}.service", account.uid)])
        .collect()
}

pub fn wait(roster: &Roster, presence: &Presence, patience: Duration) -> Result<(), Problem> {
    let account = &presence.account;
    let units = own_units(roster, account);
    // Their servers always run. A terminal or an agent inside one is work.
    let is_work = |process: &Process| {
        process.has_terminal
            || tools::ALL.iter().any(|tool| tool.program == process.name)
            || !units.iter().any(|unit| process.is_in(unit))
    };
    let (start, mut announced) = (Instant::now(), false);
    loop {
        let why = match presence.processes().map(|running| listed(running.into_iter().filter(is_work))) {
            Ok(work) if work.is_empty() => return Ok(()),
            Ok(work) => work,
            Err(problem) => problem.cause,
        };
        if start.elapsed() >= patience {
            return Err(Problem::new(
                format!("{} counts as busy: {why}", account.name),
                "ask them to log out, wait longer with --wait, or go ahead with --force",
            ));
        }
        if !std::mem::replace(&mut announced, true) {
            tracing::warn!("{} is busy; waiting up to {} seconds", account.name, patience.as_secs());
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}
