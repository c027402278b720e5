//! The `k8s_users` field. A missing entry is added; an existing one is asserted, and never changed by the routine run.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Vault;
use super::kv::{Fields, Place};
use crate::gated::Permit;
use crate::ledger::{Ledger, Person};
use crate::model::{Change, Checked, Email, KubeUser, Plan, Problem, Topic, listed, quoted};
use crate::roster::{Grantee, KvField, User};
use crate::services::transport::{text_at, texts_at};

#[derive(Debug)]
pub struct Entries(pub Fields);

#[derive(Debug)]
pub struct Add {
    key: KubeUser,
    entry: Value,
}

pub fn observe(vault: &Vault, field: &KvField) -> Result<Entries, Problem> {
    decode(&vault.read(&Place::of(field))?.0, field)
}

fn decode(fields: &Fields, field: &KvField) -> Result<Entries, Problem> {
    let entries = match fields.get(&*field.field) {
        None => Some(Fields::new()),
        Some(Value::String(text)) => serde_json::from_str(text).ok(),
        Some(other) => other.as_object().cloned(),
    };
    let cause = || format!("the field {} of Vault's {} is not a JSON map", field.field, Place::of(field));
    entries
        .map(Entries)
        .ok_or_else(|| Problem::new(cause(), "repair it, or go back a version with `vault kv rollback`"))
}

/// Edits the entries. The secret's other fields, and whether this one is a string or a map, stay as they are.
fn edit(vault: &Vault, field: &KvField, mut edit: impl FnMut(&mut Fields)) -> Result<(), Problem> {
    let update = vault.update(&Place::of(field), |fields| {
        let Entries(before) = decode(fields, field)?;
        let mut entries = before.clone();
        edit(&mut entries);
        if entries != before {
            let (entries, as_map) = (Value::from(entries), fields.get(&*field.field).is_some_and(Value::is_object));
            fields.insert(field.field.to_string(), if as_map { entries } else { entries.to_string().into() });
        }
        Ok(())
    });
    update.map(drop)
}

/// Sets an entry, or with `None` removes it. Gives what was there.
pub fn replace(
    vault: &Vault,
    field: &KvField,
    key: &KubeUser,
    entry: Option<&Value>,
    _: &Permit,
) -> Result<Option<Value>, Problem> {
    let mut old = None;
    edit(vault, field, |entries| {
        old = match entry {
            Some(entry) => entries.insert(key.to_string(), entry.clone()),
            None => entries.shift_remove(&**key),
        };
    })?;
    Ok(old)
}

/// The tier and the namespaces of an entry.
fn access(entry: &Value) -> (&str, BTreeSet<String>) {
    (text_at(entry, "/role"), texts_at(entry, "/namespaces").into_iter().collect())
}

fn describe(entry: &Value) -> String {
    let (role, namespaces) = access(entry);
    if namespaces.is_empty() { quoted(role) } else { format!("{} of {}", quoted(role), listed(namespaces)) }
}

/// An entry with the user's tier and namespaces, and every other key of `old`.
pub fn aligned(old: Option<&Value>, user: &User, email: Option<&Email>) -> Value {
    let mut entry = old.and_then(Value::as_object).cloned().unwrap_or_default();
    entry.insert("role".into(), json!(user.tier));
    entry.extend(email.map(|email| ("email".into(), json!(email))));
    let wanted: BTreeSet<String> = user.namespaces.iter().map(ToString::to_string).collect();
    if old.is_none_or(|old| access(old).1 != wanted) {
        entry.insert("namespaces".into(), json!(wanted));
    }
    entry.into()
}

pub fn email_in(entry: &Value) -> Option<Email> {
    Email::parse(text_at(entry, "/email")).ok()
}

fn mismatch(found: &Value, wanted: &Value, key: &KubeUser) -> Option<Problem> {
    (access(found) != access(wanted)).then(|| {
        Problem::new(
            format!(
                "the roster says {}, and k8s_users says {} for `{key}`: nothing new is granted",
                describe(wanted),
                describe(found)
            ),
            "correct whichever is wrong; if the roster is right, `provision-users cutover` brings everything to it",
        )
    })
}

impl Entries {
    pub fn get(&self, key: &KubeUser) -> Option<&Value> {
        self.0.get(&**key)
    }

    /// What a missing entry is made from: the one that was taken from them, or the one under their former key.
    pub fn earlier<'a>(&'a self, key: &KubeUser, person: &'a Person) -> Option<&'a Value> {
        let is_theirs = |entry: &&Value| email_in(entry).is_some_and(|email| person.has_had_address(&email));
        let under_former_key = || person.k8s_users().filter_map(|former| self.get(former)).find(is_theirs);
        person.saved_entries.get(&**key).or_else(under_former_key).or_else(|| person.saved_entries.values().next())
    }

    /// How a user's entry contradicts the roster, if it does.
    pub fn mismatch(&self, user: &User) -> Option<Problem> {
        mismatch(self.get(&user.k8s_user)?, &aligned(None, user, None), &user.k8s_user)
    }
}

/// An entry that an offboarding took out comes back with all its keys.
pub fn plan(people: &[Grantee<'_>], entries: &Entries, ledger: &Ledger) -> Plan<Add> {
    let mut plan = Plan::default();
    for Grantee { name, user, email } in people {
        let key = &user.k8s_user;
        match (entries.get(key), email) {
            (None, Some(email)) => {
                let earlier = ledger.people.get(*name).and_then(|person| entries.earlier(key, person));
                let entry = aligned(earlier, user, Some(email));
                plan.step(
                    Change::add(name, Topic::VAULT, format!("add `{key}` to k8s_users as {}", describe(&entry))),
                    Add { key: key.clone(), entry },
                );
            }
            (Some(entry), Some(email)) => {
                if let Some(other) = email_in(entry).filter(|other| other != email) {
                    let cause = format!("the roster says {email}, and k8s_users says {other}; the roster's is used");
                    plan.warn(*name, Topic::VAULT, Problem::new(cause, "correct whichever is wrong"));
                }
            }
            (_, None) => {}
        }
    }
    plan
}

/// Adds all the entries in one write. One that another writer has added since the plan is asserted instead.
pub fn apply(vault: &Vault, field: &KvField, additions: &[&Add]) -> Vec<Result<(), Problem>> {
    let mut results = Vec::new();
    let written = edit(vault, field, |entries| {
        let add = |Add { key, entry }: &Add| {
            mismatch(entries.entry(&**key).or_insert_with(|| entry.clone()), entry, key).map_or(Ok(()), Err)
        };
        results = additions.iter().copied().map(add).collect();
    });
    written.map_or_else(|problem| vec![Err(problem); additions.len()], |()| results)
}
