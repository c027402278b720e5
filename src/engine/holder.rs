//! One person, as the commands that take away see them.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::context::Context;
use crate::gated::Procedure;
use crate::host::presence::Presence;
use crate::ledger::{Ledger, Person, Record};
use crate::model::{Account, Email, Finding, KubeUser, Login, Problem, Runtime, UserName};
use crate::roster::{Grantee, User};

#[derive(Debug)]
pub struct Holder {
    pub account: Account,
    pub record: Record,
    pub person: Person,
    /// Every name that they have had in the shared services, except those that a roster entry rightly has now.
    pub logins: Vec<Login>,
    pub k8s_users: Vec<KubeUser>,
    pub emails: Vec<Email>,
    /// The roster still wants them, on another host.
    pub is_elsewhere: bool,
}

/// What they should be left with.
#[derive(Clone, Copy, Debug)]
pub enum Goal<'a> {
    /// What their roster entry gives them.
    Tier(&'a Grantee<'a>),
    /// No way in. If it is urgent, nothing is surveyed first.
    Cut {
        is_urgent: bool,
    },
    /// No grant either.
    Revoked {
        end_sessions: bool,
    },
    Destroyed,
}

/// The way to a goal.
#[derive(Default)]
pub struct Excess<'a> {
    pub procedure: Procedure<'a>,
    /// What will still be there, in words for the receipt.
    pub remains: Vec<String>,
    /// What is beyond the goal, and not ours to take. It fails the command without keeping it from being finished.
    pub leftovers: Vec<Finding>,
}

impl Holder {
    /// For someone who is leaving this host. `None` if the ledger has no account of theirs.
    pub fn leaver(context: &Context, ledger: &Ledger, name: &UserName) -> Option<Self> {
        let staying: Vec<_> = context.wanted().filter(|(other, _)| !ledger.is_held(other)).collect();
        Self::new(ledger, name, &staying)
    }

    /// For someone whose own roster entry says what they keep.
    pub fn member(context: &Context, ledger: &Ledger, name: &UserName) -> Option<Self> {
        Self::new(ledger, name, &context.wanted().filter(|(other, _)| *other != name).collect::<Vec<_>>())
    }

    fn new(ledger: &Ledger, name: &UserName, staying: &[(&UserName, &User)]) -> Option<Self> {
        let person = ledger.people.get(name)?;
        let record = person.workstation()?;
        let is_them = |other: &UserName, user: &User| {
            person.is_known_as(if other == name { user.claim() } else { user.claim().by_login_alone() })
        };
        let identity_of = |other: &UserName| ledger.people.get(other)?.identity();
        // A newcomer who is blocked over one of their names has not got it yet.
        let is_taken_key = |key: &KubeUser| {
            staying.iter().filter(|(_, user)| user.k8s_user == *key).any(|(other, user)| {
                is_them(other, user) || identity_of(other).is_some_and(|known| known.k8s_user.as_ref() == Some(key))
            })
        };
        let is_taken_address = |email: &Email| {
            staying.iter().any(|(other, user)| {
                let listed = user.email.as_ref().filter(|_| is_them(other, user));
                let held = listed.or_else(|| identity_of(other)?.email.as_ref());
                held.is_some_and(|held| held.eq_ignore_ascii_case(email))
            })
        };
        let is_taken_login = |login: &Login| staying.iter().any(|(_, user)| user.authentik_user.overlaps(login));
        // Without its domain, a login could also mean a stranger.
        let has_gained_a_domain =
            |login: &Login| person.logins().any(|other| other != login && other.local_part() == &**login);
        Some(Self {
            account: record.account(name),
            record: record.clone(),
            logins: person
                .logins()
                .filter(|login| !is_taken_login(login) && !has_gained_a_domain(login))
                .cloned()
                .collect(),
            k8s_users: person.k8s_users().filter(|key| !is_taken_key(key)).cloned().collect(),
            emails: person.emails().filter(|email| !is_taken_address(email)).cloned().collect(),
            is_elsewhere: staying.iter().any(|(other, user)| *other == name && is_them(other, user)),
            person: person.clone(),
        })
    }

    pub fn name(&self) -> &UserName {
        &self.account.name
    }

    pub fn runtime(&self) -> Runtime {
        self.record.runtime()
    }

    pub fn presence(&self) -> Presence {
        Presence::of(&self.account, &self.person)
    }
}

/// What someone held before a cutover. Each subject keeps its part under a key of its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Snapshot(pub Map<String, Value>);

impl Snapshot {
    pub fn set(&mut self, key: &str, held: &impl Serialize) {
        self.0.insert(key.to_owned(), serde_json::json!(held));
    }

    /// `None` if the roster had that part off.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Problem> {
        serde_json::from_value(self.0.get(key).cloned().unwrap_or_default()).map_err(|error| {
            let cause = format!("`{key}` in the rollback record is damaged: {error}");
            Problem::new(cause, "restore the record from a backup")
        })
    }
}
