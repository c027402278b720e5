//! Which of a user's logins came from the store. Whatever is not noted so, the user made.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::disk::{self, Content};
use crate::ledger;
use crate::model::{Digest, Kind, Problem};

const PATH: &str = ".config/workstation/origins.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Origins {
    /// The private key that the sync wrote.
    pub synced_key: Option<Digest>,
    /// The `.pub` file that we derived.
    pub derived_public_key: Option<Digest>,
    /// The last shared token of each kind. It outlasts a time of local logins.
    pub tokens: BTreeMap<Kind, TokenOrigin>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenOrigin {
    pub digest: Digest,
    pub is_synced: bool,
}

impl Origins {
    /// A damaged note counts as none, which only keeps more.
    pub fn load(home: &Path) -> Result<Self, Problem> {
        match disk::read(&home.join(PATH))? {
            Content::Bytes(file) => Ok(ledger::decode(&file, VERSION, "").unwrap_or_default()),
            Content::Absent | Content::Foreign => Ok(Self::default()),
        }
    }

    pub fn update(home: &Path, update: impl FnOnce(&mut Self)) -> Result<(), Problem> {
        let before = Self::load(home)?;
        let mut after = before.clone();
        update(&mut after);
        if after == before {
            return Ok(());
        }
        disk::write(&home.join(PATH), &ledger::encode(VERSION, &after)?)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_1_file_opens_whole() {
        crate::ledger::assert_opens_whole::<super::Origins>(include_str!("../../../tests/fixtures/origins-v1.json"));
    }
}
