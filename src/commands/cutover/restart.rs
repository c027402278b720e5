//! What still runs as it was started: the units that a change of groups has not reached, or an outdated pod.

use std::collections::BTreeSet;

use crate::engine::{self, Context, Holder, Scope};
use crate::gated::Procedure;
use crate::ledger::Ledger;
use crate::model::{Change, Gid, Problem, Runtime, Topic, listed};
use crate::report::Report;
use crate::sys::systemd;

/// A process keeps the groups that it started with. Plans a restart of the user's units if any holds more than `groups`.
pub fn plan(context: &Context, holder: &Holder, groups: &BTreeSet<String>, procedure: &mut Procedure<'_>) {
    let (name, account) = (holder.name(), &holder.account);
    if holder.runtime() == Runtime::Pod {
        return;
    }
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

/// Has the StatefulSet replace a pod that was made from an earlier spec.
pub fn renew_pod(context: &Context, holder: &Holder, ledger: &mut Ledger, report: &mut Report) {
    let (name, clients, mut procedure) = (holder.name(), context.clients(), Procedure::default());
    let found =
        engine::pods::workstations(Scope { context, clients: &clients }).and_then(|pods| Ok((pods, pods.find(name)?)));
    match found {
        Ok((pods, found)) if found.has_outdated_pod() => {
            report.findings.retain(|finding| finding.problem.cause != engine::pods::steps::OUTDATED);
            procedure.add_removal(Change::update(name, Topic::POD, "restart their pod"), move |_, permit| {
                pods.restart(name, permit)
            });
        }
        Ok(_) => {}
        Err(problem) => procedure.fail(name, Topic::POD, problem),
    }
    report.merge(procedure.attempt_all(ledger));
}
