//! `restore`: undoes `destroy`. The account comes back as `revoke` left it, locked until the roster lists it again.

mod pod;
mod progress;

use std::path::{Path, PathBuf};

use self::progress::{finish, in_the_way, take_back};
use super::{Invocation, Outcome, refusal};
use crate::engine::{Context, Scope};
use crate::gated::{Permit, Procedure};
use crate::host::accounts;
use crate::host::archive::{self, Manifest, own_volume, relative};
use crate::host::ports;
use crate::host::presence::Presence;
use crate::ledger::{Ledger, Person};
use crate::model::{Change, Problem, Remedy, ServiceName, Topic, UserName, listed};
use crate::sys::dir::{Attributes, Dir};
use crate::sys::{files, trust};

pub fn run(invocation: &Invocation, name: &UserName, archive: &Path) -> Outcome {
    let (_lock, context) = invocation.begin()?;
    let archive = std::path::absolute(archive).unwrap_or_else(|_| archive.to_owned());
    // An archive says which groups the account is in, so it is obeyed like a roster.
    let manifest = trust::check(&archive, &context.database).and_then(|()| archive::read_manifest(&archive));
    let (manifest, clients) = (manifest.map_err(refusal(Topic::ACCOUNT))?, context.clients());
    let is_of_pod = manifest.fingerprint.is_some();
    let procedure = if manifest.account.name != *name {
        let cause = format!("this is the archive of {}, not of {name}", manifest.account.name);
        Err(Problem::new(cause, "name the right archive"))
    } else if is_of_pod {
        pod::plan(Scope { context: &context, clients: &clients }, &archive, &manifest)
    } else {
        check(&context, name, &manifest).map(|()| plan(&context, &archive, &manifest))
    };
    let procedure = procedure.map_err(refusal(Topic::ACCOUNT))?;
    clients.begin_writing();
    let report =
        if invocation.dry_run { procedure.describe() } else { procedure.until_failure(&mut context.ledger.clone()) };
    let barrier = if is_of_pod { "the cut that keeps their pod from starting" } else { "the lock on the account" };
    let remains = format!("{barrier}: put their entry back in the roster, and `apply` lifts it");
    Ok(invocation.conclude(name, "restore", report, vec![remains]))
}

fn check(context: &Context, name: &UserName, manifest: &Manifest) -> Result<(), Problem> {
    let account = &manifest.account;
    context.check_mounted(&account.home)?;
    let (ledger, archived) = (&context.ledger, manifest.person());
    let volume = archived.account().and_then(|record| Some(&record.volume.as_ref()?.point));
    let is_bare = |point: &PathBuf| point.exists() && own_volume::mount_point(point).is_none();
    if volume == manifest.real_home.as_ref() && volume.is_some_and(is_bare) && ledger.account(name).is_none() {
        let cause = format!("{} was a file system of its own, which is not mounted", account.home.display());
        return Err(Problem::new(cause, "mount it, then run again; or remove the folder, for a plain home"));
    }
    let record = ledger.account(name);
    // A `destroy` or a `restore` that was cut short.
    let is_under_way = record.is_some_and(|record| {
        record.uid == account.uid && record.offboarding.as_ref().is_some_and(|progress| progress.archive.is_some())
    });
    let is_another = |other: &UserName, person: &Person| match person.identity().zip(archived.identity()) {
        Some((known, own)) => {
            !person.logins().any(|login| *login == own.login) && !own.is(known.claim().for_new_account())
        }
        None => other != name,
    };
    let mut holders = ledger.everyone().filter(|(_, person)| person.uids().any(|uid| uid == account.uid));
    let holder =
        holders.find(|(other, person)| is_another(other, person) || *other != name && person.account().is_some());
    let holder = holder.map(|(other, _)| other.to_string());
    let holder =
        holder.or_else(|| context.database.names_of(account.uid).iter().find(|other| ***other != **name).cloned());
    let group = context
        .database
        .group_name(account.gid)
        .filter(|group| Some(*group) != manifest.primary_group.as_deref())
        .filter(|group| ![&**name, "users"].contains(group) && !crate::model::Uid(account.gid.0).is_system());
    let obstacle = match (holder, group) {
        (Some(holder), _) => format!("UID {} is or was that of {holder}", account.uid),
        (_, Some(group)) if !context.database.holders_of(account.gid).is_empty() && account.gid.0 == account.uid.0 => {
            format!("GID {} is now that of {group}", account.gid)
        }
        _ if ledger.people.get(name).is_some_and(|person| person.pod.is_some() || person.moving().is_some()) => {
            format!("{name} has a pod, or is moving to one")
        }
        _ if is_under_way => return Ok(()),
        _ if context.database.users.contains_key(&**name) => format!("an account named {name} exists"),
        _ if record.is_some_and(|record| record.uid != account.uid) => {
            format!("another account named {name} has not been offboarded yet")
        }
        _ if account.home.symlink_metadata().is_ok() && !is_empty_volume(&account.home) => {
            format!("{} exists", account.home.display())
        }
        _ if account.uid.is_system() || !account.home.is_absolute() => {
            "the archive describes no person's account".to_owned()
        }
        _ => return Ok(()),
    };
    Err(in_the_way(obstacle))
}

