//! A person's private part of the store. It lies under their account's name, and says whose it is, because a store in
//! Vault is shared by hosts whose ledgers may never have met them.

use std::collections::BTreeMap;

use super::store::Store;
use crate::engine::context::Context;
use crate::ledger::{self, Identity, Person};
use crate::model::{Credential, Kind, Owner, Problem, Secret, UserName};
use crate::roster::User;
use crate::secrets::{Bundle, Contents, Edits};

/// No credential can have this name.
pub const OWNER_ENTRY: &str = "owner:";
const VERSION: u32 = 1;

#[derive(Debug, Default)]
pub struct Private {
    pub bundle: Bundle,
    /// Why `bundle` is empty although the store has something under the name.
    pub problem: Option<Problem>,
    /// It could not be read, so it may hold an entry of any name.
    pub is_unknown: bool,
    /// What has to be written for it to be theirs, under their present names.
    pub edits: Edits,
}

fn owner_in(bundle: &Bundle) -> Option<Identity> {
    let entry = bundle.get(OWNER_ENTRY)?.as_ref().ok()?;
    ledger::decode(entry.value.expose().as_bytes(), VERSION, "").ok()
}

/// The entry that marks a part as this user's.
pub fn owner_entry(user: &User) -> (String, Option<Credential>) {
    let identity = Identity { email: user.email.clone(), ..Identity::of_login(user.authentik_user.clone(), user.tier) };
    let value = Secret::new(ledger::encode(VERSION, &identity).unwrap_or_default());
    let description = format!("these are the credentials of {}", user.authentik_user);
    (OWNER_ENTRY.to_owned(), Some(Credential { kind: Kind::Other, value, description, expires: None }))
}

/// One that is not marked is taken for theirs.
pub fn could_be_of(bundle: &Bundle, person: &Person) -> bool {
    owner_in(bundle).is_none_or(|owner| person.identity().is_none() || person.has_been(&owner))
}

/// Refuses a part that holds someone else's credentials. `person` is whoever has the name in the ledger.
pub fn check_owner(bundle: &Bundle, name: &UserName, user: &User, person: Option<&Person>) -> Result<(), Problem> {
    if bundle.len() < 2 || !bundle.contains_key(OWNER_ENTRY) {
        return Ok(());
    }
    let owner = owner_in(bundle).ok_or_else(|| {
        Problem::new(
            format!("the entry that says whose the private credentials of {name} are is damaged"),
            format!("if they are this person's, run `provision-users creds rm {OWNER_ENTRY} --user {name}`"),
        )
    })?;
    if owner.is(user.claim())
        || person.is_some_and(|person| person.is_known_as(user.claim()) && person.has_been(&owner))
    {
        return Ok(());
    }
    let (old, new) = (&owner.login, &user.authentik_user);
    Err(Problem::new(
        format!("the private credentials under the name {name} are those of {old}; they do not pass to {new}"),
        format!(
            "for the same person, add `formerly: {{authentik_user: {old}}}`; for another, destroy the earlier account, \
             or remove each with `creds rm NAME --user {name}`"
        ),
    ))
}

/// Reads the shared credentials, and each user's own.
pub fn read(
    store: &Store<'_>,
    users: &BTreeMap<&UserName, &User>,
    context: &Context,
) -> Result<(Contents, BTreeMap<UserName, Private>), Problem> {
    let ledger = &context.ledger;
    let unlisted: Vec<_> = ledger.people.iter().filter(|(name, _)| !context.roster.users.contains_key(*name)).collect();
    let earlier_names = |name: &UserName, user: &User| {
        let renamed = ledger.people.get(name).into_iter().flat_map(|person| person.former().names.iter().rev());
        let moved = unlisted.iter().filter(|(_, person)| person.is_known_as(user.claim().by_login_alone()));
        renamed.chain(moved.map(|(other, _)| *other)).cloned().collect::<Vec<_>>()
    };
    let earlier: BTreeMap<&UserName, Vec<UserName>> =
        users.iter().map(|(name, user)| (*name, earlier_names(name, user))).collect();
    let is_wanted = |name: &UserName| users.contains_key(name) || earlier.values().flatten().any(|other| other == name);
    let (contents, unreadable) = store.read(is_wanted)?;

    let mut private = BTreeMap::new();
    for (&name, &user) in users {
        let mut names = std::iter::once(name).chain(earlier.get(name).into_iter().flatten());
        let Some(stored_as) =
            names.find(|name| unreadable.contains_key(*name) || contents.contains_key(&Owner::User((*name).clone())))
        else {
            continue;
        };
        let bundle = contents.get(&Owner::User(stored_as.clone())).cloned().unwrap_or_default();
        let part = match (unreadable.get(stored_as), check_owner(&bundle, stored_as, user, ledger.people.get(name))) {
            (Some(problem), _) => Private { problem: Some(problem.clone()), is_unknown: true, ..Private::default() },
            (None, Err(problem)) if stored_as == name => Private { problem: Some(problem), ..Private::default() },
            (None, Err(_)) => continue,
            (None, Ok(())) => {
                Private { edits: adoption(&bundle, user, stored_as != name), bundle, ..Private::default() }
            }
        };
        private.insert(name.clone(), part);
    }
    Ok((contents, private))
}

fn adoption(bundle: &Bundle, user: &User, has_moved: bool) -> Edits {
    let entries = bundle.iter().filter(|(entry, _)| *entry != OWNER_ENTRY);
    let is_marked =
        owner_in(bundle).is_some_and(|owner| owner.login == user.authentik_user && owner.email == user.email);
    if !entries.clone().any(|(_, found)| found.is_ok()) || is_marked && !has_moved {
        return Edits::new();
    }
    let copies =
        entries.filter(|_| has_moved).filter_map(|(entry, found)| Some((entry.clone(), Some(found.clone().ok()?))));
    copies.chain([owner_entry(user)]).collect()
}
