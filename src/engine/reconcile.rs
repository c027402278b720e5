//! Tells the ledger what happened without it: a hold, a rename by hand, or all that a lost ledger knew of leavers.

use std::path::Path;

use crate::host::accounts::login::{self, Logins};
use crate::host::accounts::subordinates::Table;
use crate::host::{archive, ports, routes};
use crate::ledger::{Departed, Identity, Ledger, LoginState, Offboarding, Origin, Person, Provenance, Record, holds};
use crate::model::{Checked, Finding, Login, Problem, ServiceName, Tier, Topic, Uid, UserName};
use crate::roster::Roster;
use crate::sys::passwd::{Database, Passwd};
use crate::sys::{files, trust};

pub struct Reconciliation<'a> {
    pub roster: &'a Roster,
    pub database: &'a Database,
    pub logins: &'a Logins,
    pub ledger: &'a mut Ledger,
    pub has_changed: bool,
    pub findings: Vec<Finding>,
}

/// Whether a run has ever given this account a port.
pub fn was_provisioned(name: &str) -> bool {
    Path::new(&ports::env_path(&ServiceName::t3(), name)).exists()
}

/// We keep the login in the comment of the accounts that we make.
pub fn login_in_comment(name: &str, entry: &Passwd) -> Option<Login> {
    Login::parse(&entry.comment).ok().filter(|_| was_provisioned(name))
}

