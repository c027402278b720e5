//! From a pod to an account on this host: the one that they had here, if its archive is still there.

use std::collections::BTreeMap;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};

use anyhow::Context as _;

use super::steps::{Move, Progress};
use crate::commands::offboard::volume;
use crate::commands::restore;
use crate::engine::Context;
use crate::gated::{Permit, Procedure};
use crate::host::accounts::{self, Settings};
use crate::host::archive::{self, Manifest, of_pod};
use crate::ledger::{Ledger, LoginState, Offboarding, Origin, Record, RelocationStage};
use crate::model::{Account, Change, Finding, Observed, Problem, Remedy, Topic, UserName};
use crate::pod::courier::Courier;
use crate::services::kubernetes::pods::object_name;
use crate::services::kubernetes::pods::spec::Purpose;
use crate::sys::{files, passwd, trust};

/// The account that they left here.
struct Former {
    path: PathBuf,
    manifest: Manifest,
}

fn former(Move { scope, relocation, .. }: Move<'_>) -> Result<Option<Former>, Problem> {
    let Some(path) = relocation.account_archive.clone().filter(|path| path.exists()) else { return Ok(None) };
    trust::check(&path, &scope.context.database)?;
    archive::read_manifest(&path).map(|manifest| Some(Former { path, manifest }))
}

/// The routine run's own planner chooses the numbers, and refuses what it would refuse for a new account.
fn choose_account(
    Move { scope, holder, user, .. }: Move<'_>,
    former: Option<&Former>,
    ledger: &Ledger,
) -> Result<Record, Problem> {
    let (Context { roster, database, logins, .. }, name, mut trial) = (scope.context, holder.name(), ledger.clone());
    let old = former.and_then(|former| former.manifest.person().account().cloned());
    trial.person_mut(name).close_pod();
    if let Some(old) = &old {
        trial.person_mut(name).set_account(Record { offboarding: None, ..old.clone() });
    }
    let in_the_way = |what: String| {
        Problem::new(format!("{what} exists on this host"), "nothing is overwritten; move it away first")
    };
    if !matches!(passwd::resolve(name), Observed::Absent) {
        return Err(in_the_way(format!("an account named {name}")));
    }
    let (users, volumes) = (BTreeMap::from([(name, user)]), scope.context.volumes());
    let wanted = accounts::Wanted { roster, users: &users, expired: &[], database, logins, volumes: &volumes };
    let (plan, _) = accounts::plan(wanted, accounts::observe(&users, database, &trial), &mut trial);
    plan.findings.into_iter().find(Finding::is_error).map_or(Ok(()), |finding| Err(finding.problem))?;
    let new = trial.account(name).cloned().ok_or_else(|| Problem::new("no account could be planned", "run again"))?;
    if new.home.symlink_metadata().is_ok() {
        return Err(in_the_way(new.home.display().to_string()));
    }
    let old = old.filter(|old| old.uid == new.uid);
    let login_before = old.as_ref().and_then(|old| old.offboarding.clone()?.login_before).or(Some(LoginState::open()));
    let offboarding = Some(Offboarding { login_before, ..Offboarding::default() });
    let fresh = Record { origin: Origin::Created, awaits_logins: false, expiry: None, ..new.clone() };
    Ok(Record { gid: new.gid, home: new.home, subordinates: new.subordinates, offboarding, ..old.unwrap_or(fresh) })
}

