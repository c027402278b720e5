//! A token that the user gave on this host, and that one from another host has replaced. One is kept for each tool.

use std::collections::BTreeMap;
use std::path::Path;

use super::disk;
use super::origins::{Origins, TokenOrigin};
use crate::model::{Digest, Kind, Problem, Provider, Secret};
use crate::sys::files;

type Tokens<'a> = BTreeMap<Kind, &'a Secret>;

pub fn path(provider: Provider) -> String {
    format!(".config/workstation/replaced-{}-token", provider.as_str())
}

/// The login that the tool's own flow has replaced.
pub fn login_path(provider: Provider) -> String {
    format!(".config/workstation/replaced-{}-login", provider.as_str())
}

/// The login as it was before a flow that is under way.
pub fn spare_path(provider: Provider) -> String {
    format!(".config/workstation/spare-{}-login", provider.as_str())
}

pub fn forget(home: &Path, provider: Provider) -> Result<(), Problem> {
    files::remove(&home.join(path(provider)))
}

/// Comes before the sync turns the shared logins `old` into `new`.
pub fn keep(home: &Path, old: &Tokens<'_>, new: &Tokens<'_>) -> Result<(), Problem> {
    let origins = Origins::load(home)?;
    for provider in Provider::ALL.into_iter().filter(|provider| *provider != Provider::Git) {
        let kinds = provider.kinds();
        let incoming: Vec<&Secret> = kinds.iter().filter_map(|kind| new.get(kind).copied()).collect();
        if incoming.is_empty() {
            forget(home, provider)?;
            continue;
        }
        for (kind, token) in old.iter().filter(|(kind, token)| kinds.contains(kind) && !incoming.contains(token)) {
            let copy = home.join(path(provider));
            match origins.tokens.get(kind).filter(|origin| origin.digest == Digest::of(token.expose())) {
                Some(origin) if origin.is_synced => {}
                Some(_) => disk::write(&copy, token.expose())?,
                // After a kill it may be a synced one, which must not push out the user's.
                None => disk::create(&copy, token.expose())?,
            }
        }
    }
    Ok(())
}

/// Notes the tokens that the user has given, and which are not in the store yet.
pub fn note_given(home: &Path, given: &Tokens<'_>) -> Result<(), Problem> {
    Origins::update(home, |origins| {
        for (kind, token) in given.iter().filter(|(kind, _)| **kind != Kind::SshKey) {
            origins.tokens.insert(*kind, TokenOrigin { digest: Digest::of(token.expose()), is_synced: false });
        }
    })
}

/// Notes the tokens that the sync brings. One that was given here, and only comes back, stays the user's.
pub fn note_synced(home: &Path, old: &Tokens<'_>, new: &Tokens<'_>) -> Result<(), Problem> {
    Origins::update(home, |origins| {
        for (kind, token) in new.iter().filter(|(kind, _)| **kind != Kind::SshKey) {
            let digest = Digest::of(token.expose());
            if origins.tokens.get(kind).is_none_or(|known| known.digest != digest) {
                origins.tokens.insert(*kind, TokenOrigin { digest, is_synced: old.get(kind) != Some(token) });
            }
        }
    })
}
