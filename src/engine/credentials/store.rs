//! The two back ends, with one behaviour.

use crate::gated::Permit;
use crate::model::{Owner, Problem, UserName};
use crate::roster::{Credentials, StoreKind};
use crate::secrets::local::Local;
use crate::secrets::{Contents, Edits, Unreadable};
use crate::services::vault::kv::Place;
use crate::services::vault::store::InVault;
use crate::services::{Clients, required};

#[derive(Clone)]
pub enum Store<'a> {
    Local(Local),
    Vault(InVault<'a>),
}

impl<'a> Store<'a> {
    pub fn open(section: &Credentials, clients: &'a Clients<'_>) -> Result<Self, Problem> {
        Ok(match section.store {
            StoreKind::Local => Self::Local(Local::new(&section.key_file)),
            StoreKind::Vault => {
                let root = Place { mount: section.vault_mount.to_string(), path: section.vault_path.to_string() };
                Self::Vault(InVault { vault: required(clients.vault())?, root })
            }
        })
    }

    /// The shared credentials, and those of the wanted users.
    pub fn read(&self, wanted: impl Fn(&UserName) -> bool) -> Result<(Contents, Unreadable), Problem> {
        let (mut contents, unreadable) = match self {
            Self::Local(local) => (local.read()?, Unreadable::new()),
            Self::Vault(vault) => vault.read(&wanted)?,
        };
        contents.retain(|owner, _| owner.user().is_none_or(&wanted));
        Ok((contents, unreadable))
    }

    pub fn write(&self, owner: &Owner, edits: &Edits) -> Result<(), Problem> {
        match self {
            Self::Local(local) => local.write(owner, edits),
            Self::Vault(vault) => vault.write(owner, edits),
        }
    }

    /// Removes all that a user has, in every version.
    pub fn purge(&self, user: &UserName, _: &Permit) -> Result<(), Problem> {
        let owner = Owner::User(user.clone());
        match self {
            Self::Local(local) => local
                .read()?
                .remove(&owner)
                .map_or(Ok(()), |bundle| local.write(&owner, &bundle.into_keys().map(|name| (name, None)).collect())),
            Self::Vault(vault) => vault.purge(&owner),
        }
    }
}
