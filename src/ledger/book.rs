//! The ledger itself. It is saved before the changes that it describes, and again after them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::offboarding::Offboarding;
use super::person::Person;
use super::record::{Record, Written};
use super::routes::RouteHistory;
use crate::model::{Port, ServiceName, Uid, UserName};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// By the account name that each holds now, on this host or another.
    pub people: BTreeMap<UserName, Person>,
    /// Those who hold no name any more. What they had stays theirs.
    pub departed: Vec<Departed>,
    /// The highest ordinary UID or GID ever seen, on anyone's account.
    pub highest_id: u32,
    /// The machine-wide files, by absolute path.
    pub files: Written,
    /// Every config base that links have pointed to, which is how an old link is known to be ours.
    pub bases: BTreeSet<PathBuf>,
    /// `None` until the maps have been read once.
    pub routes: Option<RouteHistory>,
    /// `k8s_users` entries that version 1 saved by login up to its `@`, and whose person is not known.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub unclaimed_entries: BTreeMap<String, Value>,
    /// An archive could not be read while the destroyed were being recalled, so the next run tries again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_archives: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Departed {
    pub name: UserName,
    pub person: Person,
}

impl Ledger {
    pub fn person_mut(&mut self, name: &UserName) -> &mut Person {
        self.people.entry(name.clone()).or_default()
    }

    pub fn account(&self, name: &str) -> Option<&Record> {
        self.people.get(name)?.account()
    }

    pub fn account_mut(&mut self, name: &str) -> Option<&mut Record> {
        self.people.get_mut(name)?.account_mut()
    }

    pub fn accounts(&self) -> impl Iterator<Item = (&UserName, &Record)> {
        self.people.iter().filter_map(|(name, person)| Some((name, person.account()?)))
    }

    /// Their account here, or else the one in their pod.
    pub fn workstation(&self, name: &str) -> Option<&Record> {
        self.people.get(name)?.workstation()
    }

    pub fn workstations(&self) -> impl Iterator<Item = (&UserName, &Record)> {
        self.people.iter().filter_map(|(name, person)| Some((name, person.workstation()?)))
    }

    /// The departed too, each under their last name.
    pub fn everyone(&self) -> impl Iterator<Item = (&UserName, &Person)> {
        self.departed.iter().map(|departed| (&departed.name, &departed.person)).chain(&self.people)
    }

    pub fn offboarding(&self, name: &str) -> Option<&Offboarding> {
        self.people.get(name)?.offboarding()
    }

    pub fn offboarding_mut(&mut self, name: &str) -> Option<&mut Offboarding> {
        self.people.get_mut(name)?.workstation_mut()?.offboarding.as_mut()
    }

    pub fn is_held(&self, name: &str) -> bool {
        self.offboarding(name).is_some_and(|progress| progress.hold)
    }

    pub fn port(&self, service: &ServiceName, name: &str) -> Option<Port> {
        self.people.get(name)?.ports().get(service).copied()
    }

    /// Every service in which someone has a port.
    pub fn services(&self) -> BTreeSet<&ServiceName> {
        self.people.values().flat_map(|person| person.ports().keys()).collect()
    }

    pub fn rename(&mut self, old: &UserName, new: &UserName) {
        let Some(mut person) = self.people.remove(old) else { return };
        person.add_former_name(old);
        // Version 1 may have adopted the account a second time, and that record is the newer one.
        if self.account(new).is_some()
            && let Some(mut twin) = self.people.remove(new)
        {
            twin.include(person);
            // Its shelf and its rollback record lie under the new name.
            twin.add_former_name(new);
            twin.add_former_name(old);
            person = twin;
        }
        self.retire(new);
        if let Some(history) = &mut self.routes {
            history.rename(old, new);
        }
        self.people.insert(new.clone(), person);
    }

    /// Frees a name. Nothing that its person had goes with it.
    pub fn retire(&mut self, name: &UserName) {
        if let Some(mut person) = self.people.remove(name) {
            person.close_account();
            person.close_pod();
            (person.mismatch, person.policy, person.relocation) = (None, None, None);
            self.departed.push(Departed { name: name.clone(), person });
        }
    }

    pub fn was_destroyed(&self, name: &UserName) -> bool {
        let had_one = |person: &Person| person.uids().next().is_some() || person.former().had_pod;
        self.workstation(name).is_none() && self.everyone().any(|(other, person)| other == name && had_one(person))
    }

    /// Takes out the departed who had this name and this number.
    pub fn take_departed(&mut self, name: &UserName, uid: Uid) -> Vec<Person> {
        let is_theirs =
            |departed: &mut Departed| departed.name == *name && departed.person.uids().any(|held| held == uid);
        self.departed.extract_if(.., is_theirs).map(|departed| departed.person).collect()
    }

    /// Undoes [`Ledger::retire`], from an archive. On another host than theirs, a port may be someone else's.
    pub fn take_back(&mut self, name: &UserName, archived: Person, ports: &BTreeMap<ServiceName, Port>) {
        let Some(record) = archived.workstation().cloned() else { return };
        let mut person = Person::default();
        person.include(archived);
        self.take_departed(name, record.uid).into_iter().for_each(|past| person.include(past));
        let is_same = |holder: &Person| {
            holder.account().is_some_and(|held| held.uid == record.uid)
                || holder.identity().is_some_and(|identity| person.is_known_as(identity.claim().by_login_alone()))
        };
        if self.people.get(name).is_some_and(is_same) {
            self.people.remove(name).into_iter().for_each(|holder| person.include(holder));
        }
        self.retire(name);
        person.set_workstation(record);
        for (service, port) in ports {
            // Version 1 kept a destroyed account's port by its name alone.
            let is_another = |(other, holder): &(&UserName, &Person)| *other != name || holder.identity().is_some();
            if self.everyone().filter(is_another).all(|(_, holder)| holder.all_ports().all(|held| held != *port)) {
                person.set_port(service, *port);
            }
        }
        self.people.insert(name.clone(), person);
        self.claim_entries();
    }

    /// Gives each of version 1's saved entries to the person whose login and address it has.
    pub fn claim_entries(&mut self) {
        let departed = self.departed.iter_mut().rev().map(|departed| &mut departed.person);
        for person in self.people.values_mut().chain(departed) {
            let Some(identity) = person.identity().cloned() else { continue };
            let Some(entry) = self.unclaimed_entries.get(identity.login.local_part()) else { continue };
            let is_theirs = match (entry.get("email").and_then(Value::as_str), &identity.email) {
                (Some(address), Some(_)) => person.has_had_address(address),
                _ => person.offboarding().is_some() || person.account().is_none(),
            };
            if let (true, Some(key)) = (is_theirs, identity.k8s_user) {
                let entry = self.unclaimed_entries.remove(identity.login.local_part());
                person.saved_entries.extend(entry.map(|entry| (key.to_string(), entry)));
            }
        }
    }
}
