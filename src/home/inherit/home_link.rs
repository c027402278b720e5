//! The one link from a home to the layer of a tool that looks for it nowhere else.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::sys::dir::{Dir, draft_name};

/// `~/FOLDER/SUBFOLDER/NAME`, where the folder is the tool's own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HomeLink {
    pub folder: String,
    pub subfolder: String,
    pub name: String,
    pub target: PathBuf,
}

impl HomeLink {
    pub fn path(&self) -> PathBuf {
        Path::new(&self.folder).join(&self.subfolder).join(&self.name)
    }

    /// Makes the tool's folder with the link in it, unless its owner has made one since the plan.
    pub fn make_with_folder(&self, home: &Dir) -> anyhow::Result<bool> {
        let draft = draft_name(self.folder.as_ref());
        let made = || {
            self.make_in(&home.make_folder(&draft, 0o700)?)?;
            home.rename_if_free(&draft, self.folder.as_ref())
        };
        made().with_context(|| format!("cannot make ~/{}", self.path().display()))
    }

    pub fn make_in(&self, folder: &Dir) -> io::Result<()> {
        folder.make_folder(&self.subfolder, 0o755)?.make_link(&self.name, &self.target)
    }
}
