//! What was made, and what was found. It is saved before the changes that it describes, and again after them.

mod offboarding;
mod routes;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use offboarding::{Identity, LoginState, Offboarding, PasswordState, Stage};
pub use routes::{RouteHistory, RouteTable};

use crate::model::{Account, Digest, Gid, Port, Ports, Problem, Remedy, ServiceName, Uid, UserName};
use crate::sys::dir::Attributes;
use crate::sys::files;

pub const STATE_DIR: &str = "/var/lib/provision-users";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    pub accounts: BTreeMap<UserName, Record>,
    pub ports: Ports,
    /// The machine-wide files, by absolute path.
    pub files: Written,
    /// Every config base that links have pointed to, which is how an old link is known to be ours.
    pub bases: BTreeSet<PathBuf>,
    /// `None` until the maps have been read once.
    pub routes: Option<RouteHistory>,
    pub retired: Retired,
    pub shared: Shared,
}

/// The `k8s_users` entries that offboardings took out, by login up to its `@`. A `k8s_user` may pass to someone else.
pub type SavedEntries = BTreeMap<String, serde_json::Value>;

/// What this host remembers about the shared services.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Shared {
    /// Users whose `k8s_users` entry contradicted the roster when it was last read.
    pub frozen: BTreeMap<UserName, Problem>,
    /// A digest of the policy that Vault was last seen to hold for each user.
    pub policies: BTreeMap<UserName, Digest>,
    pub saved_entries: SavedEntries,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub uid: Uid,
    pub gid: Gid,
    pub origin: Origin,
    /// Still known after someone has deleted the account by hand.
    pub home: PathBuf,
    /// The login shell that we set. It follows the roster until its owner changes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shell: Option<PathBuf>,
    /// The files in the home, by path within it.
    #[serde(default, skip_serializing_if = "Written::is_empty")]
    pub files: Written,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<Identity>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offboarding: Option<Offboarding>,
    /// Every shared credential that they have ever been given here.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub held_credentials: BTreeSet<String>,
    /// The home is new, and this host's backups of their logins are still to be restored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_logins: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    /// Its making has begun, and is not known to have ended.
    Unfinished,
    Created,
    Adopted,
    /// It comes from LDAP or another name service.
    External,
}

/// Numbers that someone has had, and that nobody else may get.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Retired {
    /// The highest ordinary UID or GID ever seen, on anyone's account.
    pub highest_id: u32,
    pub uids: BTreeMap<Uid, UserName>,
    pub gids: BTreeMap<Gid, UserName>,
    pub ports: BTreeMap<Port, UserName>,
}

/// What was last written to each file. While a write is under way, the old and the new content both count.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Written(BTreeMap<String, Vec<Digest>>);

impl Written {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn holds(&self, path: &str, digest: &Digest) -> bool {
        self.0.get(path).is_some_and(|digests| digests.contains(digest))
    }

    pub fn expect(&mut self, path: &str, digest: Digest) {
        if !self.holds(path, &digest) {
            self.0.entry(path.to_owned()).or_default().push(digest);
        }
    }

    pub fn settle(&mut self, path: &str, digest: Digest) {
        self.0.insert(path.to_owned(), vec![digest]);
    }

    pub fn forget(&mut self, path: &str) {
        self.0.remove(path);
    }
}

impl Record {
    pub fn new(account: &Account, origin: Origin) -> Self {
        let Account { uid, gid, home, .. } = account.clone();
        Self {
            uid,
            gid,
            origin,
            home,
            shell: None,
            files: Written::default(),
            identity: None,
            offboarding: None,
            held_credentials: BTreeSet::new(),
            awaits_logins: false,
        }
    }
}

impl Ledger {
    pub fn load() -> Result<Self, Problem> {
        let remedy =
            "restore it from a backup, or move it away: a lost ledger costs history, never access, data or ports";
        Ok(load(&state_path("ledger.json"), VERSION, remedy)?.unwrap_or_default())
    }

    pub fn save(&self) -> Result<(), Problem> {
        save(&state_path("ledger.json"), VERSION, self)
    }

    /// Records an account. If the name had other numbers before, those are retired.
    pub fn enrol(&mut self, name: &UserName, record: Record) {
        let (uid, gid) = (record.uid, record.gid);
        if let Some(old) = self.accounts.insert(name.clone(), record) {
            self.retired.uids.extend((old.uid != uid).then(|| (old.uid, name.clone())));
            self.retired.gids.extend((old.gid != gid).then(|| (old.gid, name.clone())));
        }
    }

    pub fn is_held(&self, name: &UserName) -> bool {
        self.accounts.get(name).and_then(|record| record.offboarding.as_ref()).is_some_and(|progress| progress.hold)
    }

    /// Forgets a destroyed account, but for the numbers that nobody else may get.
    pub fn retire(&mut self, name: &UserName) {
        if let Some(record) = self.accounts.remove(name) {
            self.retired.uids.insert(record.uid, name.clone());
            self.retired.gids.insert(record.gid, name.clone());
        }
        self.retired
            .ports
            .extend(self.ports.values_mut().filter_map(|ports| ports.remove(name)).map(|port| (port, name.clone())));
        self.shared.frozen.remove(name);
        self.shared.policies.remove(name);
    }

