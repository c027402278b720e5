//! A whole store in one file, under a passphrase. It needs neither the store's key nor its back end.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::seal::{self, Key};
use crate::ledger;
use crate::model::{Credential, Owner, Problem, Secret};
use crate::sys::text;

const VERSION: u32 = 1;
const CONTEXT: &str = "provision-users backup 1";

#[derive(Debug, Serialize, Deserialize)]
pub struct Item {
    pub owner: Owner,
    pub name: String,
    pub credential: Credential,
}

#[derive(Serialize, Deserialize)]
struct File {
    salt: String,
    sealed: String,
}

pub fn write(path: &Path, passphrase: &Secret, items: &[Item]) -> Result<(), Problem> {
    let salt = STANDARD.encode(seal::random::<16>()?);
    let sealed = Key::derive(passphrase.expose(), salt.as_bytes())?.seal(CONTEXT, &items)?;
    ledger::save(path, VERSION, &File { salt, sealed })
}

pub fn read(path: &Path, passphrase: &Secret) -> Result<Vec<Item>, Problem> {
    let File { salt, sealed } =
        ledger::load(path, VERSION, "name a file that `creds backup` wrote")?.ok_or_else(|| text::missing(path))?;
    let items = Key::derive(passphrase.expose(), salt.as_bytes())?.open(CONTEXT, &sealed);
    items.ok_or_else(|| {
        Problem::new(
            format!("{} does not open: the passphrase is wrong, or the file is altered", path.display()),
            "try again, or use another copy",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_backup_opens_whole() {
        let items = read(
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/backup-v1.json").as_ref(),
            &Secret::new("only a fixture"),
        )
        .unwrap();
        let seen: Vec<_> = items
            .iter()
            .map(|item| format!("{}/{}={}", item.owner, item.name, item.credential.value.expose()))
            .collect();
        assert_eq!(seen, ["shared/team=one", "users/dev1/own=two"]);
    }
}
