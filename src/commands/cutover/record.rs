//! The rollback record: how everything that a cutover touches stood before it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::home::swap::{Made, Place};
use crate::ledger;
use crate::model::{KubeUser, Problem, Uid, UserName};
use crate::services::kubernetes::bindings::Binding;

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rollback {
    pub began: Timestamp,
    pub finished: bool,
    pub uid: Uid,
    pub k8s_user: KubeUser,
    pub groups: BTreeSet<String>,
    pub places: Vec<Place>,
    pub made: Made,
    /// Each is `None` where the roster had that part off.
    pub entry: Option<Was<Value>>,
    pub policy: Option<Was<String>>,
    pub bindings: Option<Vec<Binding>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Was<T> {
    pub was: Option<T>,
}

pub fn path(name: &UserName) -> PathBuf {
    ledger::state_path("rollback").join(format!("{name}.json"))
}

impl Rollback {
    pub fn load(name: &UserName) -> Result<Option<Self>, Problem> {
        ledger::load(&path(name), VERSION, "restore it from a backup, or move it away to give up that rollback")
    }

    pub fn save(&self, name: &UserName) -> Result<(), Problem> {
        ledger::save(&path(name), VERSION, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_record_opens_whole() {
        ledger::assert_opens_whole::<Rollback>(include_str!("../../../tests/fixtures/rollback-v1.json"));
    }
}
