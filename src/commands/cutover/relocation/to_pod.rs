//! From an account on this host to a pod.

use std::cell::{Cell, OnceCell};

use super::steps::{Move, Progress};
use crate::commands::offboard::destroy;
use crate::commands::spare_last_admin;
use crate::engine::{self, Scope};
use crate::gated::{Permit, Procedure};
use crate::ledger::{Person, Relocation, RelocationStage};
use crate::model::{Change, Finding, Problem, Topic, UserName};
use crate::pod::courier::Courier;
use crate::services::kubernetes::pods::object_name;
use crate::services::kubernetes::pods::spec::Purpose;
use crate::sys::privilege;

fn check(Move { scope, holder, user, .. }: Move<'_>) -> Result<(), Problem> {
    let (context, name) = (scope.context, holder.name());
    context.roster.beyond_a_pod(name, user).into_iter().next().map_or(Ok(()), Err)?;
    if privilege::caller() == **name {
        return Err(Problem::new("you cannot move yourself, since that ends your sessions", "ask another admin"));
    }
    if context.database.is_in_sudo_group(name) {
        spare_last_admin(context, name)?;
    }
    destroy::plan(scope, holder).map(drop)
}

pub fn go(moving: Move<'_>, progress: &mut Progress) -> Result<Vec<String>, Problem> {
    let Move { scope, pods, holder, user, found, relocation } = moving;
    let (name, account, host) = (holder.name(), &holder.account, &*scope.context.host.name);
    let (mover, has_set_aside) = (OnceCell::new(), Cell::new(false));
    if relocation.stage == RelocationStage::Copying {
        check(moving)?;
        moving.try_image(if found.pod.is_some() { Purpose::Try } else { Purpose::TryToFit }, progress)?;
        progress.take(name, || {
            let (mut procedure, summary) = (Procedure::default(), format!("prepare the volume {}", object_name(name)));
            procedure.add_removal(Change::add(name, Topic::POD, summary), |ledger, permit| {
                ledger.save()?;
                pods.reserve(name, found, user.identity(user.email.clone()), host, permit)?;
                pods.summon_mover(name, Purpose::Fill).map(|summoned| drop(mover.set(summoned)))
            });
            Ok(procedure)
        });
        moving.cut(progress);
        progress.take(name, || {
            let (mut procedure, summary) =
                (Procedure::default(), format!("copy {} onto it, and compare", account.home.display()));
            procedure.add(Change::add(name, Topic::POD, summary), |_| {
                let (home, mover) = (Courier::on_host(account, &account.home), mover.get().ok_or_else(no_mover)?);
                let (expected, there) = (home.fingerprint()?, mover.fingerprint()?);
                if there != expected {
                    home.pack(|parcel| mover.unpack(parcel, &expected))?;
                    has_set_aside.set(!there.is_empty());
                }
                let copy = if has_set_aside.get() { mover.fingerprint()? } else { expected };
                // Where the driver resets the top folder's mode, the kubelet changes every file's at each mount.
                if pods.with_mover(name, Purpose::Read, Courier::fingerprint)? == copy {
                    return Ok(());
                }
                let remedy = "use a storage class that leaves the mode of a volume's top folder alone";
                Err(Problem::new("the copy changed when the volume was mounted again", remedy))
            });
            Ok(procedure)
        });
    } else if found.volume.as_ref().is_none_or(|volume| volume.is_ending) {
        let archive = relocation.account_archive.clone().unwrap_or_default();
        let cause = format!("their volume is gone, so the account stays; their home is also in {}", archive.display());
        return Err(Problem::new(cause, "bring the volume back, or correct `pods.namespace`"));
    }
    if has_set_aside.get() {
        let cause = "their pod had a home already, which is now ~/before-move-* inside the new one";
        progress.report.note(Finding::warning(Some(name), Topic::POD, Problem::new(cause, "tell them")));
    }
    progress.take(name, || {
        let mut procedure = destroy::plan(scope, holder)?.procedure;
        // Just before the last step: a move that is given up must leave the pod to the host that had it.
        let last = procedure.steps.pop();
        if let Some(volume) = found.volume.as_ref().filter(|volume| volume.host != host) {
            let change =
                Change::update(name, Topic::POD, format!("take the care of their pod over from {}", volume.host));
            procedure.add_removal(change, |_, permit| pods.take_over(volume, host, permit));
        }
        procedure.steps.extend(last);
        Ok(procedure)
    });

    let archive = progress.ledger.person_mut(name).relocation.as_ref().and_then(|done| done.account_archive.clone());
    let archive = archive.unwrap_or_else(|| scope.context.roster.offboard.archive_dir.clone());
    Ok(vec![format!("their account, jobs and old home in {}, for a move back", archive.display())])
}

fn no_mover() -> Problem {
    Problem::new("the volume has not been prepared", "run again")
}

/// A volume that was there before this move keeps what it holds.
pub fn clear_away(
    scope: Scope<'_>,
    name: &UserName,
    (person, relocation): (&Person, &Relocation),
    permit: &Permit,
) -> Result<(), Problem> {
    let (pods, host) = (engine::pods::workstations(scope)?, &scope.context.host.name);
    let found = pods.find_own(name, person)?;
    match &found.volume {
        Some(volume) if relocation.is_volume_new && volume.cuts.contains(host) && found.set.is_none() => {
            pods.delete_all(name, Some(volume), permit)
        }
        Some(volume) => pods.lift_cut(volume, host),
        None => Ok(()),
    }
}
