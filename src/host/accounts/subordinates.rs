//! Subordinate IDs. `useradd` would take the first gap, which may be a leaver's range or hold a colleague's UID.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use super::settings::Settings;
use crate::ledger::{Ledger, Subordinates};
use crate::model::{Problem, Remedy, Uid, UserName};
use crate::sys::passwd::{self, Database};
use crate::sys::process::{command, run};

/// /etc/subuid and /etc/subgid, by the owner as it is written there: a name or a number.
#[derive(Debug, Default)]
pub struct Table(HashMap<String, Subordinates>);

fn overlap(these: &[Range<u32>], others: &[Range<u32>]) -> bool {
    these.iter().any(|this| others.iter().any(|that| this.start < that.end && that.start < this.end))
}

impl Table {
    pub fn read() -> Result<Self, Problem> {
        let mut table = Self::default();
        for (owner, range) in passwd::subordinates("/etc/subuid")? {
            table.0.entry(owner).or_default().uids.push(range);
        }
        for (owner, range) in passwd::subordinates("/etc/subgid")? {
            table.0.entry(owner).or_default().gids.push(range);
        }
        Ok(table)
    }

    pub fn of(&self, owner: &str) -> Option<&Subordinates> {
        self.0.get(owner)
    }

    /// Someone but `names` whose range holds this UID.
    pub fn owner_of(&self, uid: Uid, names: &[&UserName]) -> Option<&str> {
        let mut others = self.0.iter().filter(|(owner, _)| names.iter().all(|name| ***name != ***owner));
        others.find(|(_, held)| held.uids.iter().any(|range| range.contains(&uid.0))).map(|(owner, _)| &**owner)
    }

    /// Whether nobody but the person called `names` has or had any of these.
    pub fn are_free_for(&self, ranges: &Subordinates, names: &[&UserName], ledger: &Ledger) -> bool {
        let is_other = |owner: &str| names.iter().all(|name| ***name != *owner);
        let listed = self.0.iter().filter(|(owner, _)| is_other(owner)).map(|(_, held)| held);
        let recorded = ledger.everyone().filter(|(name, _)| is_other(name));
        let mut others = listed.chain(recorded.flat_map(|(_, person)| person.all_subordinates()));
        others.all(|held| !overlap(&held.uids, &ranges.uids) && !overlap(&held.gids, &ranges.gids))
    }

    /// Each owner whose UID range overlaps another's, or holds an account's UID, with that other.
    pub fn clashes<'a>(&'a self, database: &'a Database) -> Vec<(&'a str, &'a str)> {
        let ranges = self.0.iter().flat_map(|(owner, held)| held.uids.iter().map(move |range| (range.clone(), owner)));
        let accounts = database.users.iter().filter(|(_, entry)| entry.uid.0 > u16::MAX.into());
        let accounts = accounts.map(|(name, entry)| (entry.uid.0..entry.uid.0.saturating_add(1), name));
        let mut all: Vec<(Range<u32>, &String)> = ranges.chain(accounts).collect();
        all.sort_unstable_by_key(|(range, owner)| (range.start, std::cmp::Reverse(range.end), *owner));
        let (mut clashes, mut open) = (Vec::new(), Vec::<(u32, &str)>::new());
        for (range, owner) in all {
            open.retain(|(end, _)| *end > range.start);
            clashes.extend(open.iter().filter(|(_, other)| other != owner).map(|(_, other)| (*other, &**owner)));
            open.push((range.end, owner));
        }
        clashes.sort_unstable();
        clashes.dedup();
        clashes
    }
}

/// The free stretches of one of the two files.
struct Space {
    /// What may not be given out, highest first.
    taken: Vec<Range<u32>>,
    next: u32,
    last: u32,
    count: u32,
    limit_key: String,
}

impl Space {
    /// `kind` is `UID` or `GID`.
    fn new(kind: &str, settings: &Settings, mut taken: Vec<Range<u32>>) -> Self {
        let is_used = Path::new(&format!("/etc/sub{}", kind.to_lowercase())).exists();
        let limit_key = format!("SUB_{kind}_MAX");
        taken.sort_unstable_by_key(|range| std::cmp::Reverse(range.start));
        Self {
            taken,
            next: settings.number(&format!("SUB_{kind}_MIN"), 100_000),
            last: settings.number(&limit_key, 600_100_000),
            count: if is_used { settings.number(&format!("SUB_{kind}_COUNT"), 65_536) } else { 0 },
            limit_key,
        }
    }

