//! "Log in once": a user's own logins, between their home and their private part of the store.

use std::collections::BTreeMap;

use super::Home;
use crate::home::file::Edit;
use crate::home::logins::{self, Adoption, Login, Logins};
use crate::home::tools;
use crate::home::worker::Job;
use crate::model::{Credential, CredentialSource, Digest, Kind, Problem, Secret};
use crate::secrets::{Bundle, Edits};
use crate::sys::dir::Entry;

/// The store is written first. The jobs follow only if that worked.
#[derive(Debug, Default)]
pub struct Sync {
    pub edits: Edits,
    pub jobs: Vec<Job>,
    /// What it does, in words.
    pub summaries: Vec<String>,
}

fn login_name(kind: Kind) -> String {
    format!("login:{}", kind.as_str())
}

pub fn backup_prefix(host: &str) -> String {
    format!("backup:{host}:")
}

fn entry(kind: Kind, value: Secret, description: &str) -> Credential {
    Credential { kind, value, description: description.to_owned(), expires: None }
}

/// Plans the exchange of the long-lived logins, and gives them as they will then be.
pub fn logins(
    home: &Home,
    roster_source: CredentialSource,
    bundle: &Bundle,
    sync: &mut Sync,
) -> Result<Logins, Problem> {
    let file = match home.get(logins::PATH) {
        Entry::Is(file) => Some(file),
        Entry::Absent => None,
        Entry::Other(_) => return Ok(Logins::default()),
    };
    let found = file.map(|file| Logins::parse(file)).transpose()?;
    let mut next = Logins { roster_source, ..found.clone().unwrap_or_default() };
    let mut stored = BTreeMap::new();
    for (name, credential) in bundle.iter().filter(|(name, _)| name.starts_with("login:")) {
        let Credential { kind, value, .. } = credential.clone()?;
        stored.extend((*name == login_name(kind) && kind.provider().is_some()).then_some((kind, value)));
    }

    let is_shared = next.source() == CredentialSource::Shared;
    // What was given while the logins were shared still goes out after the user has switched.
    let may_collect = is_shared || roster_source == CredentialSource::Shared;
    for (kind, Login { value, pending }) in next.shared.iter().filter(|_| may_collect) {
        // One that the store has never heard of goes out too, so that a lost store loses no login.
        if stored.get(kind).map_or(!value.expose().is_empty(), |known| *pending && known != value) {
            sync.summaries.push(format!(
                "{} their {} login in the store",
                if value.expose().is_empty() { "revoke" } else { "keep" },
                kind.as_str()
            ));
            sync.edits.push((login_name(*kind), Some(entry(*kind, value.clone(), "their own login"))));
            stored.insert(*kind, value.clone());
        }
    }
    if is_shared {
        next.shared = stored
            .into_iter()
            .filter(|(_, value)| !value.expose().is_empty())
            .map(|(kind, value)| (kind, Login { value, pending: false }))
            .collect();
    } else {
        next.shared.retain(|_, _| !may_collect);
    }
    // A key of their own may have stood in the shared one's place until now.
    let lacks_key = next.in_force().contains_key(&Kind::SshKey) && *home.get(logins::ssh_key::PATH) == Entry::Absent;
    if lacks_key || found.as_ref().map_or(!next.shared.is_empty(), |found| *found != next) {
        sync.summaries.push("bring their logins here up to date".into());
        sync.jobs.push(Job::Logins(Adoption { seen: file.map(Digest::of), logins: next.clone() }));
    }
    Ok(next)
}

/// Logins whose refresh token works once are backed up for this host alone, and come back only into a new account.
pub fn backups(home: &Home, host: &str, is_new: bool, bundle: &Bundle, sync: &mut Sync) {
    for login in &tools::LOGINS {
        let (tool, name) = (login.provider.as_str(), backup_prefix(host) + login.provider.as_str());
        let kept =
            bundle.get(&name).and_then(|credential| credential.as_ref().ok()).map(|credential| &credential.value);
        match (home.get(login.path), kept) {
            (Entry::Is(file), _) if login.is_in(file) => {
                let value = str::from_utf8(file).ok().map(Secret::new).filter(Credential::can_hold);
                if let Some(value) = value.filter(|value| {
                    kept != Some(value) && serde_json::from_str::<serde::de::IgnoredAny>(value.expose()).is_ok()
                }) {
                    sync.summaries.push(format!("back up their {tool} login"));
                    sync.edits.push((name, Some(entry(Kind::Other, value, "a login of one host"))));
                }
            }
            (Entry::Absent, Some(kept)) if is_new => {
                sync.summaries.push(format!("restore their {tool} login"));
                sync.jobs.push(Job::File(Edit {
                    path: login.path.into(),
                    content: Some(kept.expose().into()),
                    replaces: None,
                }));
            }
            (Entry::Absent | Entry::Is(_), Some(_)) => {
                sync.summaries.push(format!("drop the backup of their {tool} login, as they have logged out"));
                sync.edits.push((name, None));
            }
            _ => {}
        }
    }
}