impl Reconciliation<'_> {
    /// Tells whether the ledger has changed.
    pub fn run(mut self, provenance: Provenance) -> Result<(bool, Vec<Finding>), Problem> {
        self.follow_renames();
        for (key, hold) in holds::load()? {
            match hold {
                Ok(hold) => self.has_changed |= hold.enter(self.ledger),
                Err(problem) => self.keep_damaged_hold(&key, problem),
            }
        }
        if provenance == Provenance::Missing {
            self.recall_the_unlisted()?;
        }
        self.keep_cuts()?;
        if provenance != Provenance::Stored || self.ledger.lacks_archives {
            self.recall_the_destroyed();
        }
        Ok((self.has_changed, self.findings))
    }

    fn follow_renames(&mut self) {
        let renamed: Vec<(UserName, UserName)> = self
            .ledger
            .people
            .iter()
            .filter_map(|(old, person)| Some((old.clone(), self.new_name(old, person)?)))
            .collect();
        for (old, new) in renamed {
            self.ledger.rename(&old, &new);
            self.has_changed = true;
        }
    }

    /// The number alone proves nothing: `useradd` gives a deleted account's number to the next one.
    fn new_name(&self, old: &UserName, person: &Person) -> Option<UserName> {
        let record = person.account().filter(|record| matches!(record.origin, Origin::Created | Origin::Adopted))?;
        if self.database.users.contains_key(&**old) {
            return None;
        }
        let [new] = self.database.names_of(record.uid) else { return None };
        let (entry, new) = (self.database.users.get(new)?, UserName::parse(new).ok()?);
        // Version 1 took a renamed account for a second one.
        if let Some(twin) = self.ledger.people.get(&new).filter(|twin| twin.account().is_some()) {
            let is_same = twin.identity().is_some_and(|identity| person.is_known_as(identity.claim()));
            return (is_same && twin.account()?.uid == record.uid).then_some(new);
        }
        let is_listed = self.roster.users.get(&new).is_some_and(|user| person.is_known_as(user.claim()));
        let has_our_comment = person.logins().any(|login| login.local_part() == entry.comment);
        (is_listed || has_our_comment || entry.home == record.home).then_some(new)
    }

    fn keep_damaged_hold(&mut self, key: &holds::Key, problem: Problem) {
        let name = key.holder(self.ledger);
        if let Some(record) = name.as_ref().and_then(|name| self.ledger.person_mut(name).workstation_mut()) {
            let begun = Offboarding { login_before: Some(LoginState::open()), ..Offboarding::default() };
            self.has_changed |= !std::mem::replace(&mut record.offboarding.get_or_insert(begun).hold, true);
        }
        self.findings.push(Finding::error(name.as_ref(), Topic::LEDGER, problem));
    }

    /// An account that we made and that the roster does not list is a leaver's.
    fn recall_the_unlisted(&mut self) -> Result<(), Problem> {
        let maps = routes::observe();
        for (name, entry) in self.database.users.iter().filter(|(_, entry)| !entry.uid.is_system()) {
            let Some((name, login)) = UserName::parse(name).ok().zip(login_in_comment(name, entry)) else { continue };
            let is_ours = maps.logins_of(&name).is_some_and(|routed| routed.iter().all(|other| *other == &*login));
            let is_listed = self.roster.users.contains_key(&name);
            if is_ours && !is_listed && self.ledger.accounts().all(|(_, record)| record.uid != entry.uid) {
                let subordinates = Table::read()?.of(&name).cloned().unwrap_or_default();
                let person = self.ledger.person_mut(&name);
                person.set_identity(Identity::of_login(login, Tier::PowerUser));
                person.set_account(Record { subordinates, ..Record::new(&entry.account(&name), Origin::Adopted) });
                self.has_changed = true;
            }
        }
        Ok(())
    }

    /// An account that bears the marks of a cut stays cut, whatever the ledger has forgotten.
    fn keep_cuts(&mut self) -> Result<(), Problem> {
        for (name, _) in self.logins.iter().filter(|(_, state)| login::is_cut_off(state)) {
            let (Ok(name), Some(entry)) = (UserName::parse(name), self.database.users.get(name)) else { continue };
            let user = self.roster.users.get(&name);
            let is_ours = user.is_some() || self.ledger.account(&name).is_some() || was_provisioned(&name);
            let is_anothers = self.ledger.accounts().any(|(other, record)| *other != name && record.uid == entry.uid);
            if !is_ours || is_anothers || entry.uid.is_system() || self.ledger.offboarding(&name).is_some() {
                continue;
            }
            let person = self.ledger.person_mut(&name);
            if person.account().is_none() {
                let subordinates = Table::read()?.of(&name).cloned().unwrap_or_default();
                person.set_account(Record { subordinates, ..Record::new(&entry.account(&name), Origin::Adopted) });
            }
            if person.identity().is_none() {
                let known = login_in_comment(&name, entry).map(|login| Identity::of_login(login, Tier::PowerUser));
                let is_theirs =
                    |user: &&_| known.as_ref().is_none_or(|known| known.is(crate::roster::User::claim(user)));
                if let Some(identity) = user.filter(is_theirs).map(|user| user.identity(user.email.clone())).or(known) {
                    person.set_identity(identity);
                }
            }
            if let Some(record) = person.account_mut() {
                let login_before = Some(LoginState::open());
                record.offboarding = Some(Offboarding { hold: user.is_some(), login_before, ..Offboarding::default() });
            }
            self.has_changed = true;
        }
        Ok(())
    }

    /// Their archives know who they were, and which numbers they had.
    fn recall_the_destroyed(&mut self) {
        self.has_changed |= std::mem::take(&mut self.ledger.lacks_archives);
        let folder = &self.roster.offboard.archive_dir;
        let names = files::list(folder).unwrap_or_else(|problem| {
            self.note_gap(problem);
            Vec::new()
        });
        for path in names.iter().filter(|name| name.ends_with(".tar.zst")).map(|name| folder.join(name)) {
            let manifest = match trust::check(&path, self.database).and_then(|()| archive::read_manifest(&path)) {
                Ok(manifest) => manifest,
                Err(problem) => {
                    self.note_gap(problem);
                    continue;
                }
            };
            let (name, uid) = (manifest.account.name.clone(), manifest.account.uid);
            let is_back = self.database.users.get(&*name).is_some_and(|entry| entry.uid == uid)
                || self.ledger.people.values().any(|person| person.uids().any(|held| held == uid))
                || uid == Uid::POD
                    && self.ledger.everyone().any(|(other, person)| *other == name && person.former().had_pod);
            if is_back {
                continue;
            }
            let mut person = manifest.person();
            person.close_account();
            person.close_pod();
            person.relocation = None;
            self.ledger.take_departed(&name, uid).into_iter().for_each(|past| person.include(past));
            self.ledger.departed.push(Departed { name, person });
            self.has_changed = true;
        }
        self.ledger.claim_entries();
    }

    fn note_gap(&mut self, problem: Problem) {
        (self.ledger.lacks_archives, self.has_changed) = (true, true);
        let problem = problem.at("a destroyed account's numbers may be given out again");
        self.findings.push(Finding::warning(None, Topic::LEDGER, problem));
    }
}
