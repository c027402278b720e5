//! A move between this host and a pod: cut, copy and compare, archive and delete the old place, and let them in.
//!
//! Until the copy is checked, a failure gives the move up, and they work on where they were. After that it can only be
//! finished. A move back is a move like any other, so it brings what they have done since.

mod steps;
mod to_host;
mod to_pod;

use self::steps::{Move, Progress};
use super::record::Rollback;
use crate::commands::{Invocation, apply};
use crate::engine::{self, Context, Holder, Scope};
use crate::gated::Procedure;
use crate::host::accounts::login::Shadow;
use crate::ledger::{self, Ledger, Relocation, RelocationStage};
use crate::model::{Change, Problem, Runtime, Topic, UserName};
use crate::report::Report;
use crate::roster::{Grantee, User};
use crate::services::kubernetes::pods::Found;
use crate::sys::lock::Lock;

#[derive(Clone, Copy, Debug)]
pub enum Course {
    Begin { to: Runtime, is_rollback: bool },
    Resume,
}

/// `None` if this cutover, or this rollback, is about their tier.
pub fn course(holder: &Holder, user: &User, is_rollback: bool) -> Result<Option<Course>, Problem> {
    let (name, here) = (holder.name(), holder.runtime());
    let begin = Course::Begin { to: here.other(), is_rollback };
    Ok(match holder.person.relocation.as_deref() {
        Some(last) if last.stage == RelocationStage::Copied && is_rollback && !last.is_rollback => {
            let remedy =
                format!("finish it with `provision-users cutover {name} --confirm {name}`, and then roll back");
            return Err(Problem::new(format!("the move of {name} has gone too far to be given up"), remedy));
        }
        Some(last) if last.stage != RelocationStage::Finished => Some(Course::Resume),
        Some(last) if is_rollback && !last.is_rollback && last.to == here => {
            Rollback::load(holder)?.is_none_or(|tier| tier.began < last.began).then_some(begin)
        }
        _ => (!is_rollback && user.runtime != here).then_some(begin),
    })
}

/// Notes in `ledger` that the move has begun, with all that it takes to undo the cut.
fn begin(
    ledger: &mut Ledger,
    name: &UserName,
    (to, is_rollback): (Runtime, bool),
    found: &Found,
) -> Result<(), Problem> {
    let (person, began) = (ledger.person_mut(name), ledger::now());
    if let Some(record) = person.workstation_mut() {
        let progress = record.offboarding.get_or_insert_default();
        progress.check_whole(name)?;
        if to == Runtime::Pod && progress.login_before.is_none() {
            progress.login_before = Some(Shadow::read(name)?.state());
        }
    }
    let account_archive =
        person.relocation.take().and_then(|last| last.account_archive).filter(|_| to == Runtime::Host);
    let (stage, is_volume_new) = (RelocationStage::Copying, found.volume.is_none());
    person.relocation = Some(Box::new(Relocation { to, began, stage, is_rollback, is_volume_new, account_archive }));
    Ok(())
}

/// `Err` means that nothing has changed. Without `lock` it only says what it would do.
pub fn run(
    invocation: &Invocation,
    scope: Scope<'_>,
    lock: Option<&Lock>,
    (grantee, course): (&Grantee<'_>, Course),
    mut ledger: Ledger,
) -> Result<(Report, Vec<String>), Problem> {
    let (context, name) = (scope.context, grantee.name);
    let pods = engine::pods::workstations(scope)?;
    let found = pods.find_own(name, ledger.person_mut(name))?;
    if let Course::Begin { to, is_rollback } = course {
        if let Some(problem) = ledger.person_mut(name).mismatch.clone() {
            return Err(problem.at("settle their tier first, with `runtime` as it was"));
        }
        if let Some(volume) = found.volume.as_ref().filter(|volume| volume.is_ending) {
            return Err(volume.ending());
        }
        let cut = found
            .volume
            .as_ref()
            .and_then(|volume| engine::pods::steps::cut_elsewhere(pods, volume, &context.host.name));
        cut.map_or(Ok(()), Err)?;
        begin(&mut ledger, name, (to, is_rollback), &found)?;
    }
    let holder = Holder::member(context, &ledger, name);
    let (mut holder, relocation) = holder
        .zip(ledger.person_mut(name).moving().cloned())
        .ok_or_else(|| Problem::new(format!("the ledger does not know {name}"), "run `provision-users apply` first"))?;
    // It names the archive. The ledger does not say so, or `offboard --due` would take a move that never got that far
    // for a finished cut.
    for record in [Some(&mut holder.record), holder.person.workstation_mut()].into_iter().flatten() {
        record.offboarding.get_or_insert_default().cut = Some(relocation.began);
    }
    let moving = Move { scope, pods, holder: &holder, user: grantee.user, found: &found, relocation: &relocation };
    let mut progress = Progress::new(ledger, lock.is_none());
    scope.clients.begin_writing();
    let mut remains = match relocation.to {
        Runtime::Pod => to_pod::go(moving, &mut progress)?,
        Runtime::Host => to_host::go(moving, &mut progress)?,
    };
    let Some(lock) = lock else { return Ok((progress.report, remains)) };

    if progress.ledger.person_mut(name).moving().is_some_and(|left| left.stage == RelocationStage::Copying) {
        // The failure may have put the first client out of use.
        give_up(Scope { context, clients: &context.clients() }, name, &mut progress);
        remains = vec![format!("their home as it was, since the move to {} is given up", relocation.to.place())];
    }
    progress.report.keep(progress.ledger.save());
    if progress.ledger.person_mut(name).moving().is_none() {
        apply::for_one(invocation, name, lock, &mut progress.report);
    }
    Ok((progress.report, remains))
}

/// Whether `--rollback` gives up a move of theirs. That needs no roster entry, so that a leaver can be destroyed.
pub fn can_give_up(context: &Context, name: &UserName) -> bool {
    let relocation = context.ledger.people.get(name).and_then(|person| person.moving());
    relocation.is_some_and(|it| it.stage == RelocationStage::Copying && !it.is_rollback)
}

pub fn roll_back(invocation: &Invocation, context: &Context, lock: Option<&Lock>, name: &UserName) -> Report {
    let mut progress = Progress::new(context.ledger.clone(), lock.is_none());
    give_up(Scope { context, clients: &context.clients() }, name, &mut progress);
    lock.inspect(|lock| apply::for_one(invocation, name, lock, &mut progress.report));
    progress.report
}

/// Whatever the cluster says, they get back what they had.
fn give_up(scope: Scope<'_>, name: &UserName, progress: &mut Progress) {
    let mut procedure = Procedure::default();
    let Some(person) = progress.ledger.people.get(name).cloned() else { return };
    let Some(relocation) = person.moving().cloned() else { return };
    scope.clients.begin_writing();
    procedure.add_removal(Change::remove(name, Topic::POD, "clear away the unfinished copy"), move |_, permit| {
        match relocation.to {
            Runtime::Pod => to_pod::clear_away(scope, name, (&person, &relocation), permit),
            Runtime::Host => to_host::clear_away(name),
        }
    });
    procedure.add(Change::update(name, Topic::POD, "give the move up"), |ledger| {
        ledger.person_mut(name).give_up_move();
        ledger.save()
    });
    progress.report.merge(if progress.is_dry {
        procedure.describe()
    } else {
        procedure.attempt_all(&mut progress.ledger)
    });
}
