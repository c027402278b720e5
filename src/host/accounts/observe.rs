//! What it takes to plan accounts: the names that /etc/passwd lacks, and the numbers that are free for them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context;

use super::settings::Settings;
use super::subordinates::{Allotter, Table};
use crate::ledger::Ledger;
use crate::model::{Gid, Observed, Problem, Remedy, Uid, UserName};
use crate::roster::User;
use crate::sys::dir::Dir;
use crate::sys::passwd::{self, Database, Passwd};
use crate::sys::{files, process};

const ORDINARY_IDS: RangeInclusive<u32> = 1000..=60000;

pub struct Observation {
    /// The roster's names that /etc/passwd lacks.
    pub(super) strangers: BTreeMap<UserName, Result<Stranger, Problem>>,
    pub(super) free: Option<FreeNumbers>,
    pub(super) subordinates: Result<Table, Problem>,
    pub(super) highest_id: u32,
    pub(super) missing_shells: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub(super) struct Stranger {
    pub elsewhere: Observed<Passwd>,
    /// Some name service has a group of this name.
    pub names_a_group: bool,
    pub home: PathBuf,
    /// The owner of a folder that is already there, as after a restore of /home.
    pub home_owner: Observed<(Uid, Gid)>,
    /// An empty folder waits for the account. If it is root's, it has no `home_owner`.
    pub has_empty_folder: bool,
}

/// Numbers that nobody has or had: enough for every stranger.
pub(super) struct FreeNumbers {
    /// Each is free as a UID and as a GID.
    pub ids: std::vec::IntoIter<u32>,
    pub subordinates: Allotter,
    /// `useradd` gives subordinate IDs only to a UID in here.
    pub ordinary: RangeInclusive<u32>,
}

fn ids_in(database: &Database) -> impl Iterator<Item = u32> {
    database.users.values().map(|entry| entry.uid.0).chain(database.groups.values().map(|gid| gid.0))
}

pub fn observe(users: &BTreeMap<&UserName, &User>, database: &Database, ledger: &Ledger) -> Observation {
    let shells: BTreeSet<&str> = users.values().filter_map(|user| Some(user.shell.as_ref()?.0.as_str())).collect();
    let mut observation = Observation {
        strangers: BTreeMap::new(),
        free: None,
        subordinates: Table::read(),
        highest_id: ids_in(database).filter(|id| ORDINARY_IDS.contains(id)).fold(ledger.highest_id, u32::max),
        missing_shells: shells.into_iter().filter(|shell| !process::is_installed(shell)).map(str::to_owned).collect(),
    };
    let names: Vec<&UserName> = users.keys().copied().filter(|name| !database.users.contains_key(&***name)).collect();
    if names.is_empty() {
        return observation;
    }
    let found = Settings::read().and_then(|settings| {
        let strangers: Vec<Stranger> = names.iter().map(|name| stranger(name, &settings.homes())).collect();
        let mut used = used_ids(database, ledger, &settings.homes())?;
        let next = next_id(&used, observation.highest_id, &settings.uids());
        used.extend(users.values().filter_map(|user| user.uid).map(|uid| uid.0));
        used.extend(strangers.iter().filter_map(|stranger| Some(stranger.elsewhere.known().ok()??.uid.0)));
        let table = observation.subordinates.as_ref().map_err(Clone::clone)?;
        let (first, last) = settings.uids().into_inner();
        // Gaps come last, since a gap may be an account that was deleted before the first run.
        let candidates = (next..=last).chain(first..next).filter(|id| !Uid(*id).is_system() && !used.contains(id));
        let is_subordinate = |id: u32| id > u16::MAX.into() && table.owner_of(Uid(id), &[]).is_some();
        let local = strangers.iter().filter(|stranger| matches!(stranger.elsewhere, Observed::Absent)).count();
        let ids: Vec<u32> =
            candidates.filter(|id| !is_subordinate(*id) && !passwd::is_known_id(*id)).take(2 * local).collect();
        let subordinates = Allotter::new(&settings, table, ledger, used.into_iter().chain(ids.iter().copied()));
        Ok((strangers, FreeNumbers { ids: ids.into_iter(), subordinates, ordinary: first..=last }))
    });
    let names = names.into_iter().cloned();
    match found {
        Ok((strangers, free)) => {
            observation.strangers = names.zip(strangers.into_iter().map(Ok)).collect();
            observation.free = Some(free);
        }
        Err(problem) => observation.strangers = names.map(|name| (name, Err(problem.clone()))).collect(),
    }
    observation
}

/// Every UID and GID that anyone has or had.
pub(super) fn used_ids(database: &Database, ledger: &Ledger, homes: &Path) -> Result<BTreeSet<u32>, Problem> {
    let mut used: BTreeSet<u32> = ids_in(database).collect();
    for (_, person) in ledger.everyone() {
        used.extend(person.uids().map(|uid| uid.0).chain(person.gids().map(|gid| gid.0)));
    }
    // A folder that outlived its account still belongs to its number.
    let mut add_folders = || {
        for entry in fs::read_dir(homes)? {
            match entry?.metadata() {
                Ok(found) => used.extend([found.uid(), found.gid()]),
                Err(error) => tracing::warn!("cannot inspect an entry of {}: {error}", homes.display()),
            }
        }
        io::Result::Ok(())
    };
    match add_folders() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        listed => listed.with_context(|| format!("cannot list {}", homes.display())).remedy(files::READ_REMEDY)?,
    }
    Ok(used)
}

fn next_id(used: &BTreeSet<u32>, highest_ever: u32, range: &RangeInclusive<u32>) -> u32 {
    let ordinary = used.iter().copied().chain([highest_ever]).filter(|id| range.contains(id) && !Uid(*id).is_system());
    ordinary.max().map_or(*range.start(), |highest| highest.saturating_add(1))
}

fn stranger(name: &UserName, homes: &Path) -> Stranger {
    let home = homes.join(&**name);
    let in_the_way = |cause: String| Observed::Unknown(Problem::new(cause, "move it away, then run again"));
    let is_empty = |found: &fs::Metadata| {
        let folder = Dir::open(&home).map(|folder| folder.or_read_as(Uid(found.uid()), Gid(found.gid())));
        found.is_dir() && folder.and_then(|folder| folder.is_empty()).unwrap_or(false)
    };
    let found = home.symlink_metadata();
    let has_empty_folder = found.as_ref().is_ok_and(is_empty);
    let home_owner = match found {
        Ok(found) if has_empty_folder && found.uid() == Uid::ROOT.0 => Observed::Absent,
        Ok(found) if found.is_dir() => Observed::Present((Uid(found.uid()), Gid(found.gid()))),
        Ok(_) => in_the_way(format!("{} exists and is not a folder", home.display())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Observed::Absent,
        Err(error) => in_the_way(format!("cannot inspect {}: {error}", home.display())),
    };
    let (elsewhere, names_a_group) = (passwd::resolve(name), passwd::is_known_group(name));
    Stranger { elsewhere, names_a_group, home, home_owner, has_empty_folder }
}
