//! The maps that lead a signed-in name to its account. They are regenerated whole.

mod format;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::Path;

pub use format::Map;
use serde_json::Value;

use crate::ledger::{Ledger, RouteHistory, RouteTable, holds};
use crate::model::{Change, Effect, Observed, Plan, Port, Problem, Tier, Topic, Uid, UserName, listed};
use crate::roster::{Member, User};
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::text;

#[derive(Debug)]
pub struct Observation {
    files: [Observed<StoredFile>; 3],
    /// As much as could be read.
    pub table: RouteTable,
    /// Why `table` may lack something.
    gap: Option<Problem>,
}

pub fn observe() -> Observation {
    Observation::of(Map::ALL.map(|map| files::observe(map.path())))
}

impl Observation {
    fn of(files: [Observed<StoredFile>; 3]) -> Self {
        let (mut table, mut gap) = (RouteTable::default(), None);
        for (map, file) in Map::ALL.into_iter().zip(&files) {
            let text = file.known().map(|found| found.map(|found| text::decode(&found.content)).unwrap_or_default());
            gap = gap.or(text.and_then(|text| map.parse_into(&text, &mut table)).err());
        }
        Self { files, table, gap }
    }

    /// The logins that we have led to an account. A map that someone else wrote proves nothing.
    pub fn logins_of(&self, account: &str) -> Option<Vec<&str>> {
        let [Observed::Present(terminal), ..] = &self.files else { return None };
        let logins = self.table.terminal.iter().filter(|(_, other)| *other == account).map(|(login, _)| &**login);
        terminal.content.starts_with(format::HEADER.as_bytes()).then(|| logins.collect())
    }

    /// What the ledger remembers of the maps, or on the very first run what they hold.
    pub fn history(&self, ledger: &Ledger) -> Result<RouteHistory, Problem> {
        match (&ledger.routes, &self.gap) {
            (Some(history), _) => Ok(history.clone()),
            (None, Some(problem)) => Err(problem.clone()),
            (None, None) => {
                let kept = self.table.accounts().into_iter().map(str::to_owned).collect();
                Ok(RouteHistory { published: self.table.clone(), kept })
            }
        }
    }
}

/// Who should be routed.
#[derive(Debug)]
pub struct Wanted<'a> {
    /// All of this host's users. One who is no member keeps what they have and gains nothing.
    pub users: &'a BTreeMap<&'a UserName, &'a User>,
    pub members: &'a [Member<'a>],
    pub ports: &'a BTreeMap<UserName, Port>,
    /// Accounts whose routes go whatever the guard says: held, expired, or claimed by another person.
    pub barred: &'a [&'a UserName],
    pub allow_mass_removal: bool,
}

#[derive(Debug)]
pub struct Publish {
    map: Map,
    table: RouteTable,
}

pub fn plan(wanted: &Wanted<'_>, observation: &Observation, ledger: &mut Ledger) -> Plan<Publish> {
    let mut plan = Plan::default();
    let mut history = match observation.history(ledger) {
        Ok(history) => history,
        Err(problem) => {
            plan.fail(None, Topic::ROUTES, problem);
            return plan;
        }
    };
    wanted.barred.iter().for_each(|account| history.withdraw(account));
    let RouteHistory { published: before, mut kept } = history;
    kept.retain(|account| !wanted.users.contains_key(account.as_str()) && ledger.account(account).is_none());
    let mut table = before.clone();
    keep_only_listed(&mut table, wanted.users, &kept);
    add_members(&mut table, wanted);

    let (old, new) = (before.routes(), table.routes());
    let dropped: Vec<&str> = old.difference(&new).map(|(login, _)| *login).collect();
    if is_mass_removal(dropped.len(), old.len()) && !wanted.allow_mass_removal {
        plan.fail(None, Topic::ROUTES, mass_removal_refusal(dropped.iter(), old.len()));
        table = before.clone();
        add_members(&mut table, wanted);
    }
    let routed = table.accounts();
    kept.retain(|account| routed.contains(account.as_str()));
    if !kept.is_empty() {
        let cause =
            format!("routes from before the first run are kept for accounts outside the roster: {}", listed(&kept));
        plan.warn(None, Topic::ROUTES, Problem::new(cause, "list them in the roster, or offboard them"));
    }

    publish(&table, observation, &mut plan);
    // Removals are recorded ahead of the write and additions after it, so a kill between them revives nothing.
    let published = if plan.steps.is_empty() { table } else { common(table, &before) };
    ledger.routes = Some(RouteHistory { published, kept });
    plan
}

/// More than one and over a third looks like a roster that was cut short.
pub fn is_mass_removal(going: usize, all: usize) -> bool {
    going > 1 && going * 3 > all
}

