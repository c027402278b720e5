//! Each hold has a file of its own. A hold does not wait for the run in progress, whose next save would undo an
//! entry in the ledger; and that run looks here before each step.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::book::Ledger;
use super::person::Person;
use super::stored;
use crate::model::{Problem, Uid, UserName};
use crate::sys::files;

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Hold {
    pub name: UserName,
    /// All of them, so that the hold outlives a lost ledger.
    pub person: Person,
}

fn folder() -> PathBuf {
    stored::state_path("holds")
}

/// By number, which a rename leaves alone.
fn path(uid: Uid) -> PathBuf {
    folder().join(format!("{uid}.json"))
}

/// If nobody can tell, there is one.
pub fn exists(uid: Uid) -> bool {
    path(uid).try_exists().unwrap_or(true)
}

pub fn save(ledger: &Ledger, name: &UserName) -> Result<(), Problem> {
    let Some((person, record)) = ledger.people.get(name).zip(ledger.account(name)) else { return Ok(()) };
    stored::save(&path(record.uid), VERSION, &Hold { name: name.clone(), person: person.clone() })
}

pub fn remove(uid: Uid) -> Result<(), Problem> {
    files::remove(&path(uid))
}

/// A file that cannot be read is still a hold, of the account with that number.
pub fn load() -> Result<BTreeMap<Uid, Result<Hold, Problem>>, Problem> {
    let remedy = "`provision-users offboard USER --hold` writes it anew, and `--release` removes it";
    let uids = files::list(folder())?.into_iter().filter_map(|file| file.strip_suffix(".json")?.parse().ok().map(Uid));
    Ok(uids.filter_map(|uid| Some((uid, stored::load(&path(uid), VERSION, remedy).transpose()?))).collect())
}

impl Hold {
    /// Tells whether the ledger lacked any of it.
    pub fn enter(self, ledger: &mut Ledger) -> bool {
        let (Some(held), Some(progress)) = (self.person.account(), self.person.offboarding().cloned()) else {
            return false;
        };
        let known = ledger.accounts().find(|(_, record)| record.uid == held.uid).map(|(name, _)| name.clone());
        let before = known.as_ref().and_then(|name| ledger.offboarding(name)).cloned();
        let name = known.unwrap_or(self.name);
        if ledger.account(&name).is_none() {
            ledger.people.insert(name.clone(), self.person);
        }
        if let Some(history) = &mut ledger.routes {
            history.withdraw(&name);
        }
        let Some(record) = ledger.account_mut(&name) else { return false };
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
