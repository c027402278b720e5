//! The units that a change of groups has not reached.

use std::collections::BTreeSet;

use crate::engine::{Context, Holder};
use crate::gated::Procedure;
use crate::model::{Change, Gid, Problem, Topic, listed};
use crate::sys::systemd;

/// A process keeps the groups that it started with. Plans a restart of the user's units if any holds more than `groups`.
pub fn plan(context: &Context, holder: &Holder, groups: &BTreeSet<String>, procedure: &mut Procedure<'_>) {
    let (name, account) = (holder.name(), &holder.account);
    let allowed: Vec<Gid> =
        groups.iter().filter_map(|group| context.database.groups.get(group).copied()).chain([account.gid]).collect();
    let running = holder
        .presence()
        .processes()
        .map_err(|problem| procedure.warn(name, Topic::ACCOUNT, problem))
        .unwrap_or_default();
    let (units, mut restarts, mut loose) =
        (super::idle::own_units(&context.roster, account), BTreeSet::new(), Vec::new());
    for process in running.into_iter().filter(|process| process.groups.iter().any(|gid| !allowed.contains(gid))) {
        match units.iter().find(|unit| process.is_in(unit)).filter(|_| systemd::is_running()) {
            Some(unit) => drop(restarts.insert(unit.clone())),
            None => loose.push(process),
        }
    }
    for unit in restarts {
        let change = Change::update(name, Topic::SERVER, format!("restart {unit}, which holds the old groups"));
        procedure.add(change, move |_| systemd::systemctl(&["try-restart"], [unit.as_str()]).map(drop));
    }
    if !loose.is_empty() {
        procedure.warn(
            name,
            Topic::ACCOUNT,
            Problem::new(format!("these keep the old groups until they end: {}", listed(loose)), "have them log out"),
        );
    }
}
