//! Version 1 of the ledger, which knew accounts and not people, and the way from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::book::{self, Departed};
use super::offboarding::Offboarding;
use super::person::{Identity, Person};
use super::record::{self, Origin, Written};
use super::routes::RouteHistory;
use crate::model::{Account, Digest, Gid, Port, Ports, Problem, Uid, UserName};

/// Every other file in a home was a delivered credential.
const PLAIN_FILES: [&str; 2] = [".ssh/authorized_keys", ".kube/config"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Ledger {
    accounts: BTreeMap<UserName, Record>,
    ports: Ports,
    files: Written,
    bases: BTreeSet<PathBuf>,
    routes: Option<RouteHistory>,
    retired: Retired,
    shared: Shared,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Retired {
    highest_id: u32,
    uids: BTreeMap<Uid, UserName>,
    gids: BTreeMap<Gid, UserName>,
    ports: BTreeMap<Port, UserName>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Shared {
    frozen: BTreeMap<UserName, Problem>,
    policies: BTreeMap<UserName, Digest>,
    saved_entries: BTreeMap<String, Value>,
}

/// An archive of version 1 holds one too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    uid: Uid,
    gid: Gid,
    origin: Origin,
    home: PathBuf,
    shell: Option<PathBuf>,
    #[serde(default)]
    files: Written,
    identity: Option<Identity>,
    offboarding: Option<Offboarding>,
    #[serde(default)]
    held_credentials: BTreeSet<String>,
    #[serde(default)]
    awaits_logins: bool,
}

impl Record {
    pub fn migrate(mut self, name: &UserName) -> Person {
        let account = Account { name: name.clone(), uid: self.uid, gid: self.gid, home: self.home };
        let mut person = Person::default();
        person.set_account(record::Record {
            shell: self.shell,
            files: self.files.split_off(&PLAIN_FILES),
            credential_files: self.files,
            offboarding: self.offboarding,
            awaits_logins: self.awaits_logins,
            ..record::Record::new(&account, self.origin)
        });
        if let Some(identity) = self.identity {
            person.set_identity(identity);
        }
        person.held_credentials = self.held_credentials;
        person
    }
}

impl Ledger {
    pub fn migrate(self) -> book::Ledger {
        let people = self.accounts.into_iter().map(|(name, record)| (name.clone(), record.migrate(&name))).collect();
        let mut ledger = book::Ledger {
            people,
            highest_id: self.retired.highest_id,
            departed: self.retired.migrate(),
            files: self.files,
            bases: self.bases,
            routes: self.routes,
            unclaimed_entries: self.shared.saved_entries,
            lacks_archives: false,
        };
        for (service, ports) in self.ports {
            for (name, port) in ports {
                ledger.person_mut(&name).set_port(&service, port);
            }
        }
        for (name, problem) in self.shared.frozen {
            ledger.person_mut(&name).mismatch = Some(problem);
        }
        for (name, digest) in self.shared.policies {
            ledger.person_mut(&name).policy = Some(digest);
        }
        ledger.claim_entries();
        ledger
    }
}

impl Retired {
    /// Whoever has one of these names now may be someone else, so each UID counts as a person who has left.
    fn migrate(self) -> Vec<Departed> {
        let mut departed = Vec::new();
        for (uid, name) in self.uids {
            let mut person = Person::default();
            person.former_mut().uids.insert(uid);
            departed.push(Departed { name, person });
        }
        for (gid, name) in self.gids {
            edit_last(&mut departed, name, |person| _ = person.former_mut().gids.insert(gid));
        }
        for (port, name) in self.ports {
            edit_last(&mut departed, name, |person| _ = person.former_mut().ports.insert(port));
        }
        departed
    }
}

fn edit_last(departed: &mut Vec<Departed>, name: UserName, edit: impl FnOnce(&mut Person)) {
    if let Some(known) = departed.iter_mut().rfind(|known| known.name == name) {
        return edit(&mut known.person);
    }
    let mut person = Person::default();
    edit(&mut person);
    departed.push(Departed { name, person });
}
