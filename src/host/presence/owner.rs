//! The names and numbers that are a user's, and so which processes are.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use crate::model::{Observed, Problem, Uid, UserName};
use crate::sys::passwd;
use crate::sys::processes::Process;

#[derive(Debug)]
pub struct Owner {
    pub uid: Uid,
    /// Without any that another account has taken since.
    pub names: Vec<UserName>,
    /// What could not be read. The rest is still enough to end what runs under their UID.
    pub gaps: Vec<Problem>,
    ranges: Vec<Range<u32>>,
    ranges_of_others: Vec<Range<u32>>,
    has_account: RefCell<HashMap<Uid, Result<bool, Problem>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Theirs,
    /// A colleague's or the host's, with one of their numbers.
    SharesNumber,
    Unrelated,
}

impl Owner {
    pub fn read(names: &[UserName], uid: Uid) -> Self {
        let mut owner = Self {
            uid,
            names: Vec::new(),
            gaps: Vec::new(),
            ranges: Vec::new(),
            ranges_of_others: Vec::new(),
            has_account: RefCell::default(),
        };
        for name in names {
            match passwd::resolve(name) {
                Observed::Present(entry) if entry.uid != uid => {}
                Observed::Present(_) | Observed::Absent => owner.names.push(name.clone()),
                Observed::Unknown(problem) => owner.gaps.push(problem),
            }
        }
        match passwd::subordinates("/etc/subuid") {
            Ok(lines) => {
                for (holder, range) in lines {
                    if owner.is_called(&holder) {
                        owner.ranges.push(range);
                    } else {
                        owner.ranges_of_others.push(range);
                    }
                }
            }
            Err(problem) => owner.gaps.push(problem),
        }
        owner
    }

    /// Whether `user`, a name or a number, means them.
    pub fn is_called(&self, user: &str) -> bool {
        user == self.uid.to_string() || self.names.iter().any(|name| **name == *user)
    }

    pub fn slice(&self) -> String {
        format!("user-{}.slice", self.uid)
    }

    /// Their own systemd.
    pub fn manager(&self) -> String {
        format!("user@{}.service", self.uid)
    }

    /// `units` are the system units that run as them.
    pub fn relation(&self, process: &Process, units: &BTreeSet<String>) -> Result<Relation, Problem> {
        if process.is_in(&self.slice()) || process.unit.as_ref().is_some_and(|unit| units.contains(unit)) {
            return Ok(Relation::Theirs);
        }
        let shares_number = [process.real_uid, process.effective_uid, process.saved_uid]
            .into_iter()
            .any(|uid| uid == self.uid || contains(&self.ranges, uid));
        // In a container, the UID is whatever its maker chose.
        let responsible = match &process.container_maker {
            Observed::Present(maker) => *maker,
            Observed::Absent => process.real_uid,
            Observed::Unknown(problem) if shares_number => return Err(problem.clone()),
            Observed::Unknown(_) => return Ok(Relation::Unrelated),
        };
        // Anything but a login session is the host's service or container, or a colleague's own systemd.
        let is_in_other_unit = process.unit.as_ref().is_some_and(|unit| !unit.starts_with("session-"));
        if responsible == self.uid || !is_in_other_unit && self.is_unshared_subordinate(responsible)? {
            Ok(Relation::Theirs)
        } else if shares_number {
            Ok(Relation::SharesNumber)
        } else {
            Ok(Relation::Unrelated)
        }
    }

    /// Whether the kernel would let a process of theirs signal this one.
    pub fn may_signal(&self, process: &Process) -> bool {
        process.real_uid == self.uid || process.saved_uid == self.uid
    }

    fn is_unshared_subordinate(&self, uid: Uid) -> Result<bool, Problem> {
        if !contains(&self.ranges, uid) || contains(&self.ranges_of_others, uid) {
            return Ok(false);
        }
        let has_account = self.has_account.borrow_mut().entry(uid).or_insert_with(|| has_account(uid)).clone();
        Ok(!has_account?)
    }
}

fn contains(ranges: &[Range<u32>], uid: Uid) -> bool {
    ranges.iter().any(|range| range.contains(&uid.0))
}

fn has_account(uid: Uid) -> Result<bool, Problem> {
    nix::unistd::User::from_uid(uid.0.into()).map(|found| found.is_some()).map_err(|errno| {
        Problem::new(
            format!("the name service cannot tell whose UID {uid} is: {errno}"),
            format!("repair it until `getent passwd {uid}` answers, then run again"),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Checked;

    #[test]
    fn a_former_name_is_theirs_unless_another_account_has_it() {
        let names = ["nobody-has-this-name", "root"].map(|name| UserName::parse(name).unwrap());
        let owner = Owner::read(&names, Uid(54_321));
        let called = ["nobody-has-this-name", "54321", "root", ""].map(|user| owner.is_called(user));
        assert_eq!(called, [true, true, false, false]);
    }
}
