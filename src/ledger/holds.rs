//! Each hold has a file of its own. A hold does not wait for the run in progress, whose next save would undo an
//! entry in the ledger; and that run looks here before each step.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::book::Ledger;
use super::person::Person;
use super::stored;
use crate::model::{Checked, Problem, Uid, UserName};
use crate::sys::files;

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Hold {
    pub name: UserName,
    /// All of them, so that the hold outlives a lost ledger.
    pub person: Person,
}

type Filed = (Key, Result<Hold, Problem>);

fn folder() -> PathBuf {
    stored::state_path("holds")
}

/// What a hold's file is named after.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    /// By number, which a rename leaves alone.
    Account(Uid),
    Pod(UserName),
}

impl Key {
    pub fn of(name: &UserName, uid: Uid) -> Self {
        if uid == Uid::POD { Self::Pod(name.clone()) } else { Self::Account(uid) }
    }

    fn of_file(file: &str) -> Option<Self> {
        let stem = file.strip_suffix(".json")?;
        match stem.strip_prefix("pod-") {
            Some(name) => UserName::parse(name).ok().map(Self::Pod),
            None => stem.parse().ok().map(|uid| Self::Account(Uid(uid))),
        }
    }

    fn path(&self) -> PathBuf {
        folder().join(match self {
            Self::Account(uid) => format!("{uid}.json"),
            Self::Pod(name) => format!("pod-{name}.json"),
        })
    }

    /// A hold that was placed during a move follows the person.
    pub fn holder(&self, ledger: &Ledger) -> Option<UserName> {
        let is_held = |name: &UserName, person: &Person| match (self, person.account()) {
            (Self::Account(uid), Some(record)) => record.uid == *uid,
            (Self::Account(uid), None) => person.pod.is_some() && person.uids().any(|former| former == *uid),
            (Self::Pod(held), _) => held == name && (person.pod.is_some() || person.relocation.is_some()),
        };
        ledger.people.iter().find(|(name, person)| is_held(name, person)).map(|(name, _)| name.clone())
    }
}

/// If nobody can tell, there is one.
pub fn exists(name: &UserName, uid: Uid) -> bool {
    Key::of(name, uid).path().try_exists().unwrap_or(true)
}

pub fn save(ledger: &Ledger, name: &UserName) -> Result<(), Problem> {
    let Some((person, record)) = ledger.people.get(name).zip(ledger.workstation(name)) else { return Ok(()) };
    stored::save(&Key::of(name, record.uid).path(), VERSION, &Hold { name: name.clone(), person: person.clone() })
}

pub fn remove(name: &UserName, person: &Person) -> Result<(), Problem> {
    person.uids().chain([Uid::POD]).try_for_each(|uid| files::remove(&Key::of(name, uid).path()))
}

/// A file that cannot be read is still a hold, of whomever it is named after.
pub fn load() -> Result<Vec<Filed>, Problem> {
    let remedy = "`provision-users offboard USER --hold` writes it anew, and `--release` removes it";
    let keys = files::list(folder())?.into_iter().filter_map(|file| Key::of_file(&file));
    Ok(keys.filter_map(|key| stored::load(&key.path(), VERSION, remedy).transpose().map(|hold| (key, hold))).collect())
}

impl Hold {
    /// Tells whether the ledger lacked any of it.
    pub fn enter(self, ledger: &mut Ledger) -> bool {
        let (Some(held), Some(progress)) = (self.person.workstation(), self.person.offboarding().cloned()) else {
            return false;
        };
        let known = Key::of(&self.name, held.uid).holder(ledger);
        let before = known.as_ref().and_then(|name| ledger.offboarding(name)).cloned();
        let name = known.unwrap_or(self.name);
        if ledger.workstation(&name).is_none() {
            ledger.people.insert(name.clone(), self.person);
        }
        if let Some(history) = &mut ledger.routes {
            history.withdraw(&name);
        }
        let Some(record) = ledger.person_mut(&name).workstation_mut() else { return false };
        let entered = record.offboarding.get_or_insert_with(|| progress.clone());
        (entered.hold, entered.cut) = (true, entered.cut.or(progress.cut));
        record.offboarding != before
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_1_hold_opens_whole() {
        super::stored::assert_opens_whole::<super::Hold>(include_str!("../../tests/fixtures/hold-v1.json"));
    }
}
