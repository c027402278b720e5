//! The UID, GID and subordinate IDs of a new account: their own from before, or ones that nobody has had.

use std::collections::HashMap;

use super::observe::{FreeNumbers, Stranger};
use super::subordinates::Table;
use crate::ledger::{Ledger, Record, Subordinates};
use crate::model::{Gid, Problem, Uid, UserName};
use crate::sys::passwd::Database;

#[derive(PartialEq, Eq)]
enum Holder {
    Present(UserName),
    /// Whoever has their name now is someone else.
    Departed(UserName),
}

impl Holder {
    fn other_than(&self, name: &UserName) -> Option<String> {
        match self {
            Self::Present(holder) if holder == name => None,
            Self::Departed(holder) if holder == name => Some(format!("an earlier {holder}")),
            Self::Present(holder) | Self::Departed(holder) => Some(holder.to_string()),
        }
    }
}

pub struct Numbers<'a> {
    database: &'a Database,
    table: &'a Table,
    free: FreeNumbers,
    /// Everyone who has or had each number, according to the ledger and this plan.
    uid_holders: HashMap<Uid, Holder>,
    gid_holders: HashMap<Gid, Holder>,
}

impl<'a> Numbers<'a> {
    pub fn new(database: &'a Database, table: &'a Table, free: FreeNumbers, ledger: &Ledger) -> Self {
        let (mut uid_holders, mut gid_holders) = (HashMap::new(), HashMap::new());
        for departed in &ledger.departed {
            uid_holders.extend(departed.person.uids().map(|uid| (uid, Holder::Departed(departed.name.clone()))));
            gid_holders.extend(departed.person.gids().map(|gid| (gid, Holder::Departed(departed.name.clone()))));
        }
        for (name, person) in &ledger.people {
            uid_holders.extend(person.uids().map(|uid| (uid, Holder::Present(name.clone()))));
            gid_holders.extend(person.gids().map(|gid| (gid, Holder::Present(name.clone()))));
        }
        Self { database, table, free, uid_holders, gid_holders }
    }

    /// `pinned` is the roster's `uid`.
    pub fn choose(
        &mut self,
        name: &UserName,
        pinned: Option<Uid>,
        stranger: &Stranger,
        ledger: &Ledger,
    ) -> Result<(Uid, Gid), Problem> {
        let home_owner = stranger.home_owner.known()?.copied();
        let had = home_owner.or(ledger.account(name).map(|record| (record.uid, record.gid)));
        let own_group = self.database.groups.get(&**name).copied();
        if stranger.names_a_group && !self.is_former_group(name, own_group, had) {
            let cause = format!("a group named `{name}` exists, and the account would gain its power");
            return Err(Problem::new(cause, "choose another account name, or remove the group if it is a leftover"));
        }
        let uid = match (home_owner, pinned, had) {
            (Some((owner, _)), ..) => self.claim_home(name, pinned, stranger, owner)?,
            (None, Some(uid), _) => self.claim_pinned(name, uid, ledger)?,
            (None, None, Some((uid, _))) if self.uid_holder(uid, name).is_none() => uid,
            (None, None, _) => Uid(self.free_id()?),
        };
        let candidates = had.filter(|(old, _)| *old == uid).map(|(_, gid)| gid).into_iter().chain([Gid(uid.0)]);
        let gid = match own_group.or(candidates.into_iter().find(|gid| self.is_free_gid(*gid, name))) {
            Some(gid) => gid,
            None => Gid(self.free_id()?),
        };
        self.uid_holders.insert(uid, Holder::Present(name.clone()));
        self.gid_holders.insert(gid, Holder::Present(name.clone()));
        Ok((uid, gid))
    }

    /// An account that someone deleted by hand gets its ranges back, as the files of its containers have them.
    pub fn subordinates(&mut self, name: &UserName, uid: Uid, ledger: &Ledger) -> Result<Subordinates, Problem> {
        let names: Vec<&UserName> = ledger.people.get(name).iter().flat_map(|person| person.names(name)).collect();
        let is_usable = |record: &&Record| {
            !record.subordinates.is_empty() && self.table.are_free_for(&record.subordinates, &names, ledger)
        };
        match ledger.account(name).filter(is_usable) {
            Some(record) => Ok(record.subordinates.clone()),
            None if self.free.ordinary.contains(&uid.0) => self.free.subordinates.allot(),
            None => Ok(Subordinates::default()),
        }
    }

    /// A private group that outlived this same person's account, and that nobody else holds.
    fn is_former_group(&self, name: &UserName, group: Option<Gid>, had: Option<(Uid, Gid)>) -> bool {
        group.zip(had).is_some_and(|(gid, (_, former))| {
            gid == former
                && !Uid(gid.0).is_system()
                && self.database.holders_of(gid).iter().all(|holder| *holder == &**name)
        })
    }

    /// A folder that is already there keeps its owner's number, so that the files in it stay theirs.
    fn claim_home(
        &self,
        name: &UserName,
        pinned: Option<Uid>,
        stranger: &Stranger,
        owner: Uid,
    ) -> Result<Uid, Problem> {
        let whose = match (self.uid_holder(owner, name), pinned) {
            (Some(holder), _) => holder,
            (None, Some(uid)) if uid != owner => format!("UID {owner}, not to the roster's {uid}"),
            (None, _) if owner.is_system() => format!("the system's UID {owner}"),
            (None, _) => return Ok(owner),
        };
        let cause = format!("{} exists and belongs to {whose}", stranger.home.display());
        Err(Problem::new(cause, "move it away, or `chown -R` it to an unused UID if it is this person's"))
    }

    fn claim_pinned(&self, name: &UserName, uid: Uid, ledger: &Ledger) -> Result<Uid, Problem> {
        let remedy = "choose another, or remove `uid`";
        if let Some(holder) = self.uid_holder(uid, name) {
            return Err(Problem::new(format!("UID {uid} is or was {holder}'s"), remedy));
        }
        let holds_it = |held: &Subordinates| held.uids.iter().any(|range| range.contains(&uid.0));
        let recorded = || ledger.everyone().find(|(_, person)| person.all_subordinates().any(holds_it));
        match self.table.owner_of(uid, &[name]).or_else(|| recorded().map(|(holder, _)| &**holder)) {
            Some(holder) => {
                Err(Problem::new(format!("UID {uid} is or was in the subordinate range of {holder}"), remedy))
            }
            None => Ok(uid),
        }
    }

    /// Someone other than `name` who has or had `uid`.
    fn uid_holder(&self, uid: Uid, name: &UserName) -> Option<String> {
        self.database.names_of(uid).first().cloned().or_else(|| self.uid_holders.get(&uid)?.other_than(name))
    }

    fn is_free_gid(&self, gid: Gid, name: &UserName) -> bool {
        !Uid(gid.0).is_system()
            && self.database.group_name(gid).is_none()
            && self.gid_holders.get(&gid).is_none_or(|holder| holder.other_than(name).is_none())
    }

    fn free_id(&mut self) -> Result<u32, Problem> {
        let exhausted = || Problem::new("every number up to UID_MAX has been used", "raise UID_MAX in /etc/login.defs");
        self.free.ids.next().ok_or_else(exhausted)
    }
}
