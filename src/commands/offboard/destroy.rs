//! Stage 3: the account and its home go, once an archive of them has been read back and compared.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Context as _;

use crate::engine::{self, Context, Excess, Goal, Holder, Occasion, Scope};
use crate::gated::{Permit, Procedure};
use crate::host::accounts::login::Shadow;
use crate::host::accounts::subordinates::Table;
use crate::host::archive::{self, Inventory, Manifest, Owner, Sources, own_volume};
use crate::host::{accounts, ports};
use crate::ledger::{self, Origin, RelocationStage, holds};
use crate::model::{Account, Change, Problem, Remedy, ServiceName, Topic, Uid, listed};
use crate::report::Progress;
use crate::sys::{files, mounts, trust};

/// What the archive holds: known from writing it, or read from it again.
struct CheckedCopy {
    path: PathBuf,
    inventory: OnceCell<Inventory>,
}

impl CheckedCopy {
    fn delete(&self, tree: &Path, archived_as: &Path, owner: Uid, permit: &Permit) -> Result<(), Problem> {
        match self.inventory.get() {
            Some(inventory) => inventory.delete(tree, archived_as, owner, permit),
            None => archive::read_inventory(&self.path)?.delete(tree, archived_as, owner, permit),
        }
    }
}

/// For someone who is moving to a pod, it ends only the account: their credentials and their name stay theirs.
pub fn plan<'a>(scope: Scope<'a>, holder: &'a Holder) -> Result<Excess<'a>, Problem> {
    let (context, name, account) = (scope.context, holder.name(), &holder.account);
    if holder.record.origin == Origin::External {
        let cause = "the account is external, and its home may serve other hosts";
        return Err(Problem::new(cause, "remove both through the directory"));
    }
    let is_archived = holder.record.offboarding.as_ref().is_some_and(|progress| progress.archive.is_some());
    let is_vacated = is_archived && own_volume::vacated(&account.home).is_some();
    let home = if is_vacated { None } else { check_home(context, account)? };
    let mut excess = Excess::default();
    if home.is_none() && !is_archived {
        let cause = format!("the home {} is missing, so the archive will not hold it", account.home.display());
        excess.procedure.warn(name, Topic::ACCOUNT, Problem::new(cause, "if it lies elsewhere, keep it by hand"));
    }
    take_all(scope, holder, Occasion::Archive, &mut excess)?;
    let (mail, env_files) = (mail_of(holder), env_files_of(context, holder));
    let trees: Vec<PathBuf> = home.iter().chain(&mail).chain(&env_files).cloned().collect();
    let copy = plan_archive(context, holder, home.as_deref(), trees, &mut excess.procedure)?;
    excess.remains.push(format!("the archive {}, which `restore` brings back", copy.path.display()));
    excess
        .remains
        .push(format!("any file outside the home that UID {} owns; that number is never given out again", account.uid));
    let is_moving = holder.person.moving().is_some();
    if !is_moving {
        take_all(scope, holder, Occasion::Destroy, &mut excess)?;
    }

    let doomed = archive::doomed_path(&account.home);
    if let Some(point) = own_volume::mount_point(&account.home) {
        excess.remains.push(format!("the emptied file system at {}", point.display()));
    }
    if home.is_some() || doomed.exists() || is_vacated {
        let (change, copy) =
            (Change::remove(name, Topic::ACCOUNT, format!("delete {}", account.home.display())), Rc::clone(&copy));
        excess.procedure.add_removal(change, move |_, permit| {
            archive::clear_leftover(account, &copy.path, permit)?;
            let Some(home) = home else { return Ok(()) };
            refuse_mounts(&home)?;
            if own_volume::mount_point(&home).is_some() {
                own_volume::vacate(&home)?;
                return copy.delete(&home, &home, account.uid, permit);
            }
            files::rename(&home, &doomed)?;
            copy.delete(&doomed, &home, account.uid, permit)
        });
    }
    let change = Change::remove(name, Topic::ACCOUNT, "delete the account, its mail, its jobs and its port files");
    excess.procedure.add_removal(change, move |ledger, permit| {
        mail.iter().try_for_each(|mail| copy.delete(mail, mail, account.uid, permit))?;
        accounts::delete(name, account.gid, permit)?;
        env_files.iter().try_for_each(|file| files::remove(file))?;
        files::remove_tree(&holder.presence().shelf)?;
        if is_moving {
            ledger.person_mut(name).arrive_in_pod(name);
        } else {
            holds::remove(name, &holder.person)?;
            ledger.retire(name);
        }
        Ok(())
    });
    Ok(excess)
}