    pub fn was_destroyed(&self, name: &UserName) -> bool {
        !self.accounts.contains_key(name) && self.retired.uids.values().any(|holder| holder == name)
    }

    /// Undoes [`Ledger::retire`]. On another host than theirs, a port may be taken; they then get a new one.
    pub fn take_back(&mut self, name: &UserName, record: Record, ports: &BTreeMap<ServiceName, Port>) {
        self.retired.uids.remove(&record.uid);
        self.retired.gids.remove(&record.gid);
        self.enrol(name, record);
        for (service, port) in ports {
            let holders = self.ports.values().flatten().filter(|(_, held)| *held == port).map(|(holder, _)| holder);
            if holders.chain(self.retired.ports.get(port)).all(|holder| holder == name) {
                self.retired.ports.remove(port);
                self.assign_port(service, name, *port);
            }
        }
    }

    pub fn port(&self, service: &ServiceName, user: &UserName) -> Option<Port> {
        self.ports.get(service)?.get(user).copied()
    }

    pub fn assign_port(&mut self, service: &ServiceName, user: &UserName, port: Port) {
        if self.port(service, user) != Some(port)
            && let Some(old) = self.ports.entry(service.clone()).or_default().insert(user.clone(), port)
        {
            self.retired.ports.insert(old, user.clone());
        }
    }
}

/// The time, to the second.
pub fn now() -> jiff::Timestamp {
    let now = jiff::Timestamp::now();
    jiff::Timestamp::from_second(now.as_second()).unwrap_or(now)
}

/// A time as part of a file's name.
pub fn stamp(time: jiff::Timestamp) -> String {
    time.strftime("%Y%m%dT%H%M%SZ").to_string()
}

pub fn state_path(name: &str) -> PathBuf {
    Path::new(STATE_DIR).join(name)
}

/// Makes the state folder, or one inside it, for root alone.
pub fn make_private(folder: &Path) -> Result<(), Problem> {
    files::make_folders(folder, 0o700).remedy(files::WRITE_REMEDY)
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    version: u32,
    #[serde(flatten)]
    body: &'a T,
}

/// Writes one of our stored formats: JSON with a `version`, for root alone.
pub fn save(path: &Path, version: u32, body: &impl Serialize) -> Result<(), Problem> {
    let json = encode(version, body).map_err(|problem| problem.at(path.display()))?;
    make_private(path.parent().unwrap_or(path))?;
    files::write(path, json.as_bytes(), Attributes::PRIVATE)
}

pub fn encode(version: u32, body: &impl Serialize) -> Result<String, Problem> {
    let json = serde_json::to_string(&Versioned { version, body }).map_err(anyhow::Error::from);
    json.map(|json| json + "\n").remedy("use only paths that are valid UTF-8")
}

/// Reads one of our stored formats. A newer version is refused, since a rewrite would lose what is not understood.
pub fn load<T: DeserializeOwned>(path: &Path, version: u32, remedy: &str) -> Result<Option<T>, Problem> {
    let found = files::read(path, 256 << 20).remedy(remedy)?;
    found.map(|found| decode(&found.content, version, remedy).map_err(|problem| problem.at(path.display()))).transpose()
}

pub fn decode<T: DeserializeOwned>(json: &[u8], known: u32, remedy: &str) -> Result<T, Problem> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let damaged = |error: serde_json::Error| Problem::new(format!("it is damaged: {error}"), remedy);
    let Head { version } = serde_json::from_slice(json).map_err(damaged)?;
    if version > known {
        let cause = format!("it has format version {version}, and this release knows versions up to {known}");
        return Err(Problem::new(cause, "install the release that wrote it, or a later one"));
    }
    serde_json::from_slice(json).map_err(damaged)
}

/// Checks that a stored file's fixture loses nothing on its way through `T`.
#[cfg(test)]
pub fn assert_opens_whole<T: Serialize + DeserializeOwned>(fixture: &str) {
    let stored: serde_json::Value = serde_json::from_str(fixture).unwrap();
    let body: T = decode(fixture.as_bytes(), u32::MAX, "").unwrap();
    assert_eq!(serde_json::to_value(Versioned { version: 1, body: &body }).unwrap(), stored);
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = include_str!("../../tests/fixtures/ledger-v1.json");

    #[test]
    fn a_version_1_ledger_opens_whole() {
        assert_opens_whole::<Ledger>(V1);
    }

    #[test]
    fn a_newer_or_damaged_ledger_is_refused_and_never_taken_for_an_empty_one() {
        for (json, message) in
            [(r#"{"version": 99}"#, "version 99"), ("", "damaged"), ("{}", "damaged"), (&V1[..200], "damaged")]
        {
            assert!(decode::<Ledger>(json.as_bytes(), VERSION, "").unwrap_err().cause.contains(message));
        }
    }
}
