//! Whether a user is at work. If nobody can tell, they are.

use std::time::{Duration, Instant};

use crate::engine::{self, Context, Scope};
use crate::home::tools;
use crate::host::presence::Presence;
use crate::model::{Account, Problem, Runtime, listed};
use crate::roster::Roster;
use crate::services::kubernetes::pods::condition::Condition;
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

/// The processes that show it, in words.
fn work(context: &Context, account: &Account) -> Result<String, Problem> {
    let name = &account.name;
    let mut in_pod = Vec::new();
    // Another host may have given them a pod already, which a move from here would stop.
    if account.runtime() == Runtime::Pod
        || context.roster.users.get(name).is_some_and(|user| user.runtime == Runtime::Pod)
    {
        let clients = context.clients();
        let pods = engine::pods::workstations(Scope { context, clients: &clients })?;
        if Condition::of(pods.find(name)?.pod.as_ref()) == Condition::Running {
            in_pod = pods.visit(name).report()?.work;
        }
    }
    if account.runtime() == Runtime::Pod || !in_pod.is_empty() {
        return Ok(listed(in_pod));
    }
    let units = own_units(&context.roster, account);
    // Their servers always run. A terminal or an agent inside one is work.
    let is_work = |process: &Process| tools::is_at_work(process) || !units.iter().any(|unit| process.is_in(unit));
    let presence = Presence::of(account, &context.ledger.people.get(name).cloned().unwrap_or_default());
    Ok(listed(presence.processes()?.into_iter().filter(is_work)))
}

pub fn wait(context: &Context, account: &Account, patience: Duration) -> Result<(), Problem> {
    let (start, mut announced) = (Instant::now(), false);
    loop {
        let why = match work(context, account) {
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
        std::thread::sleep(Duration::from_millis(if account.runtime() == Runtime::Pod { 2000 } else { 250 }));
    }
}
