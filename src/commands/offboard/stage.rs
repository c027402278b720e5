//! One stage for one person: each subject that it concerns gives up what they hold.

use super::request::Request;
use super::{destroy, gate, volume};
use crate::engine::{self, Context, Excess, Goal, Holder, Occasion, Scope};
use crate::ledger::{self, Ledger, Stage, holds};
use crate::model::{Finding, Problem, Runtime, listed};
use crate::report::Report;
use crate::sys::lock::{AccessLock, Lock};

/// Gives the report, and what remains. `Err` means that nothing was taken. The ledger is saved only under `lock`.
pub fn take(
    context: &Context,
    lock: Option<&Lock>,
    request: &Request<'_>,
    dry_run: bool,
) -> Result<(Report, Vec<String>), Problem> {
    let (name, mut ledger) = (request.user, context.ledger.clone());
    let holder = gate::admit(context, request, dry_run, &mut ledger)?;
    let save = |ledger: &Ledger| {
        if !dry_run && ledger.is_held(name) {
            holds::save(ledger, name)?;
        }
        lock.map_or(Ok(()), |_| ledger.save())
    };
    // What it takes to undo a cut is on disk before the cut begins.
    if ledger != context.ledger || context.is_ledger_unsaved || request.hold {
        save(&ledger)?;
    }
    if request.hold && !dry_run {
        drop(AccessLock::acquire_urgently());
    }

    let clients = context.clients();
    let scope = Scope { context, clients: &clients };
    let (mut report, mut remains) = match request.stage {
        Stage::Destroy => {
            let Excess { procedure, remains, .. } = match holder.runtime() {
                Runtime::Host => destroy::plan(scope, &holder)?,
                Runtime::Pod => volume::plan(scope, &holder)?,
            };
            clients.begin_writing();
            (if dry_run { procedure.describe() } else { procedure.until_failure(&mut ledger) }, remains)
        }
        Stage::Cut | Stage::Revoke => take_from_each(scope, &holder, request, (!dry_run).then_some(&mut ledger)),
    };
    context.failures.iter().for_each(|finding| report.note(finding.clone()));
    if dry_run {
        return Ok((report, remains));
    }
    if request.stage == Stage::Destroy && ledger.offboarding(name).is_some_and(|progress| progress.archive.is_none()) {
        remains = vec![format!("{}, as no archive was made", belongings(&holder))];
    }
    if let Some(progress) = ledger.offboarding_mut(name).filter(|_| report.errors() == 0) {
        let finished = if request.stage == Stage::Cut { &mut progress.cut } else { &mut progress.revoked };
        finished.get_or_insert_with(ledger::now);
    }
    report.keep(save(&ledger));
    Ok((report, remains))
}

/// Without a ledger it only says what it would do.
fn take_from_each<'a>(
    scope: Scope<'a>,
    holder: &'a Holder,
    request: &Request<'_>,
    mut ledger: Option<&mut Ledger>,
) -> (Report, Vec<String>) {
    let (occasion, goal, mut remains) = if request.stage == Stage::Cut {
        let own =
            if holder.runtime() == Runtime::Pod { "their volume and Secret" } else { "their account, home and port" };
        let remains = [own, "their access to the cluster and to Vault, until `revoke`"];
        (Occasion::Cut, Goal::Cut { is_urgent: request.hold && ledger.is_some() }, remains.map(str::to_owned).into())
    } else {
        (Occasion::Revoke, Goal::Revoked { end_sessions: request.end_sessions }, after_revoke(scope.context, holder))
    };
    let mut report = if ledger.is_some() { Report::done() } else { Report::planned(Vec::new(), Vec::new()) };
    let mut subjects = Vec::new();
    for (topic, subject) in engine::each_for(scope, occasion, holder.runtime()) {
        let mut excess = Excess::default();
        if let Err(problem) = subject.excess(holder, goal, &mut excess) {
            excess.procedure.findings.push(Finding::error(Some(holder.name()), topic, problem));
        }
        remains.append(&mut excess.remains);
        scope.clients.begin_writing();
        report.merge(match &mut ledger {
            Some(ledger) => excess.procedure.attempt_all(ledger),
            None => excess.procedure.describe(),
        });
        subjects.push(subject);
    }
    for subject in subjects.iter().filter(|_| ledger.is_some()) {
        subject.confirm(holder, goal).into_iter().for_each(|finding| report.note(finding));
    }
    (report, remains)
}

fn belongings(holder: &Holder) -> &'static str {
    match holder.runtime() {
        Runtime::Host => "their account and home",
        Runtime::Pod => "their volume",
    }
}

fn after_revoke(context: &Context, holder: &Holder) -> Vec<String> {
    let mut remains = vec![format!("{}, until `destroy`", belongings(holder))];
    let namespaces = listed(holder.person.namespaces());
    if !namespaces.is_empty() {
        remains.push(format!("their namespaces, and what runs in them: {namespaces}"));
    }
    let key = holder.person.identity().and_then(|identity| identity.k8s_user.as_ref());
    let has_services = context.roster.vault.is_some() || context.roster.kubernetes.is_some();
    match key.filter(|_| has_services) {
        Some(key) if !holder.k8s_users.contains(key) => {
            remains
                .push(format!("their grants in the cluster and in Vault: the roster still wants the k8s_user `{key}`"));
        }
        None if has_services => remains.push(
            "any grants in the cluster and in Vault, which need removing by hand: their k8s_user is not known".into(),
        ),
        _ => {}
    }
    remains
}
