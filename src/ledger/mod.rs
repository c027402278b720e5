//! Who has been here, and what was made or found for each of them.

mod book;
pub mod holds;
mod moves;
mod offboarding;
mod person;
mod record;
mod relocation;
mod routes;
mod stored;
pub mod v1;

pub use book::{Departed, Ledger};
pub use offboarding::{LoginState, Offboarding, PasswordState, Stage};
pub use person::{Claim, Identity, Person};
pub use record::{Expiry, Origin, Record, Subordinates, Volume, Written};
pub use relocation::{Relocation, RelocationStage};
pub use routes::{RouteHistory, RouteTable};
pub use stored::*;

use crate::model::{Problem, Remedy};
use crate::sys::files;

const FILE: &str = "ledger.json";
const VERSION: u32 = 3;
/// Written while nobody has a pod, so that an earlier release still opens it.
const VERSION_WITHOUT_PODS: u32 = 2;
const REMEDY: &str =
    "restore it from a backup, or move it away: a lost ledger costs history, never access, data or ports";

/// Where a ledger in memory came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    Stored,
    /// From version 1, which stays on disk until the next save.
    Migrated,
    Missing,
}

impl Ledger {
    pub fn load() -> Result<(Self, Provenance), Problem> {
        let path = state_path(FILE);
        match files::read(&path, SIZE_LIMIT).remedy(REMEDY)? {
            Some(file) => Self::decode(&file.content).map_err(|problem| problem.at(path.display())),
            None => Ok((Self::default(), Provenance::Missing)),
        }
    }

    pub fn decode(json: &[u8]) -> Result<(Self, Provenance), Problem> {
        // As we write it. That spares a pass over the whole file in each run.
        let starts_with = |version: u32| json.starts_with(format!("{{\"version\":{version},").as_bytes());
        let is_current = starts_with(VERSION_WITHOUT_PODS) || starts_with(VERSION);
        if is_current || version_of(json, VERSION, REMEDY)? >= VERSION_WITHOUT_PODS {
            return Ok((parse(json, REMEDY)?, Provenance::Stored));
        }
        Ok((parse::<v1::Ledger>(json, REMEDY)?.migrate(), Provenance::Migrated))
    }

    pub fn save(&self) -> Result<(), Problem> {
        tracing::debug!("saving the ledger");
        let has_pods = self.people.values().any(|person| person.pod.is_some() || person.relocation.is_some());
        save(&state_path(FILE), if has_pods { VERSION } else { VERSION_WITHOUT_PODS }, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = include_str!("../../tests/fixtures/ledger-v1.json");
    const V2: &str = include_str!("../../tests/fixtures/ledger-v2.json");

    #[test]
    fn a_version_1_ledger_opens_whole() {
        let migrated = include_str!("../../tests/fixtures/ledger-v1-migrated.json");
        assert_eq!(Ledger::decode(V1.as_bytes()).unwrap().0, Ledger::decode(migrated.as_bytes()).unwrap().0);
    }

    #[test]
    fn a_version_2_ledger_opens_whole() {
        assert_opens_whole::<Ledger>(V2);
    }

    #[test]
    fn a_version_3_ledger_opens_whole() {
        assert_opens_whole::<Ledger>(include_str!("../../tests/fixtures/ledger-v3.json"));
    }

    #[test]
    fn a_newer_or_damaged_ledger_is_refused_and_never_taken_for_an_empty_one() {
        for (json, message) in [
            (r#"{"version": 99}"#, "version 99"),
            (r#"{"version":2,"#, "damaged"),
            ("", "damaged"),
            ("{}", "damaged"),
            (&V1[..200], "damaged"),
        ] {
            assert!(Ledger::decode(json.as_bytes()).unwrap_err().cause.contains(message));
        }
    }
}
