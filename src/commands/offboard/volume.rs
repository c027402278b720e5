//! Stage 3 for someone in a pod: their volume goes, once an archive of it has been read back and compared.

use super::destroy::{check_folder, take_all};
use crate::engine::{self, Excess, Holder, Occasion, Scope};
use crate::gated::Procedure;
use crate::host::archive::of_pod;
use crate::ledger::holds;
use crate::model::{Change, Problem, Topic};
use crate::services::kubernetes::pods::spec::Purpose;
use crate::services::kubernetes::pods::{Volume, object_name};

pub fn plan<'a>(scope: Scope<'a>, holder: &'a Holder) -> Result<Excess<'a>, Problem> {
    let (name, mut excess) = (holder.name(), Excess::default());
    take_all(scope, holder, Occasion::Archive, &mut excess)?;
    let mut theirs = None;
    if !holder.is_elsewhere {
        let pods = engine::pods::workstations(scope)?;
        let volume = pods.find(name)?.volume;
        if volume.as_ref().is_none_or(|volume| volume.is_of(name, &holder.person)) {
            if plan_archive(scope, holder, volume.as_ref(), &mut excess.procedure)? {
                let folder = scope.context.roster.offboard.archive_dir.display();
                excess.remains.push(format!("the archive {folder}/{name}-pod-*.tar.zst, which `restore` brings back"));
            }
            excess.remains.push("the storage behind their volume, if its reclaim policy is Retain".into());
            theirs = Some((pods, volume));
        }
    }
    take_all(scope, holder, Occasion::Destroy, &mut excess)?;
    let summary = match theirs {
        Some(_) => format!("delete the StatefulSet and the volume {}", object_name(name)),
        None => "forget them on this host".to_owned(),
    };
    excess.procedure.add_removal(Change::remove(name, Topic::POD, summary), move |ledger, permit| {
        theirs.iter().try_for_each(|(pods, volume)| pods.delete_all(name, volume.as_ref(), permit))?;
        holds::remove(name, &holder.person)?;
        ledger.retire(name);
        Ok(())
    });
    Ok(excess)
}

/// Their own pod must have stopped by then. Tells whether there will be an archive.
pub fn plan_archive<'a>(
    scope: Scope<'a>,
    holder: &'a Holder,
    volume: Option<&Volume>,
    procedure: &mut Procedure<'a>,
) -> Result<bool, Problem> {
    let (name, folder) = (holder.name(), &scope.context.roster.offboard.archive_dir);
    let progress = holder.record.offboarding.clone().unwrap_or_default();
    match (volume, &progress.archive) {
        (Some(volume), _) if volume.may_hold_files && !volume.is_ending => {}
        (_, Some(path)) if path.is_file() => return Ok(true),
        (Some(volume), _) if volume.may_hold_files => {
            let cause = "their volume is being deleted, and there is no archive of it";
            return Err(Problem::new(cause, "to keep it, set its PersistentVolume's reclaim policy to Retain now"));
        }
        _ => {
            let cause = "their volume is gone, or never got its storage, so there is nothing to archive";
            procedure.warn(name, Topic::POD, Problem::new(cause, "nothing, if another host has archived it"));
            return Ok(false);
        }
    }
    check_folder(scope.context, folder, None)?;
    let (pods, stem) = (engine::pods::workstations(scope)?, folder.join(format!("{name}-pod-{}", progress.stamp())));
    let change =
        Change::add(name, Topic::POD, format!("archive their volume to {}.tar.zst, and compare", stem.display()));
    procedure.add(change, move |ledger| {
        let written =
            pods.with_mover(name, Purpose::Read, |mover| of_pod::write(&stem, name, &holder.person, mover))?;
        if let Some(progress) = ledger.offboarding_mut(name) {
            progress.archive = Some(written);
        }
        ledger.save()
    });
    Ok(true)
}
