//! What a launcher does before it starts a tool. It runs as the user, at their command.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::model::{Problem, Remedy};
use crate::sys::dir::Attributes;
use crate::sys::files;

/// The hidden subcommand.
pub const COMMAND: &str = "__prepare";
const MCP_PREFIX: &str = "WORKSTATION_MCP_";
/// Claude Code keeps its history in its settings.
const LIMIT: u64 = 256 << 20;

/// What the tool will start with.
pub struct Environment {
    variables: BTreeMap<String, String>,
    /// The files that the roster puts in this home.
    pub delivered_files: Vec<PathBuf>,
}

impl Environment {
    /// From the output of `env -0`.
    pub fn parse(listing: &[u8]) -> Self {
        let listing = String::from_utf8_lossy(listing);
        let pairs = listing.split('\0').filter_map(|pair| pair.split_once('='));
        let set = pairs.filter(|(_, value)| !value.is_empty());
        Self { variables: set.map(|(name, value)| (name.into(), value.into())).collect(), delivered_files: Vec::new() }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    /// The address of each MCP server that the roster gives this user, by its name.
    pub fn mcp_servers(&self) -> BTreeMap<String, &str> {
        let name = |variable: &str| Some(variable.strip_prefix(MCP_PREFIX)?.to_lowercase().replace('_', "-"));
        self.variables.iter().filter_map(|(variable, address)| Some((name(variable)?, address.as_str()))).collect()
    }
}

/// Hands a tool's settings to `change`, empty if there are none, and saves what it gives back.
pub fn edit(path: &Path, change: impl FnOnce(&str) -> Result<Option<String>, Problem>) -> Result<(), Problem> {
    // A link into the user's dotfiles stays a link.
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let found = files::read(&path, LIMIT).remedy(files::READ_REMEDY)?;
    let old = String::from_utf8(found.map(|file| file.content).unwrap_or_default())
        .map_err(|_| Problem::new("this is not UTF-8", "save the file as UTF-8").at(path.display()))?;
    let Some(new) = change(&old).map_err(|problem| problem.at(path.display()))? else { return Ok(()) };
    if let Some(folder) = path.parent() {
        files::make_folders(folder, 0o700).remedy(files::WRITE_REMEDY)?;
    }
    files::write(&path, new.as_bytes(), Attributes::PRIVATE)
}