/// Adds the steps of each subject whose turn it is.
pub fn take_all<'a>(
    scope: Scope<'a>,
    holder: &'a Holder,
    occasion: Occasion,
    excess: &mut Excess<'a>,
) -> Result<(), Problem> {
    engine::each_for(scope, occasion, holder.runtime())
        .try_for_each(|(_, subject)| subject.excess(holder, Goal::Destroyed, excess))
}

fn mail_of(holder: &Holder) -> Vec<PathBuf> {
    let is_theirs = |found: std::fs::Metadata| found.is_file() && found.uid() == holder.account.uid.0;
    let boxes = holder.person.names(holder.name()).map(|name| Path::new("/var/mail").join(&**name));
    boxes.filter(|mail| mail.symlink_metadata().is_ok_and(is_theirs)).collect()
}

fn env_files_of(context: &Context, holder: &Holder) -> Vec<PathBuf> {
    let mut services = context.roster.all_services().into_keys().collect::<BTreeSet<_>>();
    services.extend(context.ledger.services().into_iter().cloned());
    let names = holder
        .person
        .names(holder.name())
        .filter(|name| *name == holder.name() || context.ledger.account(name).is_none());
    let files =
        names.flat_map(|name| services.iter().map(move |service| PathBuf::from(ports::env_path(service, name))));
    files.filter(|file| file.symlink_metadata().is_ok()).collect()
}

fn plan_archive<'a>(
    context: &Context,
    holder: &'a Holder,
    home: Option<&Path>,
    trees: Vec<PathBuf>,
    procedure: &mut Procedure<'a>,
) -> Result<Rc<CheckedCopy>, Problem> {
    let (name, folder) = (holder.name(), &context.roster.offboard.archive_dir);
    let progress = holder.record.offboarding.clone().unwrap_or_default();
    let path = progress
        .archive
        .clone()
        .unwrap_or_else(|| free_name(folder, &format!("{name}-{}", progress.stamp()), holder.account.uid));
    let copy = Rc::new(CheckedCopy { path, inventory: OnceCell::new() });
    // The home is whole or gone, never half deleted. While it is whole, it is archived afresh.
    let is_whole = home.is_some() && context.database.users.contains_key(&**name);
    if progress.archive.is_some() && !is_whole {
        if !copy.path.is_file() {
            let cause = format!("the archive {} is gone", copy.path.display());
            return Err(Problem::new(cause, "put it back, then run the stage again"));
        }
        return Ok(copy);
    }
    check_folder(context, folder, home)?;
    let (manifest, written) = (manifest(context, holder, home)?, Rc::clone(&copy));
    let change = Change::add(name, Topic::ACCOUNT, format!("archive to {}, and compare", copy.path.display()));
    procedure.add_removal(change, move |ledger, permit| {
        // What an earlier attempt left must be judged by that attempt's archive.
        if written.path.exists() {
            archive::clear_leftover(&holder.account, &written.path, permit)?;
        }
        let _ = written.inventory.set(write_archive(&written.path, &manifest, &holder.presence().shelf, trees)?);
        if let Some(progress) = ledger.offboarding_mut(name) {
            progress.archive = Some(written.path.clone());
        }
        if let Some(relocation) = ledger.person_mut(name).moving_mut() {
            (relocation.stage, relocation.account_archive) = (RelocationStage::Copied, Some(written.path.clone()));
        }
        ledger.save()
    });
    Ok(copy)
}

/// Another account's archive is never replaced, even one of the same name that was cut in the same second.
fn free_name(folder: &Path, stem: &str, uid: Uid) -> PathBuf {
    let path = folder.join(format!("{stem}.tar.zst"));
    let is_usable = !path.exists() || archive::read_manifest(&path).is_ok_and(|found| found.account.uid == uid);
    if is_usable { path } else { folder.join(format!("{stem}-{uid}.tar.zst")) }
}

