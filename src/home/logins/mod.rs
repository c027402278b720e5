//! The long-lived tokens and keys that a user gave to `auth`, and the files that are derived from them.
//! Both `auth` and the routine run's worker edit them, always as the user.

pub mod disk;
pub mod key_file;
mod origins;
pub mod replaced;
pub mod ssh_key;
pub mod variables;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use self::disk::Content;
use self::ssh_key::{KeyChange, OwnKey};
use self::variables::OwnVariables;
use super::env::{self, Env, Note};
use super::tools;
use crate::ledger;
use crate::model::{Credential, CredentialSource, Digest, Kind, Problem, Provider, Remedy, Secret};
use crate::sys::files;

pub const PATH: &str = ".config/workstation/logins.json";
const VERSION: u32 = 2;
/// A file without variables is still written as this, so that an earlier release can read it.
const VERSION_WITHOUT_VARIABLES: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Logins {
    pub roster_source: CredentialSource,
    /// The user's own choice for this host.
    pub chosen_source: Option<CredentialSource>,
    pub shared: BTreeMap<Kind, Login>,
    pub local: BTreeMap<Kind, Secret>,
    #[serde(default, skip_serializing_if = "OwnVariables::is_empty")]
    pub variables: OwnVariables,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Login {
    /// Empty once revoked.
    pub value: Secret,
    /// Made here, and not yet in the store.
    pub pending: bool,
}

/// What the routine run has settled with the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Adoption {
    /// What the file held when that was planned.
    pub seen: Option<Digest>,
    pub logins: Logins,
}

/// Who changes the logins, which decides what may be taken away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Sync,
    User,
    /// The user, with `auth revoke`.
    Revoker(Provider),
}

impl Logins {
    /// Root reads this too, so nothing in it is believed, and none of it is quoted.
    pub fn parse(file: &[u8]) -> Result<Self, Problem> {
        let remedy = "delete it: the next run brings back the shared logins";
        let logins: Option<Self> = ledger::decode(file, VERSION, remedy).ok();
        let is_sound = |logins: &Self| {
            let mut all = logins.shared.iter().map(|(kind, login)| (kind, &login.value)).chain(&logins.local);
            all.all(|(kind, value)| kind.provider().is_some() && Credential::can_hold(value))
                && logins.variables.is_sound()
        };
        logins
            .filter(is_sound)
            .ok_or_else(|| Problem::new(format!("~/{PATH} is damaged, too large, or from a later release"), remedy))
    }

    pub fn load(home: &Path) -> Result<Self, Problem> {
        match disk::read(&home.join(PATH))? {
            Content::Bytes(file) => Self::parse(&file),
            Content::Foreign => Err(Problem::new(format!("~/{PATH} is too large, or no regular file"), "move it away")),
            Content::Absent => match disk::read(&home.join(env::PATH))? {
                Content::Bytes(file) => Ok(Self { roster_source: Note::read(&file).source, ..Self::default() }),
                Content::Absent | Content::Foreign => Ok(Self::default()),
            },
        }
    }

    pub fn source(&self) -> CredentialSource {
        self.chosen_source.unwrap_or(self.roster_source)
    }

    /// The logins that count on this host.
    pub fn in_force(&self) -> BTreeMap<Kind, &Secret> {
        match self.source() {
            CredentialSource::Shared => self.shared_where(|_| true),
            CredentialSource::Local => self.local.iter().map(|(kind, value)| (*kind, value)).collect(),
        }
    }

    fn shared_where(&self, is_wanted: impl Fn(&Login) -> bool) -> BTreeMap<Kind, &Secret> {
        let wanted = self.shared.iter().filter(|(_, login)| !login.value.expose().is_empty() && is_wanted(login));
        wanted.map(|(kind, login)| (*kind, &login.value)).collect()
    }

    /// Leaves a provider with this one login, or with none.
    pub fn set(&mut self, provider: Provider, login: Option<&(Kind, Secret)>) {
        for kind in provider.kinds() {
            let value = login.filter(|(given, _)| *given == kind).map(|(_, value)| value.clone());
            match (self.source(), value) {
                // The revocation is noted even for a login that this host has not heard of yet.
                (CredentialSource::Shared, value) => {
                    drop(self.shared.insert(kind, Login { value: value.unwrap_or_default(), pending: true }));
                }
                (CredentialSource::Local, Some(value)) => drop(self.local.insert(kind, value)),
                (CredentialSource::Local, None) => drop(self.local.remove(&kind)),
            }
        }
    }
}

