//! The credential store in KV v2: a secret for each owner, and in it a field for each credential.

use serde_json::Value;
use vaultrs::api::kv2::requests::{DeleteSecretMetadataRequest, DestroySecretVersionsRequest, ListSecretsRequest};

use super::Vault;
use super::kv::Place;
use crate::ledger;
use crate::model::{Checked, Owner, Problem, UserName};
use crate::secrets::{Bundle, Contents, Edits, Unreadable};
use crate::services::transport::texts_at;

const VERSION: u32 = 1;
/// How many versions Vault keeps unless it is told otherwise.
const KEPT_VERSIONS: u32 = 10;

#[derive(Clone)]
pub struct InVault<'a> {
    pub vault: &'a Vault,
    pub root: Place,
}

impl InVault<'_> {
    fn place(&self, below: impl std::fmt::Display) -> Place {
        Place { mount: self.root.mount.clone(), path: format!("{}/{below}", self.root.path) }
    }

    /// One read for the shared credentials, and one for each wanted user who has any of their own.
    pub fn read(&self, wanted: impl Fn(&UserName) -> bool) -> Result<(Contents, Unreadable), Problem> {
        let Place { mount, path } = self.place("users");
        let listed = texts_at(&self.vault.send(&ListSecretsRequest { mount, path })?.unwrap_or_default(), "/data/keys");
        let users = listed.iter().filter_map(|name| UserName::parse(name).ok()).filter(wanted);
        let bundle = |owner: &Owner| -> Result<Bundle, Problem> {
            let place = self.place(owner);
            let entry = |(name, stored): (String, Value)| {
                // The parser's own message may quote the value.
                let damaged = |problem: Problem| {
                    Problem::new(
                        format!("the field {name} of Vault's {place} is not a credential that this release can read"),
                        problem.remedy,
                    )
                };
                let credential = ledger::decode(
                    stored.as_str().unwrap_or_default().as_bytes(),
                    VERSION,
                    "set it again with `creds set`",
                )
                .map_err(damaged);
                (name, credential)
            };
            Ok(self.vault.read(&place)?.0.into_iter().map(entry).collect())
        };
        let (mut contents, mut unreadable) =
            (Contents::from([(Owner::Shared, bundle(&Owner::Shared)?)]), Unreadable::new());
        for user in users {
            let owner = Owner::User(user.clone());
            match bundle(&owner) {
                Ok(bundle) => drop(contents.insert(owner, bundle)),
                Err(problem) => drop(unreadable.insert(user, problem)),
            }
        }
        Ok((contents, unreadable))
    }

    /// The versions before are destroyed, so that a replaced or removed value is gone, as in the embedded store.
    pub fn write(&self, owner: &Owner, edits: &Edits) -> Result<(), Problem> {
        let place = self.place(owner);
        let written = self.vault.update(&place, |fields| {
            for (name, credential) in edits {
                match credential {
                    Some(credential) => drop(fields.insert(name.clone(), ledger::encode(VERSION, credential)?.into())),
                    None => drop(fields.shift_remove(name)),
                }
            }
            Ok(())
        })?;
        let Some(version) = written.filter(|version| *version > 1) else { return Ok(()) };
        let versions = (version.saturating_sub(KEPT_VERSIONS).max(1)..version).map(u64::from).collect();
        self.vault.send(&DestroySecretVersionsRequest { mount: place.mount, path: place.path, versions }).map(drop)
    }

    pub fn purge(&self, owner: &Owner) -> Result<(), Problem> {
        let Place { mount, path } = self.place(owner);
        self.vault.send(&DeleteSecretMetadataRequest { mount, path }).map(drop)
    }
}
