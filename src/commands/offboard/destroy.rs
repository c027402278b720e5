//! Stage 3: the account and its home go, once an archive of them has been read back and compared.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Context as _;

use super::gate::Leaver;
use super::{Work, cut, progress};
use crate::engine::Context;
use crate::host::accounts;
use crate::host::accounts::login::Shadow;
use crate::host::archive::{self, Inventory, Manifest, Sources};
use crate::host::ports;
use crate::ledger::{self, Origin};
use crate::model::{Account, Change, Problem, Remedy, Topic, Uid, listed};
use crate::report::Progress;
use crate::services::Clients;
use crate::sys::{files, mounts, passwd, trust};

pub fn plan<'a>(context: &'a Context, clients: &'a Clients<'_>, leaver: &'a Leaver<'_>) -> Result<Work<'a>, Problem> {
    let (name, account, mut work) = (leaver.name, leaver.account(), Work::default());
    if leaver.record.origin == Origin::External {
        return Err(Problem::new(
            "the account is external, and its home may serve other hosts",
            "remove both through the directory",
        ));
    }
    let home = check_home(context, &account)?;
    let mail = Some(Path::new("/var/mail").join(&**name))
        .filter(|mail| mail.symlink_metadata().is_ok_and(|found| found.is_file() && found.uid() == account.uid.0));
    cut::keep_locked(leaver, &mut work.procedure);
    cut::end_presence(leaver, &mut work.procedure);

    let stamp = [leaver.progress.cut, leaver.progress.restored]
        .into_iter()
        .flatten()
        .map(ledger::stamp)
        .collect::<Vec<_>>()
        .join("-");
    let folder = &context.roster.offboard.archive_dir;
    let path = leaver.progress.archive.clone().unwrap_or_else(|| folder.join(format!("{name}-{stamp}.tar.zst")));
    work.remains.push(format!("the archive {}, which `restore` brings back", path.display()));
    work.remains
        .push(format!("any file outside the home that UID {} owns; that number is never given out again", account.uid));
    let env_files: Vec<PathBuf> =
        context.ledger.ports.keys().map(|service| ports::env_path(service, name).into()).collect();
    let inventory = Rc::new(OnceCell::new());
    // The home is whole or gone, never half deleted. While it is whole, it is archived afresh.
    if leaver.progress.archive.is_none() || home.is_some() && leaver.entry.is_some() {
        check_folder(context, folder, home.as_deref())?;
        let present = env_files.iter().filter(|file| file.symlink_metadata().is_ok());
        let (manifest, trees) =
            (manifest(context, leaver)?, home.iter().chain(&mail).chain(present).cloned().collect());
        let (path, inventory) = (path.clone(), Rc::clone(&inventory));
        work.procedure.add(
            Change::add(name, Topic::ACCOUNT, format!("archive to {}, and compare", path.display())),
            move |ledger| {
                let _ = inventory.set(write_archive(&path, &manifest, trees)?);
                if let Some(progress) = progress(ledger, name) {
                    progress.archive = Some(path);
                }
                ledger.save()
            },
        );
    } else if !path.is_file() {
        return Err(Problem::new(
            format!("the archive {} is gone", path.display()),
            "put it back, then run the stage again",
        ));
    }

    super::credentials::purge(context, clients, leaver, &mut work)?;
    let doomed = archive::doomed_path(&account.home);
    if home.is_some() || doomed.exists() {
        let account = account.clone();
        work.procedure.add(
            Change::remove(name, Topic::ACCOUNT, format!("delete {}", account.home.display())),
            move |_| {
                archive::clear_leftover(&account, &path)?;
                let Some(home) = home else { return Ok(()) };
                refuse_mounts(&home)?;
                files::rename(&home, &doomed)?;
                match inventory.get() {
                    Some(inventory) => inventory.delete(&doomed, &home, account.uid),
                    None => archive::clear_leftover(&account, &path),
                }
            },
        );
    }
    work.procedure.add(
        Change::remove(name, Topic::ACCOUNT, "delete the account, its mail, its jobs and its port files"),
        move |ledger| {
            accounts::delete(name, account.gid)?;
            mail.into_iter().chain(env_files).try_for_each(|file: PathBuf| files::remove(&file))?;
            files::remove_tree(&accounts::shelf(name))?;
            ledger.retire(name);
            Ok(())
        },
    );
    Ok(work)
}

/// The home's real path, if there is one. Refuses any whose deletion could take something else along.
fn check_home(context: &Context, account: &Account) -> Result<Option<PathBuf>, Problem> {
    let home = &account.home;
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
    refuse_mounts(&real).map(|()| Some(real))
}

fn refuse_mounts(home: &Path) -> Result<(), Problem> {
    let points = mounts::points().remedy("mount /proc, then run again")?;
    match points.iter().find(|point| point.starts_with(home)) {
        Some(point) => Err(Problem::new(
            format!("something is mounted at {}", point.display()),
            "nothing was deleted; unmount it, then run the stage again",
        )),
        None => Ok(()),
    }
}

fn check_folder(context: &Context, folder: &Path, home: Option<&Path>) -> Result<(), Problem> {
    let existing = folder.ancestors().find_map(|above| above.canonicalize().ok()).unwrap_or_default();
    if home.is_some_and(|home| existing.starts_with(home)) {
        return Err(Problem::new(
            "the archive would lie in the home that it is to outlive",
            "change `offboard.archive_dir`",
        ));
    }
    trust::check(&existing, &context.database)
}

fn manifest(context: &Context, leaver: &Leaver<'_>) -> Result<Manifest, Problem> {
    let name = leaver.name;
    let ranges = |path| {
        Ok(passwd::subordinates(path)?
            .into_iter()
            .filter(|(owner, _)| **owner == **name)
            .map(|(_, range)| range)
            .collect())
    };
    let ports: std::collections::BTreeMap<_, _> =
        context.ledger.ports.iter().filter_map(|(service, ports)| Some((service.clone(), *ports.get(name)?))).collect();
    let env_file = |service: &crate::model::ServiceName| {
        Some((service.clone(), std::fs::read_to_string(ports::env_path(service, name)).ok()?))
    };
    Ok(Manifest {
        account: leaver.account(),
        comment: leaver.entry.map(|entry| entry.comment.clone()).unwrap_or_default(),
        shell: leaver.entry.map_or_else(|| accounts::DEFAULT_SHELL.into(), |entry| entry.shell.clone()),
        shadow: leaver.entry.map(|_| Shadow::read(name)).transpose()?,
        groups: context.database.listed_groups(name).to_vec(),
        subuids: ranges("/etc/subuid")?,
        subgids: ranges("/etc/subgid")?,
        env_files: ports.keys().filter_map(env_file).collect(),
        ports,
        record: leaver.record.clone(),
    })
}

fn write_archive(path: &Path, manifest: &Manifest, trees: Vec<PathBuf>) -> Result<Inventory, Problem> {
    let (name, shelf) = (&manifest.account.name, accounts::shelf(&manifest.account.name));
    let is_theirs =
        |uid: Uid| uid == manifest.account.uid || manifest.subuids.iter().any(|range| range.contains(&uid.0));
    let sources = Sources::survey(&shelf, trees, is_theirs);
    for link in &sources.left_out {
        tracing::warn!("{:?} is a hard link to someone else's file, and is not archived", link.display().to_string());
    }
    ledger::make_private(path.parent().unwrap_or(path))?;
    let progress = Progress::new();
    let bar = progress.counter(format!("{name}: archiving and comparing"));
    archive::write(path, manifest, &sources, |done, total| bar.set(done, total))
}