fn lock(home: &Path) -> Result<File, Problem> {
    let folder = home.join(PATH).with_file_name("");
    ledger::make_private(&folder)?;
    let lock = File::open(&folder).and_then(|lock| lock.lock().map(|()| lock));
    lock.with_context(|| format!("cannot lock {}", folder.display())).remedy(files::WRITE_REMEDY)
}

/// Edits the logins under a lock.
pub fn edit(home: &Path, author: Author, edit: impl FnOnce(&mut Logins) -> bool) -> Result<bool, Problem> {
    let _lock = lock(home)?;
    let before = Logins::load(home)?;
    let mut after = before.clone();
    if !edit(&mut after) {
        return Ok(false);
    }
    save(home, author, &before, &after).map(|()| true)
}

/// Runs in a worker. Logins that the user has changed since the plan wait for the next run.
pub fn adopt(home: &Path, adoption: &Adoption) -> Result<bool, Problem> {
    let _lock = lock(home)?;
    let is_as_seen = match disk::read(&home.join(PATH))? {
        Content::Bytes(file) => adoption.seen == Some(Digest::of(file)),
        Content::Absent => adoption.seen.is_none(),
        Content::Foreign => false,
    };
    if !is_as_seen {
        return Ok(false);
    }
    save(home, Author::Sync, &Logins::load(home)?, &adoption.logins).map(|()| true)
}

/// The logins are written last, so that doing it again finishes an edit that was cut short.
fn save(home: &Path, author: Author, before: &Logins, after: &Logins) -> Result<(), Problem> {
    let (old, new) = (before.in_force(), after.in_force());
    let old_shared = before.shared_where(|_| true);
    let takes_from_store = author == Author::Sync && after.source() == CredentialSource::Shared;
    if takes_from_store {
        replaced::keep(home, &old_shared, &new)?;
        variables::keep_replaced(home, &before.variables, &after.variables)?;
    }
    if let Author::Revoker(provider) = author {
        replaced::forget(home, provider)?;
    }
    write_variables(home, after)?;
    // A file that cannot be read holds up neither the variables nor the other files.
    let mut followed = Ok(());
    // A run plans the key files itself, together with the keys that it delivers.
    for file in tools::key_files().filter(|_| author != Author::Sync) {
        followed =
            followed.and(key_file::follow(home, file, old.get(&file.kind).copied(), new.get(&file.kind).copied()));
    }
    ssh_key::follow(home, &key_change(author, before, after)).and(followed)?;
    if takes_from_store {
        replaced::note_synced(home, &old_shared, &new)?;
    } else {
        replaced::note_given(home, &after.shared_where(|login| login.pending))?;
    }
    let version = if after.variables.is_empty() { VERSION_WITHOUT_VARIABLES } else { VERSION };
    disk::write(&home.join(PATH), &ledger::encode(version, after)?)
}

fn key_change<'a>(author: Author, before: &'a Logins, after: &'a Logins) -> KeyChange<'a> {
    let [old, new] = [before, after].map(|logins| logins.in_force().remove(&Kind::SshKey));
    let own_key = if author == Author::Revoker(Provider::Git) {
        OwnKey::IsDeleted
    } else if new.is_none() || before.source() != after.source() {
        OwnKey::IsSetAside
    } else {
        OwnKey::Stays
    };
    let is_stored = after.shared.get(&Kind::SshKey).is_some_and(|login| !login.pending);
    KeyChange { old, new, new_is_from_store: is_stored && after.source() == CredentialSource::Shared, own_key }
}

fn write_variables(home: &Path, logins: &Logins) -> Result<(), Problem> {
    let mut own = String::from("# Written by `provision-users auth`, from logins.json.\n");
    own += &env::overriding(&logins.in_force());
    own.extend(logins.variables.in_force(logins.source()).into_iter().map(|(name, value)| env::export(name, value)));
    disk::write(&home.join(env::OWN_PATH), &own)?;
    if !disk::exists(&home.join(env::PATH))? {
        disk::create(&home.join(env::PATH), &Env::default().render())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_file_opens_whole() {
        ledger::assert_opens_whole::<Logins>(include_str!("../../../tests/fixtures/logins-v1.json"));
    }

    #[test]
    fn a_version_2_file_opens_whole() {
        ledger::assert_opens_whole::<Logins>(include_str!("../../../tests/fixtures/logins-v2.json"));
    }
}
