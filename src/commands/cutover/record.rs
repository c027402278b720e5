//! The rollback record: how everything that a cutover touches stood before it.

use std::path::PathBuf;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::engine::{Holder, Snapshot};
use crate::home::swap::{Made, Place};
use crate::ledger;
use crate::model::{KubeUser, Problem, Remedy, Uid};
use crate::sys::files;

const VERSION: u32 = 2;
const REMEDY: &str = "restore it from a backup, or move it away to give up that rollback";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rollback {
    pub began: Timestamp,
    pub finished: bool,
    pub uid: Uid,
    pub k8s_user: KubeUser,
    pub places: Vec<Place>,
    pub made: Made,
    #[serde(default)]
    pub held: Snapshot,
}

/// What version 1 had in place of `held`. Each is null where the roster had that part off.
#[derive(Deserialize)]
struct Version1 {
    groups: Value,
    entry: Option<Was>,
    policy: Option<Was>,
    bindings: Value,
}

#[derive(Deserialize)]
struct Was {
    was: Value,
}

pub fn path(holder: &Holder) -> PathBuf {
    ledger::state_path("rollback").join(format!("{}.json", holder.person.first_name(holder.name())))
}

impl Rollback {
    /// One that an earlier holder of the name left is not theirs.
    pub fn load(holder: &Holder) -> Result<Option<Self>, Problem> {
        let path = path(holder);
        let Some(file) = files::read(&path, ledger::SIZE_LIMIT).remedy(REMEDY)? else { return Ok(None) };
        let record = Self::decode(&file.content).map_err(|problem| problem.at(path.display()))?;
        Ok(Some(record).filter(|record| record.uid == holder.account.uid))
    }

    fn decode(json: &[u8]) -> Result<Self, Problem> {
        let version = ledger::version_of(json, VERSION, REMEDY)?;
        let mut record: Self = ledger::parse(json, REMEDY)?;
        if version == 1 {
            let Version1 { groups, entry, policy, bindings } = ledger::parse(json, REMEDY)?;
            let under_key = |part: Option<Was>| part.map(|part| json!({&*record.k8s_user: part.was}));
            let (entries, policies) = (under_key(entry), under_key(policy));
            record.held.set("groups", &groups);
            record.held.set("entries", &entries);
            record.held.set("policies", &policies);
            record.held.set("bindings", &bindings);
        }
        Ok(record)
    }

    pub fn save(&self, holder: &Holder) -> Result<(), Problem> {
        ledger::save(&path(holder), VERSION, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = include_str!("../../../tests/fixtures/rollback-v2.json");

    #[test]
    fn a_version_1_record_opens_whole() {
        let migrated = Rollback::decode(include_bytes!("../../../tests/fixtures/rollback-v1.json")).unwrap();
        assert_eq!(json!(migrated), json!(Rollback::decode(V2.as_bytes()).unwrap()));
    }

    #[test]
    fn a_version_2_record_opens_whole() {
        ledger::assert_opens_whole::<Rollback>(V2);
    }
}