pub fn mass_removal_refusal(dropped: impl ExactSizeIterator<Item: Display>, all: usize) -> Problem {
    let going = dropped.len();
    Problem::new(
        format!("the roster would drop {going} of {all} routes ({}), so none is dropped", listed(dropped)),
        "check that the roster is whole; if it is, run with --allow-mass-removal",
    )
}

fn keep_only_listed(table: &mut RouteTable, users: &BTreeMap<&UserName, &User>, kept: &BTreeSet<String>) {
    let stays = |login: &str, account: &str| {
        kept.contains(account) || users.get(account).is_some_and(|user| user.authentik_user.local_part() == login)
    };
    table.terminal.retain(|login, account| stays(login, account));
    table.dispatch.retain(|login, entry| stays(login, RouteTable::account_of(entry)));
    table.admins.retain(|account| {
        kept.contains(account) || users.get(account.as_str()).is_some_and(|user| user.tier == Tier::Admin)
    });
}

fn add_members(table: &mut RouteTable, wanted: &Wanted<'_>) {
    for member in wanted.members {
        let (name, login) = (member.name(), member.user.authentik_user.local_part());
        table.terminal.insert(login.to_owned(), name.to_string());
        if let Some(port) = wanted.ports.get(name) {
            // Keys that the dispatcher's owner has added to the route stay.
            let old = table.dispatch.remove(login).filter(|old| RouteTable::account_of(old) == &**name);
            let mut entry = if let Some(Value::Object(fields)) = old { fields } else { serde_json::Map::new() };
            entry.extend([("os_user".into(), name.to_string().into()), ("port".into(), port.0.into())]);
            table.dispatch.insert(login.to_owned(), entry.into());
        }
        if member.user.tier == Tier::Admin {
            table.admins.insert(name.to_string());
        } else {
            table.admins.remove(&**name);
        }
    }
}

fn common(mut table: RouteTable, other: &RouteTable) -> RouteTable {
    table.terminal.retain(|login, account| other.terminal.get(login) == Some(account));
    table.dispatch.retain(|login, entry| {
        other.dispatch.get(login).map(RouteTable::account_of) == Some(RouteTable::account_of(entry))
    });
    table.admins.retain(|account| other.admins.contains(account));
    table
}

/// Plans that no map leads to one account. The guard against mass removal is not for this: someone has asked.
pub fn withdraw(account: &str, observation: &Observation, ledger: &Ledger) -> Plan<Publish> {
    let mut plan = Plan::default();
    match observation.history(ledger) {
        Ok(mut history) => {
            history.withdraw(account);
            publish(&history.published, observation, &mut plan);
        }
        Err(problem) => plan.fail(None, Topic::ROUTES, problem),
    }
    plan
}

/// Plans a write of each map that does not hold `table`.
fn publish(table: &RouteTable, observation: &Observation, plan: &mut Plan<Publish>) {
    for (map, file) in Map::ALL.into_iter().zip(&observation.files) {
        let text = map.render(table);
        let (effect, verb, old) = match file {
            Observed::Unknown(problem) => {
                plan.fail(None, Topic::ROUTES, problem.clone());
                continue;
            }
            Observed::Present(found)
                if found.content == text.as_bytes() && (found.mode, found.uid) == (0o644, Uid::ROOT) =>
            {
                continue;
            }
            Observed::Present(found) => (Effect::Update, "regenerate", found.text()),
            Observed::Absent => (Effect::Add, "write", "".into()),
        };
        let change = Change::new(effect, None, Topic::ROUTES, format!("{verb} {}", map.path()));
        plan.step(change.with_diff(&old, &text), Publish { map, table: table.clone() });
    }
}

/// Writes one map. An account that this run failed to set up gets no new route.
pub fn apply(publish: &Publish, failed: &BTreeSet<UserName>, ledger: &mut Ledger) -> Result<(), Problem> {
    let mut table = publish.table.clone();
    // A hold may have come since the plan.
    table.retain_accounts(|account| {
        let known = ledger.people.get_key_value(account).and_then(|(name, person)| Some((name, person.account()?)));
        !known.is_some_and(|(name, record)| holds::exists(name, record.uid))
    });
    let published = &mut ledger.routes.get_or_insert_default().published;
    let mut had = common(table.clone(), published);
    had.retain_accounts(|account| failed.contains(account));
    table.retain_accounts(|account| !failed.contains(account));
    table.terminal.append(&mut had.terminal);
    table.dispatch.append(&mut had.dispatch);
    table.admins.append(&mut had.admins);
    files::write(Path::new(publish.map.path()), publish.map.render(&table).as_bytes(), Attributes::PUBLIC)?;
    *published = table;
    Ok(())
}