fn is_empty_volume(home: &Path) -> bool {
    own_volume::vacated(home).is_some_and(|real| Dir::open(&real).and_then(|home| home.is_empty()).unwrap_or(false))
}

fn plan<'a>(context: &'a Context, path: &'a Path, manifest: &'a Manifest) -> Procedure<'a> {
    let (account, mut procedure) = (&manifest.account, Procedure::default());
    let name = &account.name;
    let add = |summary: String| Change::add(name, Topic::ACCOUNT, summary);
    procedure.add_removal(add(format!("unpack {}", account.home.display())), move |ledger, permit| {
        take_back(path, manifest, ledger)?;
        unpack(path, manifest, ledger, permit)
    });
    let (groups, gone): (Vec<&String>, Vec<&String>) =
        manifest.groups.iter().partition(|group| context.database.groups.contains_key(*group));
    if !gone.is_empty() {
        procedure.warn(
            name,
            Topic::ACCOUNT,
            Problem::new(
                format!("these groups of theirs are gone: {}", listed(gone)),
                "`apply` makes those of the tier",
            ),
        );
    }
    procedure.add_removal(
        add(format!("create with UID {}, locked and expired", account.uid)),
        move |ledger, permit| {
            accounts::recreate(
                account,
                (&manifest.shell, &manifest.comment),
                manifest.shadow.as_ref(),
                &groups,
                ledger,
                permit,
            )?;
            finish(name, ledger)
        },
    );
    procedure
}

/// Unpacks beside the home, and moves that into place last, so that it is whole or absent.
fn unpack(path: &Path, manifest: &Manifest, ledger: &Ledger, permit: &Permit) -> Result<(), Problem> {
    let home = &manifest.account.home;
    let (staging, volume) = (archive::staging_path(home), own_volume::vacated(home));
    archive::clear_leftover(&manifest.account, path, permit)?;
    if volume.is_none() && home.symlink_metadata().is_ok() {
        return Ok(());
    }
    let parent = home.parent().unwrap_or(home);
    files::make_folders(parent, 0o755).remedy(files::WRITE_REMEDY)?;
    let placed = archive::unpack(path, None, &staging).and_then(|()| {
        let real = parent.canonicalize().unwrap_or_default().join(home.file_name().unwrap_or_default());
        let places = manifest.real_home.iter().chain([&real, home]);
        let unpacked = places.map(|home| staging.join(relative(home))).find(|unpacked| unpacked.is_dir());
        put_back_belongings(manifest, ledger, &staging)?;
        match (unpacked, volume) {
            (None, _) => {
                tracing::warn!(
                    "the archive has no {}, so the home is new; `tar --zstd --list` shows what it has",
                    home.display()
                );
                Ok(())
            }
            (Some(unpacked), None) => files::rename(&unpacked, home),
            (Some(unpacked), Some(volume)) => own_volume::move_in(&unpacked, &volume, &staging),
        }
    });
    files::remove_tree(&staging).and(placed)
}

/// All but the home, from where the archive has been unpacked.
pub fn put_back_belongings(manifest: &Manifest, ledger: &Ledger, staging: &Path) -> Result<(), Problem> {
    let name = &manifest.account.name;
    put_back_jobs(
        staging,
        &Presence::of(&manifest.account, &ledger.people.get(name).cloned().unwrap_or_default()).shelf,
    )?;
    let mut services = manifest.ports.keys().filter(|service| ledger.port(service, name).is_some());
    services.try_for_each(|service| put_back_env_file(manifest, service, staging))
}

/// Their mail goes back at once. What would run as them waits on the shelf until they return.
fn put_back_jobs(staging: &Path, shelf: &Path) -> Result<(), Problem> {
    let places = [
        ("var/mail", Path::new("/")),
        ("var/spool/cron", shelf),
        ("var/lib/systemd/linger", shelf),
        ("etc/systemd", shelf),
    ];
    for (folder, root) in places {
        for entry in files::tree(&staging.join(folder)).filter(|entry| !entry.file_type().is_dir()) {
            let to = root.join(entry.path().strip_prefix(staging).unwrap_or(entry.path()));
            match entry.path().read_link() {
                Ok(target) => files::link(&to, &target)?,
                Err(_) => files::move_file(entry.path(), &to)?,
            }
        }
    }
    Ok(())
}

fn put_back_env_file(manifest: &Manifest, service: &ServiceName, staging: &Path) -> Result<(), Problem> {
    let path = PathBuf::from(ports::env_path(service, &manifest.account.name));
    let member = staging.join(relative(&path));
    if member.symlink_metadata().is_ok_and(|found| found.is_file()) {
        return files::move_file(&member, &path);
    }
    // An archive without the member does not know the mode, and any line beside the port may be a secret.
    let Some(text) = manifest.env_files.get(service) else { return Ok(()) };
    let attributes = if text.lines().count() > 1 { Attributes::PRIVATE } else { Attributes::PUBLIC };
    files::write(&path, text.as_bytes(), attributes)
}
