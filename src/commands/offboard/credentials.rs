//! A leaver's credentials: withdrawn at `revoke`, and removed from the store at `destroy`.

use super::Work;
use super::gate::Leaver;
use crate::engine::Context;
use crate::engine::credentials::store::Store;
use crate::engine::credentials::{Home, deliver, sync};
use crate::home::worker::{self, Job};
use crate::model::{Change, Owner, Plan, Problem, Step, Topic};
use crate::secrets::Edits;
use crate::services::Clients;

pub fn withdraw<'a>(leaver: &'a Leaver<'_>, work: &mut Work<'a>) {
    let (name, account, mut plan) = (leaver.name, leaver.account(), Plan::default());
    let paths: Vec<&str> = deliver::delivered(&leaver.record).collect();
    if !paths.is_empty() && account.home.exists() {
        match Home::read(&account, paths.iter().copied()) {
            Ok(home) => paths.iter().for_each(|path| {
                deliver::plan_file(name, path, None, &home, &mut leaver.record.files.clone(), &mut plan);
            }),
            Err(problem) => plan.fail(name, Topic::CREDENTIALS, problem),
        }
    }
    let is_left = |path: &&&str| {
        account.home.join(path).symlink_metadata().is_ok() && plan.steps.iter().all(|step| step.action.path != **path)
    };
    work.remains.extend(
        paths
            .iter()
            .filter(is_left)
            .map(|path| format!("~/{path}, which they have changed, and which may hold credentials")),
    );
    for Step { change, action } in work.procedure.absorb(plan) {
        work.procedure.add(change, move |_| worker::run_one(&leaver.account(), &Job::File(action)).map(drop));
    }
    if !leaver.record.held_credentials.is_empty() {
        let held = leaver.record.held_credentials.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        let problem = Problem::new(
            format!("they held shared credentials, which now need rotating: {held}"),
            "replace each at its provider, then `creds set` it",
        );
        work.procedure.warn(name, Topic::CREDENTIALS, problem);
        work.remains.push(format!("their knowledge of {held}, until those are rotated"));
    }
}

/// While the roster lists them for another host that shares the store, only this host's backups go.
pub fn purge<'a>(
    context: &Context,
    clients: &'a Clients<'_>,
    leaver: &'a Leaver<'_>,
    work: &mut Work<'a>,
) -> Result<(), Problem> {
    let (name, owner) = (leaver.name, Owner::User(leaver.name.clone()));
    let store = Store::open(&context.roster.credentials.clone().unwrap_or_default(), clients)?;
    let Some(bundle) = store.read(|user| user == name)?.remove(&owner) else { return Ok(()) };
    if !leaver.is_elsewhere || matches!(store, Store::Local(_)) {
        work.procedure.add(
            Change::remove(name, Topic::CREDENTIALS, "remove their private credentials, in every version"),
            move |_| store.purge(name),
        );
        return Ok(());
    }
    let backups: Edits = bundle
        .into_keys()
        .filter(|entry| entry.starts_with(&sync::backup_prefix(&context.host_name)))
        .map(|entry| (entry, None))
        .collect();
    if !backups.is_empty() {
        work.procedure
            .add(Change::remove(name, Topic::CREDENTIALS, "remove this host's backups of their logins"), move |_| {
                store.write(&owner, &backups)
            });
    }
    Ok(())
}