/// The home's real path, if there is one. Refuses any whose deletion could take something else along.
fn check_home(context: &Context, account: &Account) -> Result<Option<PathBuf>, Problem> {
    let home = &account.home;
    context.check_mounted(home)?;
    let refuse = |why: &str| {
        let remedy = format!(
            "nothing was deleted; give {0} a folder of their own with `usermod --home`, then run the stage again",
            account.name
        );
        Err(Problem::new(format!("the home {} {why}", home.display()), remedy))
    };
    let found = match home.components().collect::<PathBuf>().symlink_metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        found => found
            .with_context(|| format!("cannot inspect {}", home.display()))
            .remedy("mend that, then run the stage again")?,
    };
    if !found.is_dir() {
        return refuse("is a link, or no folder");
    }
    let real =
        home.canonicalize().with_context(|| format!("cannot resolve {}", home.display())).remedy(files::READ_REMEDY)?;
    let Some(parent) = real.parent().filter(|parent| parent.parent().is_some()) else {
        return refuse("is the root, or a folder directly under it");
    };
    let others = context.database.users.iter().filter(|(name, _)| ***name != *account.name);
    let sharers = listed(
        others
            .filter(|(_, entry)| entry.home.canonicalize().is_ok_and(|other| other.starts_with(&real)))
            .map(|(name, _)| name),
    );
    if !sharers.is_empty() {
        return refuse(&format!("is shared with {sharers}"));
    }
    if found.uid() != account.uid.0 {
        return refuse(&format!("belongs to UID {}", found.uid()));
    }
    if trust::check(home.parent().unwrap_or(parent), &context.database).is_err() {
        return refuse("lies in a folder that another user can alter");
    }
    if real.read_dir().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        let remedy = "nothing was deleted; on NFS, export it to this host with `no_root_squash` for this stage";
        return Err(Problem::new(format!("root may not read {}, and so cannot archive it", home.display()), remedy));
    }
    // A bind mount gives one folder two paths.
    let is_same = |other: &Path| other.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (found.dev(), found.ino()));
    let mut others = context.database.users.iter().filter(|(name, _)| ***name != *account.name);
    if let Some((name, _)) = others.find(|(_, entry)| is_same(&entry.home)) {
        return refuse(&format!("is shared with {name}"));
    }
    refuse_mounts(&real).map(|()| Some(real))
}

fn refuse_mounts(home: &Path) -> Result<(), Problem> {
    let points = mounts::points().remedy("mount /proc, then run again")?;
    match points.iter().find(|point| point.starts_with(home) && *point != home) {
        Some(point) => Err(Problem::new(
            format!("something is mounted at {}", point.display()),
            "nothing was deleted; unmount it, then run the stage again",
        )),
        None => Ok(()),
    }
}

pub fn check_folder(context: &Context, folder: &Path, home: Option<&Path>) -> Result<(), Problem> {
    context.check_mounted(folder)?;
    let existing = folder.ancestors().find_map(|above| above.canonicalize().ok()).unwrap_or_default();
    if home.is_some_and(|home| existing.starts_with(home)) {
        return Err(Problem::new(
            "the archive would lie in the home that it is to outlive",
            "change `offboard.archive_dir`",
        ));
    }
    trust::check(&existing, &context.database)
}

fn manifest(context: &Context, holder: &Holder, home: Option<&Path>) -> Result<Manifest, Problem> {
    let (name, ports) = (holder.name(), holder.person.ports().clone());
    let entry = context.database.users.get(&**name);
    let login = holder.person.identity().map(|identity| identity.login.local_part());
    let ranges = Table::read()?.of(name).unwrap_or(&holder.record.subordinates).clone();
    let env_file = |service: &ServiceName| {
        let mut texts = holder.person.names(name).map(|name| std::fs::read_to_string(ports::env_path(service, name)));
        Some((service.clone(), texts.find_map(Result::ok)?))
    };
    Ok(Manifest {
        account: holder.account.clone(),
        real_home: home.map(Path::to_owned),
        comment: entry.map(|entry| entry.comment.as_str()).or(login).unwrap_or_default().to_owned(),
        shell: entry.map_or_else(|| accounts::DEFAULT_SHELL.into(), |entry| entry.shell.clone()),
        shadow: entry.map(|_| Shadow::read(name)).transpose()?,
        groups: context.database.listed_groups(name).to_vec(),
        primary_group: context.database.group_name(holder.account.gid).map(str::to_owned),
        subuids: ranges.uids,
        subgids: ranges.gids,
        env_files: ports.keys().filter_map(env_file).collect(),
        ports,
        fingerprint: None,
        owner: Owner::Person(Box::new(holder.person.clone())),
    })
}

fn write_archive(path: &Path, manifest: &Manifest, shelf: &Path, trees: Vec<PathBuf>) -> Result<Inventory, Problem> {
    let name = &manifest.account.name;
    let is_theirs =
        |uid: Uid| uid == manifest.account.uid || manifest.subuids.iter().any(|range| range.contains(&uid.0));
    let sources = Sources::survey(shelf, trees, is_theirs);
    for link in &sources.left_out {
        tracing::warn!("{:?} is a hard link to someone else's file, and is not archived", link.display().to_string());
    }
    ledger::make_private(path.parent().unwrap_or(path))?;
    let progress = Progress::new();
    let bar = progress.counter(format!("{name}: archiving and comparing"));
    archive::write(path, manifest, &sources, |done, total| bar.set(done, total))
}