    fn allot(&mut self) -> Result<Vec<Range<u32>>, Problem> {
        if self.count == 0 {
            return Ok(Vec::new());
        }
        while let Some(range) = self.taken.pop_if(|range| range.start < self.next.saturating_add(self.count)) {
            self.next = self.next.max(range.end);
        }
        let end = self.next.checked_add(self.count).filter(|end| end - 1 <= self.last).ok_or_else(|| {
            Problem::new("no range of subordinate IDs is left", format!("raise {} in /etc/login.defs", self.limit_key))
        })?;
        let range = std::mem::replace(&mut self.next, end)..end;
        Ok([range].into())
    }
}

/// Gives out ranges that nobody has or had, and that hold nobody's own number.
pub struct Allotter {
    uids: Space,
    gids: Space,
}

impl Allotter {
    /// `numbers` are UIDs and GIDs that are in use, or about to be.
    pub fn new(settings: &Settings, table: &Table, ledger: &Ledger, numbers: impl Iterator<Item = u32>) -> Self {
        let mut uids: Vec<Range<u32>> = numbers.map(|id| id..id.saturating_add(1)).collect();
        let mut gids = uids.clone();
        for held in table.0.values().chain(ledger.everyone().flat_map(|(_, person)| person.all_subordinates())) {
            uids.extend_from_slice(&held.uids);
            gids.extend_from_slice(&held.gids);
        }
        Self { uids: Space::new("UID", settings, uids), gids: Space::new("GID", settings, gids) }
    }

    pub fn allot(&mut self) -> Result<Subordinates, Problem> {
        Ok(Subordinates { uids: self.uids.allot()?, gids: self.gids.allot()? })
    }
}

/// Makes `useradd` take the first of these ranges, and no other.
pub fn useradd_arguments(wanted: &Subordinates) -> Vec<String> {
    let mut arguments = Vec::new();
    for (kind, ranges) in [("UID", &wanted.uids), ("GID", &wanted.gids)] {
        let Some(range) = ranges.first() else {
            arguments.push(format!("--key=SUB_{kind}_COUNT=0"));
            continue;
        };
        arguments.push(format!("--key=SUB_{kind}_MIN={}", range.start));
        arguments.push(format!("--key=SUB_{kind}_MAX={}", range.end.saturating_sub(1)));
        arguments.push(format!("--key=SUB_{kind}_COUNT={}", range.len()));
    }
    arguments
}

/// Leaves a name with just these ranges. Lines that an earlier holder of the name left behind go.
pub fn set(name: &UserName, wanted: &Subordinates) -> Result<(), Problem> {
    for (kind, wanted) in [("subuid", &wanted.uids), ("subgid", &wanted.gids)] {
        let lines = passwd::subordinates(&format!("/etc/{kind}"))?.into_iter();
        let held: Vec<Range<u32>> = lines.filter(|(owner, _)| **owner == **name).map(|(_, range)| range).collect();
        let stale = held.iter().filter(|range| !wanted.contains(range)).map(|range| ("del", range));
        let missing = wanted.iter().filter(|range| !held.contains(range)).map(|range| ("add", range));
        for (verb, range) in stale.chain(missing) {
            let span = format!("{}-{}", range.start, range.end.saturating_sub(1));
            run(command("usermod").args([&format!("--{verb}-{kind}s"), &span, &**name]))
                .remedy("mend what the message names, then run again")?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_steps_over_all_that_is_taken_and_ends_at_the_limit() {
        let taken = vec![135..136, 120..130, 103..104];
        let mut space = Space { taken, next: 100, last: 145, count: 10, limit_key: "LIMIT".into() };
        assert_eq!([space.allot().unwrap(), space.allot().unwrap()].concat(), [104..114, 136..146]);
        assert!(space.allot().unwrap_err().remedy.contains("LIMIT"));
    }
}
