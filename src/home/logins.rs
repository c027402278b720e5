//! The long-lived tokens and keys that a user gave to `auth`, and the files that are derived from them.
//! Both `auth` and the routine run's worker edit them, always as the user.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::env::{self, Env, Note};
use super::tools::{self, CODEX_AUTH};
use crate::ledger;
use crate::model::{Credential, CredentialSource, Digest, Kind, Problem, Provider, Remedy, Secret};
use crate::sys::dir::Attributes;
use crate::sys::{files, process};

pub const PATH: &str = ".config/workstation/logins.json";
pub const OWN_ENV: &str = ".config/workstation/own.env";
pub const SSH_KEY: &str = ".ssh/id_ed25519";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Logins {
    pub roster_source: CredentialSource,
    /// The user's own choice for this host.
    pub chosen_source: Option<CredentialSource>,
    pub shared: BTreeMap<Kind, Login>,
    pub local: BTreeMap<Kind, Secret>,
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

impl Logins {
    /// Root reads this too, so nothing in it is believed, and none of it is quoted.
    pub fn parse(file: &[u8]) -> Result<Self, Problem> {
        let remedy = "delete it: the next run brings back the shared logins";
        let logins: Option<Self> = ledger::decode(file, VERSION, remedy).ok();
        let is_sound = |logins: &Self| {
            let mut all = logins.shared.iter().map(|(kind, login)| (kind, &login.value)).chain(&logins.local);
            all.all(|(kind, value)| kind.provider().is_some() && Credential::can_hold(value))
        };
        logins
            .filter(is_sound)
            .ok_or_else(|| Problem::new(format!("~/{PATH} is damaged, too large, or from a later release"), remedy))
    }

    pub fn load(home: &Path) -> Result<Self, Problem> {
        match files::read(&home.join(PATH), 1 << 20).remedy(files::READ_REMEDY)? {
            Some(found) => Self::parse(&found.content),
            None => Ok(Self {
                roster_source: Note::read(&fs::read(home.join(env::PATH)).unwrap_or_default()).source,
                ..Self::default()
            }),
        }
    }

    pub fn source(&self) -> CredentialSource {
        self.chosen_source.unwrap_or(self.roster_source)
    }

    /// The logins that count on this host.
    pub fn in_force(&self) -> BTreeMap<Kind, &Secret> {
        match self.source() {
            CredentialSource::Shared => self
                .shared
                .iter()
                .filter(|(_, login)| !login.value.expose().is_empty())
                .map(|(kind, login)| (*kind, &login.value))
                .collect(),
            CredentialSource::Local => self.local.iter().map(|(kind, value)| (*kind, value)).collect(),
        }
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

fn write_private(home: &Path, path: &str, content: &str) -> Result<(), Problem> {
    let path = home.join(path);
    ledger::make_private(path.parent().unwrap_or(home))?;
    files::write(&path, content.as_bytes(), Attributes::PRIVATE)
}

/// Edits the logins under a lock. The derived files come first, so that doing it again finishes an edit that was cut short.
pub fn edit(home: &Path, edit: impl FnOnce(&mut Logins) -> bool) -> Result<bool, Problem> {
    let folder = home.join(PATH).with_file_name("");
    ledger::make_private(&folder)?;
    let lock = File::open(&folder).and_then(|lock| lock.lock().map(|()| lock));
    let _lock = lock.with_context(|| format!("cannot lock {}", folder.display())).remedy(files::WRITE_REMEDY)?;
    let before = Logins::load(home)?;
    let mut after = before.clone();
    if !edit(&mut after) {
        return Ok(false);
    }
    derive(home, &before, &after)?;
    write_private(home, PATH, &ledger::encode(VERSION, &after)?).map(|()| true)
}

/// Runs in a worker. Logins that the user has changed since the plan wait for the next run.
pub fn adopt(home: &Path, adoption: &Adoption) -> Result<bool, Problem> {
    edit(home, |logins| {
        *logins = adoption.logins.clone();
        fs::read(home.join(PATH)).ok().map(Digest::of) == adoption.seen
    })
}

fn derive(home: &Path, before: &Logins, after: &Logins) -> Result<(), Problem> {
    let (old, new) = (before.in_force(), after.in_force());
    let mut own = String::from("# Written by `provision-users auth`, from logins.json.\n");
    for (kind, value) in &new {
        // A default of the tool's other kind could outrank this login.
        let rivals = kind.provider().into_iter().flat_map(Provider::kinds).filter(|other| !new.contains_key(other));
        own.extend(rivals.filter_map(Kind::variable).map(|variable| format!("unset {variable}\n")));
        own.extend(kind.variable().map(|variable| env::export(variable, value)));
    }
    write_private(home, OWN_ENV, &own)?;
    if home.join(env::PATH).symlink_metadata().is_err() {
        write_private(home, env::PATH, &Env::default().render())?;
    }

    let found = |path: &str| fs::read_to_string(home.join(path)).ok();
    let (old_key, new_key) = (old.get(&Kind::Openai), new.get(&Kind::Openai));
    let file = found(CODEX_AUTH);
    let was_derived = file.is_some() && file == old_key.map(|key| tools::codex_auth(key));
    match new_key.filter(|_| {
        file.as_deref().is_none_or(|file| was_derived || holds_the_default(file, &found(env::PATH).unwrap_or_default()))
    }) {
        _ if old_key == new_key => {}
        Some(key) => write_private(home, CODEX_AUTH, &tools::codex_auth(key))?,
        None if was_derived => files::remove(&home.join(CODEX_AUTH))?,
        None => {}
    }

    // A key file that is not the one we know of is never touched.
    let (old_key, public) = (old.get(&Kind::SshKey).map(|key| key.expose()), format!("{SSH_KEY}.pub"));
    match (new.get(&Kind::SshKey), found(SSH_KEY).as_deref()) {
        (Some(key), file) if file != Some(key.expose()) && (file.is_none() || file == old_key) => {
            files::remove(&home.join(&public))?;
            write_private(home, SSH_KEY, key.expose())?;
            public_key(home).map_or(Ok(()), |line| write_private(home, &public, &line))
        }
        (None, file @ Some(_)) if file == old_key => {
            [&*public, SSH_KEY].iter().try_for_each(|path| files::remove(&home.join(path)))
        }
        _ => Ok(()),
    }
}

/// Whether Codex's file holds the key that was delivered as a default. Any other is the user's own, or outranks theirs.
fn holds_the_default(codex_auth: &str, delivered: &str) -> bool {
    let key = serde_json::from_str::<serde_json::Value>(codex_auth)
        .ok()
        .and_then(|json| Some(Secret::new(json.get("OPENAI_API_KEY")?.as_str()?)));
    let is_default = Note::read(delivered.as_bytes()).kinds.get(&Kind::Openai).is_some_and(|entry| entry.is_default);
    is_default && key.is_some_and(|key| delivered.contains(&env::export("OPENAI_API_KEY", &key)))
}

/// `None` for a key under a passphrase.
pub fn public_key(home: &Path) -> Option<String> {
    process::run(process::command("ssh-keygen").args(["-y", "-P", "", "-f"]).arg(home.join(SSH_KEY))).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_file_opens_whole() {
        ledger::assert_opens_whole::<Logins>(include_str!("../../tests/fixtures/logins-v1.json"));
    }
}
