//! The files of one home that hold credentials or logins.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use crate::home::file::{self, HomeFile};
use crate::home::{env, logins, tools};
use crate::ledger::Written;
use crate::model::{Checked, Digest, Uid};
use crate::roster::HomePath;
use crate::sys::dir::{Dir, Entry};

/// Each up to a bound, by path.
#[derive(Debug, Default)]
pub struct HomeFiles(BTreeMap<String, HomeFile>);

impl HomeFiles {
    /// Reads `more`, the files that `written` knows and those of the tools. `written` learns what the home vouches for.
    pub fn read(
        home: Entry<&Dir>,
        owner: Uid,
        more: impl Iterator<Item = String>,
        written: &mut Written,
    ) -> io::Result<Self> {
        let env = file::observe(home, env::PATH, owner)?;
        if let Entry::Is(content) = &env {
            recall(content, written);
        }
        let of_tools = tools::ALL.into_iter().flat_map(tools::Tool::own_logins).map(|field| field.path);
        let fixed = of_tools.chain(tool_files()).chain([logins::PATH, logins::ssh_key::PATH]);
        let paths: BTreeSet<String> = fixed.chain(written.paths()).map(str::to_owned).chain(more).collect();
        let mut files = BTreeMap::from([(env::PATH.to_owned(), env)]);
        for path in paths.into_iter().filter(|path| path != env::PATH) {
            let found = file::observe(home, &path, owner)?;
            files.insert(path, found);
        }
        Ok(Self(files))
    }

    pub fn has_read(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }

    pub fn get(&self, path: &str) -> &HomeFile {
        self.0.get(path).unwrap_or(&Entry::Absent)
    }
}

/// The files of the tools that a run may write.
fn tool_files<'a>() -> impl Iterator<Item = &'a str> {
    tools::key_files().map(|file| file.field.path).chain(tools::server_files().map(|file| file.path))
}

/// An env file that nobody has edited is ours, and names the other files that are. So rotation needs no ledger.
/// A user who forges one only has their own files rewritten, as themselves.
fn recall(content: &[u8], written: &mut Written) {
    let digest = Digest::of(content);
    if written.holds(env::PATH, &digest) || !env::is_untouched(content) {
        return;
    }
    written.expect(env::PATH, digest);
    let could_be_delivered = |path: &str| tool_files().any(|known| known == path) || HomePath::parse(path).is_ok();
    for (path, digest) in
        env::Note::read(content).files.into_iter().filter(|(path, _)| could_be_delivered(path)).take(200)
    {
        written.expect(&path, digest);
    }
}
