//! A person's account on this host, and what was written into its home.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::offboarding::Offboarding;
use crate::model::Runtime;
use crate::model::{Account, Digest, Gid, Uid, UserName};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub uid: Uid,
    pub gid: Gid,
    pub origin: Origin,
    /// Still known after someone has deleted the account by hand.
    pub home: PathBuf,
    /// The mount point under which the home was last seen, unless that is the root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volume: Option<Volume>,
    /// The login shell that we set. It follows the roster until its owner changes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shell: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Subordinates::is_empty")]
    pub subordinates: Subordinates,
    /// While the roster's `expires` stands in the shadow file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expiry: Option<Expiry>,
    /// The files in the home, by path within it.
    #[serde(default, skip_serializing_if = "Written::is_empty")]
    pub files: Written,
    /// Kept apart from `files`, because each of these is withdrawn once it is no longer delivered.
    #[serde(default, skip_serializing_if = "Written::is_empty")]
    pub credential_files: Written,
    /// The roster's lines in `authorized_keys`.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub ssh_keys: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offboarding: Option<Offboarding>,
    /// The home is new, and this host's backups of their logins are still to be restored.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_logins: bool,
}

impl Record {
    pub fn new(account: &Account, origin: Origin) -> Self {
        let Account { uid, gid, home, .. } = account.clone();
        Self {
            uid,
            gid,
            origin,
            home,
            volume: None,
            shell: None,
            subordinates: Subordinates::default(),
            expiry: None,
            files: Written::default(),
            credential_files: Written::default(),
            ssh_keys: BTreeSet::new(),
            offboarding: None,
            awaits_logins: false,
        }
    }

    pub fn of_pod(name: &UserName) -> Self {
        Self::new(&Account::in_pod(name), Origin::Created)
    }

    pub fn runtime(&self) -> Runtime {
        Runtime::of(self.uid)
    }

    pub fn account(&self, name: &UserName) -> Account {
        Account { name: name.clone(), uid: self.uid, gid: self.gid, home: self.home.clone() }
    }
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    pub point: PathBuf,
    pub since: jiff::Timestamp,
}

/// Values of the shadow file's field: a day number, or nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Expiry {
    pub before: String,
    /// All that we have put there. Any other was set by hand.
    pub written: BTreeSet<String>,
}

/// Ranges of /etc/subuid and /etc/subgid.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Subordinates {
    pub uids: Vec<Range<u32>>,
    pub gids: Vec<Range<u32>>,
}

impl Subordinates {
    pub fn is_empty(&self) -> bool {
        self.uids.is_empty() && self.gids.is_empty()
    }

    pub fn include(&mut self, other: &Self) {
        for (own, more) in [(&mut self.uids, &other.uids), (&mut self.gids, &other.gids)] {
            for range in more {
                if !own.contains(range) {
                    own.push(range.clone());
                }
            }
        }
    }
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

    pub fn knows(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }

    /// Moves these paths into a list of their own.
    pub fn split_off(&mut self, paths: &[&str]) -> Self {
        Self(paths.iter().filter_map(|path| self.0.remove_entry(*path)).collect())
    }
}
