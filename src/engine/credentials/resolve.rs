//! From the roster's references to values. The environment is never a source.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::private::Private;
use crate::model::{Credential, Kind, Owner, Problem, Secret, UserName};
use crate::pod::order::{Answer, Handed};
use crate::roster::{Credentials, Reference, User};
use crate::secrets::Contents;
use crate::services::vault::kv::{Fields, Place};
use crate::services::{Clients, required};

#[derive(Debug)]
pub struct Sources {
    contents: Contents,
    /// The Vault secrets that references name, each read once.
    named: BTreeMap<String, Result<Fields, Problem>>,
    /// Inside a pod, this takes the place of both.
    handed: Option<Handed>,
}

#[derive(Debug)]
pub struct Resolved {
    pub value: Secret,
    pub expires: Option<Timestamp>,
    /// Others may hold it too.
    pub is_shared: bool,
}

#[derive(Debug)]
pub enum Failure {
    /// Known not to be there. The user gets the rest.
    Dangling(Problem),
    /// Nobody can tell, so what was delivered before stays.
    Unreadable(Problem),
}

/// What goes out to one user.
#[derive(Debug, Default)]
pub struct Tally {
    /// The shared credentials among it.
    pub held: BTreeSet<String>,
    pub expiries: BTreeMap<String, Timestamp>,
}

impl Tally {
    pub fn add(&mut self, name: &UserName, reference: &Reference, resolved: &Resolved) {
        let label = if resolved.is_shared { reference.to_string() } else { format!("{name}/{reference}") };
        self.held.extend(resolved.is_shared.then(|| label.clone()));
        self.expiries.extend(resolved.expires.map(|time| (label, time)));
    }
}

/// A user's reference for each kind, and whether it is only the default.
pub fn by_kind<'a>(section: &'a Credentials, user: &'a User) -> BTreeMap<Kind, (&'a Reference, bool)> {
    // A default must not outrank a reference of the same tool's other kind.
    let is_open = |kind: &Kind| user.credential_refs.keys().all(|named| named.provider() != kind.provider());
    let defaults =
        section.defaults.iter().filter(|(kind, _)| is_open(kind)).map(|(kind, reference)| (*kind, (reference, true)));
    defaults.chain(user.credential_refs.iter().map(|(kind, reference)| (*kind, (reference, false)))).collect()
}

impl Sources {
    pub fn new<'a>(
        contents: Contents,
        section: &'a Credentials,
        users: impl Iterator<Item = &'a User>,
        clients: &Clients<'_>,
    ) -> Self {
        let references = users
            .flat_map(|user| user.credential_refs.values())
            .chain(section.defaults.values())
            .chain(section.extras().filter_map(|(_, secret)| secret));
        let mut named = BTreeMap::new();
        for reference in references {
            if let Reference::Vault(field) = reference {
                let place = Place::of(field);
                named.entry(place.to_string()).or_insert_with(|| Ok(required(clients.vault())?.read(&place)?.0));
            }
        }
        Self { contents, named, handed: None }
    }

    pub fn handed(handed: Handed) -> Self {
        Self { contents: Contents::new(), named: BTreeMap::new(), handed: Some(handed) }
    }

    fn find(&self, owner: &Owner, name: &str) -> Option<&Result<Credential, Problem>> {
        self.contents.get(owner)?.get(name)
    }

    /// The user's own entry of that name, else the shared one.
    pub fn resolve(&self, private: &Private, reference: &Reference, kind: Option<Kind>) -> Result<Resolved, Failure> {
        let dangling = |cause: String, remedy: String| Err(Failure::Dangling(Problem::new(cause, remedy)));
        if let Some(handed) = &self.handed {
            let remedy = "ask an admin to run `provision-users status`";
            return match handed.get(reference, kind).cloned() {
                Some(Answer::Is { value, expires }) => Ok(Resolved { value, expires, is_shared: false }),
                Some(Answer::Missing) => dangling(format!("the host has no `{reference}` for you"), remedy.into()),
                None => {
                    Err(Failure::Unreadable(Problem::new(format!("the host could not read `{reference}`"), remedy)))
                }
            };
        }
        let name = match reference {
            Reference::Named(name) => name,
            Reference::Vault(field) => {
                let fields = self
                    .named
                    .get(&Place::of(field).to_string())
                    .map(Result::as_ref)
                    .transpose()
                    .map_err(|problem| Failure::Unreadable(problem.clone()))?;
                return match fields
                    .and_then(|fields| fields.get(&*field.field)?.as_str())
                    .map(Secret::new)
                    .filter(Credential::can_hold)
                {
                    Some(value) => Ok(Resolved { value, expires: None, is_shared: true }),
                    None => dangling(
                        format!("{reference} is not there, or is not text"),
                        "write it in Vault, or correct the reference".into(),
                    ),
                };
            }
        };
        if let Some(problem) = private.problem.clone().filter(|_| private.is_unknown) {
            return Err(Failure::Unreadable(problem));
        }
        let own = private.bundle.get(&**name);
        match own.or_else(|| self.find(&Owner::Shared, name)) {
            Some(Err(problem)) => Err(Failure::Unreadable(problem.clone())),
            Some(Ok(found)) => match kind.filter(|kind| *kind != found.kind) {
                Some(kind) => dangling(
                    format!("`{name}` is of kind {}, and is named for {}", found.kind.as_str(), kind.as_str()),
                    "correct the reference".into(),
                ),
                None => Ok(Resolved { value: found.value.clone(), expires: found.expires, is_shared: own.is_none() }),
            },
            None => match self
                .contents
                .iter()
                .find(|(_, bundle)| bundle.contains_key(&**name))
                .and_then(|(owner, _)| owner.user())
            {
                Some(owner) => dangling(
                    format!("`{name}` is private to {owner}"),
                    "refer to a shared credential, or to one of their own".into(),
                ),
                None => dangling(
                    format!("no credential is named `{name}`"),
                    format!(
                        "add it with `provision-users creds set {name} --kind {}`",
                        kind.unwrap_or(Kind::Other).as_str()
                    ),
                ),
            },
        }
    }
}

/// Who refers to each entry of the store.
pub fn users_of<'a>(
    section: &Credentials,
    users: impl Iterator<Item = (&'a UserName, &'a User)>,
    contents: &Contents,
) -> BTreeMap<(Owner, String), BTreeSet<&'a UserName>> {
    let mut using: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (name, user) in users {
        for reference in
            by_kind(section, user).into_values().map(|(reference, _)| reference).chain(section.extra_references(name))
        {
            let (own, entry) = (Owner::User(name.clone()), reference.to_string());
            let owner =
                if contents.get(&own).is_some_and(|bundle| bundle.contains_key(&entry)) { own } else { Owner::Shared };
            using.entry((owner, entry)).or_default().insert(name);
        }
    }
    using
}
