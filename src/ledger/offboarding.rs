//! What it takes to remove someone whom the roster no longer describes, and to undo that.

use std::fmt;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{Problem, UserName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    Cut,
    Revoke,
    Destroy,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Cut => "cut",
            Self::Revoke => "revoke",
            Self::Destroy => "destroy",
        })
    }
}

/// Present from the moment a cut begins until the user is back.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Offboarding {
    /// The cut outranks the roster.
    pub hold: bool,
    /// `None` if there was no local account to lock.
    pub login_before: Option<LoginState>,
    /// When each stage first finished.
    pub cut: Option<Timestamp>,
    pub revoked: Option<Timestamp>,
    /// It names the next archive, so that this one is not replaced.
    pub restored: Option<Timestamp>,
    /// Set once the archive is verified. From then on only `destroy` or `restore` may touch the account.
    pub archive: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoginState {
    pub password: PasswordState,
    /// The shadow file's field: a day number, or nothing.
    pub expires: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PasswordState {
    Unlocked,
    Locked,
    Empty,
}

impl LoginState {
    pub fn open() -> Self {
        Self { password: PasswordState::Unlocked, expires: String::new() }
    }
}

impl Offboarding {
    pub fn finished(&self) -> Option<Stage> {
        self.revoked.map(|_| Stage::Revoke).or(self.cut.map(|_| Stage::Cut))
    }

    /// Fails while the archive may hold the only whole copy of their home.
    pub fn check_whole(&self, name: &UserName) -> Result<(), Problem> {
        let Some(archive) = &self.archive else { return Ok(()) };
        let remedy = format!("run `provision-users restore {name} --from {}`", archive.display());
        Err(Problem::new("a `destroy` or a `restore` of this account was cut short", remedy))
    }

    /// For the name of the archive.
    pub fn stamp(&self) -> String {
        [self.cut, self.restored].into_iter().flatten().map(super::stamp).collect::<Vec<_>>().join("-")
    }

    /// When the grace period after the cut ends.
    pub fn destroyable_from(&self, grace_days: u32) -> Option<Timestamp> {
        self.cut?.checked_add(jiff::SignedDuration::from_hours(24 * i64::from(grace_days))).ok()
    }
}
