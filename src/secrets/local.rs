//! The embedded store: one file of sealed entries, and a key that is kept apart from it.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::seal::Key;
use super::{Contents, Edits};
use crate::ledger;
use crate::model::{Credential, Owner, Problem, Remedy};
use crate::sys::dir::Attributes;
use crate::sys::files;

const VERSION: u32 = 1;
/// What `LoadCredential=` must call the key.
const SYSTEMD_NAME: &str = "credentials.key";
const RESTORE: &str = "put back the right key file; or move the store away, and run `provision-users creds restore`";

#[derive(Clone, Debug)]
pub struct Local {
    path: PathBuf,
    key_file: PathBuf,
    from_systemd: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct File {
    entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    owner: Owner,
    name: String,
    key: String,
    sealed: String,
}

/// Binds an entry to its owner and its name, so that it cannot be passed off as another.
fn context(owner: &Owner, name: &str) -> String {
    format!("provision-users credential 1\n{owner}\n{name}")
}

impl Entry {
    fn new(key: &Key, owner: &Owner, name: &str, credential: &Credential) -> Result<Self, Problem> {
        Ok(Self {
            owner: owner.clone(),
            name: name.to_owned(),
            key: key.id(),
            sealed: key.seal(&context(owner, name), credential)?,
        })
    }

    fn open(&self, keys: &[Key]) -> Result<Credential, Problem> {
        let opened = keys
            .iter()
            .find(|key| key.id() == self.key)
            .and_then(|key| key.open(&context(&self.owner, &self.name), &self.sealed));
        let cause = || format!("the credential {}/{} has been altered, or swapped with another", self.owner, self.name);
        opened
            .ok_or_else(|| Problem::new(cause(), "set it again with `creds set`, or get it back with `creds restore`"))
    }
}

impl Local {
    pub fn new(key_file: &Path) -> Self {
        let handed = std::env::var_os("CREDENTIALS_DIRECTORY")
            .map(|folder| Path::new(&folder).join(SYSTEMD_NAME))
            .filter(|path| path.exists());
        Self {
            path: ledger::state_path("credentials.json"),
            from_systemd: handed.is_some(),
            key_file: handed.unwrap_or_else(|| key_file.to_owned()),
        }
    }

    /// The file, and the keys. The first key seals; others are there only in the middle of a rotation.
    fn load(&self) -> Result<(File, Vec<Key>), Problem> {
        // Read in this order, a rotation in between can only make a reader miss a key, never misread.
        let file: File = ledger::load(&self.path, VERSION, "move it away, and run `provision-users creds restore`")?
            .unwrap_or_default();
        let place = self.key_file.display();
        let mut keys = Vec::new();
        if let Some(found) = files::read(&self.key_file, 1 << 20).remedy(RESTORE)? {
            if !self.from_systemd && (found.mode & 0o077 != 0 || found.uid.0 != nix::unistd::geteuid().as_raw()) {
                return Err(Problem::new(
                    format!("{place} is not root's alone"),
                    "run `chown root` and `chmod 600` on it, then `creds rotate-key`",
                ));
            }
            let text = Zeroizing::new(crate::sys::text::decode(&Zeroizing::new(found.content)));
            let parsed: Option<Vec<Key>> = text.split_whitespace().map(Key::parse).collect();
            keys = parsed.ok_or_else(|| Problem::new(format!("{place} does not hold 32 bytes in base64"), RESTORE))?;
        }
        if !file.entries.is_empty() && !keys.iter().any(|key| file.entries.iter().any(|entry| entry.key == key.id())) {
            return Err(Problem::new(
                format!("{place} is missing, or is not the key of {}", self.path.display()),
                RESTORE,
            ));
        }
        Ok((file, keys))
    }

    fn save_keys(&self, keys: &[Key]) -> Result<(), Problem> {
        if self.from_systemd {
            return Err(Problem::new(
                "the key is a systemd credential, which cannot be written",
                "run `creds backup`, replace the credential, move the store away, and run `creds restore`",
            ));
        }
        let text = Zeroizing::new(keys.iter().map(|key| key.line().to_string()).collect::<String>());
        files::write(&self.key_file, text.as_bytes(), Attributes::PRIVATE)
    }

    pub fn read(&self) -> Result<Contents, Problem> {
        let ((file, keys), mut contents) = (self.load()?, Contents::new());
        for entry in &file.entries {
            contents.entry(entry.owner.clone()).or_default().insert(entry.name.clone(), entry.open(&keys));
        }
        Ok(contents)
    }

    /// Entries that are not named stay byte for byte, readable or not.
    pub fn write(&self, owner: &Owner, edits: &Edits) -> Result<(), Problem> {
        let (mut file, keys) = self.load()?;
        let key = keys.into_iter().next().map_or_else(
            || Key::generate().and_then(|key| self.save_keys(std::slice::from_ref(&key)).map(|()| key)),
            Ok,
        )?;
        for (name, credential) in edits {
            file.entries.retain(|entry| (&entry.owner, &entry.name) != (owner, name));
            file.entries
                .extend(credential.as_ref().map(|credential| Entry::new(&key, owner, name, credential)).transpose()?);
        }
        ledger::save(&self.path, VERSION, &file)
    }

    /// Three writes, after each of which every entry opens: both keys, the store, the new key alone.
    pub fn rotate_key(&self) -> Result<(), Problem> {
        let ((file, old), new) = (self.load()?, Key::generate()?);
        let reseal = |entry: &Entry| Entry::new(&new, &entry.owner, &entry.name, &entry.open(&old)?);
        let entries = file.entries.iter().map(reseal).collect::<Result<_, _>>()?;
        let new = [new];
        self.save_keys(&[&new[..], &old].concat())?;
        ledger::save(&self.path, VERSION, &File { entries })?;
        self.save_keys(&new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Checked, Kind, UserName};

    #[test]
    fn a_version_1_store_opens_whole() {
        let file: File =
            ledger::decode(include_bytes!("../../tests/fixtures/credentials-v1.json"), VERSION, "").unwrap();
        let keys = [Key::parse(include_str!("../../tests/fixtures/credentials-v1.key").trim()).unwrap()];
        let opened: Vec<_> = file
            .entries
            .iter()
            .map(|entry| (entry.owner.clone(), entry.name.as_str(), entry.open(&keys).unwrap()))
            .collect();

        let [(Owner::Shared, "team", team), (owner, "own", own)] = &opened[..] else { panic!("{opened:?}") };
        assert_eq!((team.kind, team.value.expose(), team.description.as_str()), (Kind::Anthropic, "one", "for all"));
        assert_eq!(
            (owner, own.value.expose(), own.expires.is_some()),
            (&Owner::User(UserName::parse("dev1").unwrap()), "two", true)
        );
    }
}
