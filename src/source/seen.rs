//! The head of the branch as the service's last run saw it, whether or not it was accepted.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use git2::Oid;
use jiff::Timestamp;

use crate::model::{Problem, Remedy};
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::lock::RUN_DIR;

pub const SERVICE: &str = "provision-users.service";

pub struct Seen {
    /// `None` if the run could not fetch the branch.
    pub head: Option<Oid>,
    pub noted_at: Timestamp,
}

/// It is in memory, so that a full disk does not make every head look new.
fn path() -> PathBuf {
    Path::new(RUN_DIR).join("seen-head")
}

pub fn load() -> Result<Option<Seen>, Problem> {
    let read = || {
        let content = match std::fs::read(path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            content => content?,
        };
        let head = String::from_utf8_lossy(&content).trim().parse().ok();
        anyhow::Ok(Some(Seen { head, noted_at: path().metadata()?.modified()?.try_into()? }))
    };
    read().with_context(|| format!("cannot read {}", path().display())).remedy("delete it")
}

/// A command by hand notes nothing: it does not do all that the service does, so a push must still start that.
pub fn note(head: Option<Oid>) -> Result<(), Problem> {
    if !is_in_service() {
        return Ok(());
    }
    let line = match head {
        Some(head) => format!("{head}\n"),
        // A second failure in a row leaves the note older than its run, which makes the watch slow down.
        None if load()?.is_some_and(|seen| seen.head.is_none()) => return Ok(()),
        None => "unknown\n".to_owned(),
    };
    files::write(&path(), line.as_bytes(), Attributes::PRIVATE)
}

fn is_in_service() -> bool {
    std::fs::read_to_string("/proc/self/cgroup")
        .is_ok_and(|groups| groups.lines().any(|group| group.rsplit('/').next() == Some(SERVICE)))
}
