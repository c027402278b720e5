use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::ledger::Ledger;
use crate::model::{Gid, Observed, Problem, Uid, UserName};
use crate::roster::User;
use crate::sys::passwd::{self, Database, Passwd};
use crate::sys::{files, process};

const ORDINARY_IDS: std::ops::RangeInclusive<u32> = 1000..=60000;

#[derive(Debug)]
pub struct Observation<'a> {
    pub(super) database: &'a Database,
    /// The roster's names that /etc/passwd lacks.
    pub(super) strangers: BTreeMap<UserName, Stranger>,
    /// Numbers that nobody has or had, as a UID or a GID: enough for every stranger.
    pub(super) free_ids: Vec<u32>,
    pub(super) highest_id: u32,
    pub(super) missing_shells: BTreeSet<String>,
}

#[derive(Debug)]
pub(super) struct Stranger {
    pub elsewhere: Observed<Passwd>,
    /// Some name service has a group of this name.
    pub names_a_group: bool,
    pub home: PathBuf,
    /// The owner of a folder that is already there, as after a restore of /home.
    pub home_owner: Observed<(Uid, Gid)>,
}

pub fn observe<'a>(users: &BTreeMap<&UserName, &User>, database: &'a Database, ledger: &Ledger) -> Observation<'a> {
    let shells: BTreeSet<&str> = users.values().filter_map(|user| Some(user.shell.as_ref()?.0.as_str())).collect();
    let missing_shells = shells.into_iter().filter(|shell| !process::is_installed(shell)).map(str::to_owned).collect();
    let present = || database.users.values().map(|entry| entry.uid.0).chain(database.groups.values().map(|gid| gid.0));
    let highest_id = present().filter(|id| ORDINARY_IDS.contains(id)).fold(ledger.retired.highest_id, u32::max);
    let mut observation =
        Observation { database, strangers: BTreeMap::new(), free_ids: Vec::new(), highest_id, missing_shells };

    let strangers: Vec<&UserName> =
        users.keys().copied().filter(|name| !database.users.contains_key(&***name)).collect();
    if strangers.is_empty() {
        return observation;
    }
    let homes = PathBuf::from(
        setting("/etc/default/useradd", "HOME").filter(|path| path.starts_with('/')).unwrap_or("/home".into()),
    );
    observation.strangers = strangers.into_iter().map(|name| (name.clone(), stranger(name, &homes))).collect();

    let mut used: BTreeSet<u32> = present().collect();
    used.extend(ledger.accounts.values().flat_map(|record| [record.uid.0, record.gid.0]));
    used.extend(ledger.retired.uids.keys().map(|uid| uid.0).chain(ledger.retired.gids.keys().map(|gid| gid.0)));
    // A folder that outlived its account still belongs to its number.
    let leftovers = fs::read_dir(&homes).into_iter().flatten().filter_map(|entry| entry.ok()?.metadata().ok());
    used.extend(leftovers.flat_map(|found| [found.uid(), found.gid()]));
    let bound = |key, default| setting("/etc/login.defs", key).and_then(|text| text.parse().ok()).unwrap_or(default);
    let (first, last) = (bound("UID_MIN", *ORDINARY_IDS.start()), bound("UID_MAX", *ORDINARY_IDS.end()));
    let in_range =
        used.iter().copied().chain([highest_id]).filter(|id| (first..=last).contains(id) && !Uid(*id).is_system());
    let next = in_range.max().map_or(first, |highest| highest.saturating_add(1));
    used.extend(users.values().filter_map(|user| user.uid).map(|uid| uid.0));
    // Gaps come last, since a gap may be an account that was deleted before the first run.
    let candidates = (next..=last).chain(first..next).filter(|id| !Uid(*id).is_system() && !used.contains(id));
    let local =
        observation.strangers.values().filter(|stranger| matches!(stranger.elsewhere, Observed::Absent)).count();
    observation.free_ids = candidates.filter(|id| !passwd::is_known_id(*id)).take(2 * local).collect();
    observation
}

fn stranger(name: &UserName, homes: &Path) -> Stranger {
    let home = homes.join(&**name);
    let in_the_way = |cause: String| Observed::Unknown(Problem::new(cause, "move it away, then run again"));
    let home_owner = match home.symlink_metadata() {
        Ok(found) if found.is_dir() => Observed::Present((Uid(found.uid()), Gid(found.gid()))),
        Ok(_) => in_the_way(format!("{} exists and is not a folder", home.display())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Observed::Absent,
        Err(error) => in_the_way(format!("cannot inspect {}: {error}", home.display())),
    };
    Stranger { elsewhere: passwd::resolve(name), names_a_group: passwd::is_known_group(name), home, home_owner }
}

/// The last `KEY value` or `KEY=value` in one of shadow's files.
fn setting(path: &str, key: &str) -> Option<String> {
    let Observed::Present(found) = files::observe(path) else { return None };
    let text = found.text();
    let mut pairs = text.lines().filter_map(|line| line.trim().split_once([' ', '\t', '=']));
    pairs.rfind(|(name, _)| *name == key).map(|(_, value)| value.trim().trim_matches('"').to_owned())
}
