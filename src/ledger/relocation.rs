//! A person's move between this host and a pod.

use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::Runtime;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relocation {
    pub to: Runtime,
    pub began: Timestamp,
    pub stage: RelocationStage,
    /// It undoes the move before it, and is not itself undone.
    pub is_rollback: bool,
    /// This move makes the volume, so giving the move up may delete it.
    pub is_volume_new: bool,
    /// From when they last left this host. It has their numbers, password, groups and jobs, for the way back.
    pub account_archive: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RelocationStage {
    /// The home is whole where it was, so the move can be given up.
    Copying,
    /// A checked copy has arrived, and the old home may be partly gone. The move can only be finished.
    Copied,
    Finished,
}