pub fn go(moving: Move<'_>, progress: &mut Progress) -> Result<Vec<String>, Problem> {
    let Move { scope, pods, holder, found, relocation, .. } = moving;
    let (name, former) = (holder.name(), former(moving)?);
    let is_copying = relocation.stage == RelocationStage::Copying;
    let record =
        if is_copying { choose_account(moving, former.as_ref(), &progress.ledger)? } else { holder.record.clone() };
    let (account, former) = (&record.account(name), former.filter(|former| former.manifest.account.uid == record.uid));
    scope.context.check_mounted(&account.home)?;
    let mut has_home = true;
    if is_copying {
        if found.pod.is_some() {
            moving.try_image(Purpose::Try, progress)?;
        }
        if !progress.is_dry {
            progress.ledger.save()?;
        }
        moving.cut(progress);
        progress.take(name, || {
            let mut procedure = Procedure::default();
            // It may have got its storage, and their first files, since the move began.
            let now = pods.find_own(name, &holder.person)?.volume;
            has_home = volume::plan_archive(scope, holder, now.as_ref(), &mut procedure)?;
            Ok(procedure)
        });
    }
    progress.take(name, || {
        let mut procedure = Procedure::default();
        if has_home {
            let summary = format!("unpack it as {}, and compare", account.home.display());
            procedure.add(Change::add(name, Topic::ACCOUNT, summary), |ledger| unpack(account, &record, ledger));
            let summary = format!("create with UID {}, locked and expired", account.uid);
            procedure.add_removal(Change::add(name, Topic::ACCOUNT, summary), |ledger, permit| {
                create(moving, &record, former.as_ref(), ledger, permit)
            });
        }
        let summary = format!("delete the StatefulSet, the Secret and the volume {}", object_name(name));
        procedure.add_removal(Change::remove(name, Topic::POD, summary), |ledger, permit| {
            pods.delete_all(
                name,
                found.volume.as_ref().filter(|volume| volume.cuts.contains(&scope.context.host.name) || is_copying),
                permit,
            )?;
            ledger.person_mut(name).arrive_on_host();
            Ok(())
        });
        Ok(procedure)
    });
    let folder = scope.context.roster.offboard.archive_dir.display();
    Ok(has_home.then(|| format!("the archive of their volume, {folder}/{name}-pod-*.tar.zst")).into_iter().collect())
}

/// The home takes its name only once the ledger says whose it is. Until then only root can reach it.
fn unpack(account: &Account, record: &Record, ledger: &mut Ledger) -> Result<(), Problem> {
    let (person, staging) = (ledger.person_mut(&account.name), archive::doomed_path(&account.home));
    files::remove_tree(&staging)?;
    if person.account().is_some() && account.home.exists() {
        return Ok(());
    }
    let path = person.pod.as_ref().and_then(|pod| pod.offboarding.clone()?.archive).unwrap_or_default();
    let inside = staging.join("home");
    let make = || {
        files::make_folders(staging.parent().unwrap_or(&staging), 0o755)?;
        files::make_folders(&inside, 0o700)?;
        anyhow::Ok(chown(&inside, Some(account.uid.0), Some(account.gid.0))?)
    };
    make().with_context(|| format!("cannot make {}", inside.display())).remedy(files::WRITE_REMEDY)?;
    of_pod::deliver(&path, &Courier::on_host(account, &inside))?;
    let before = ledger.clone();
    let person = ledger.person_mut(&account.name);
    person.set_account(record.clone());
    person.moving_mut().into_iter().for_each(|relocation| relocation.stage = RelocationStage::Copied);
    ledger.save().inspect_err(|_| *ledger = before)?;
    files::rename(&inside, &account.home)?;
    files::remove_tree(&staging)
}

fn create(
    moving: Move<'_>,
    record: &Record,
    former: Option<&Former>,
    ledger: &mut Ledger,
    permit: &Permit,
) -> Result<(), Problem> {
    let (name, user, database) = (moving.holder.name(), moving.user, &moving.scope.context.database);
    let (account, comment) = (record.account(name), user.authentik_user.local_part());
    let Some(Former { path, manifest }) = former else {
        let shell = record.shell.as_deref().unwrap_or(Path::new(accounts::DEFAULT_SHELL));
        return accounts::recreate(&account, (shell, comment), None, &[], ledger, permit);
    };
    manifest.ports.iter().for_each(|(service, port)| ledger.person_mut(name).set_port(service, *port));
    let staging = archive::doomed_path(&account.home);
    archive::unpack(path, manifest.real_home.as_deref(), &staging)?;
    restore::put_back_belongings(manifest, ledger, &staging)?;
    files::remove_tree(&staging)?;
    // The routine run adds those of their tier.
    let has_same_tier = manifest.person().identity().is_some_and(|then| then.tier == user.tier);
    let groups: Vec<_> =
        manifest.groups.iter().filter(|group| has_same_tier && database.groups.contains_key(*group)).collect();
    accounts::recreate(&account, (&manifest.shell, comment), manifest.shadow.as_ref(), &groups, ledger, permit)
}

pub fn clear_away(name: &UserName) -> Result<(), Problem> {
    files::remove_tree(&archive::doomed_path(&Settings::read()?.homes().join(&**name)))
}
