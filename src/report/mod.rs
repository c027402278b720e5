//! What a command has to say: as text for people, as JSON for programs, and as records for the journal.

pub mod checks;
pub mod log;
pub mod metrics;
mod progress;
pub mod receipt;
pub mod status;
pub mod text;
mod words;

use std::collections::BTreeSet;

pub use progress::Progress;
use serde::Serialize;
pub use words::{count, tally};

use crate::model::{Change, Finding, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tense {
    Planned,
    Done,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(rename = "changes_are")]
    pub tense: Tense,
    pub changes: Vec<Change>,
    pub findings: Vec<Finding>,
}

impl Report {
    pub fn planned(changes: Vec<Change>, findings: Vec<Finding>) -> Self {
        Self { tense: Tense::Planned, changes, findings }
    }

    /// An empty report, for a command that records each step as it takes it.
    pub fn done() -> Self {
        Self { tense: Tense::Done, changes: Vec::new(), findings: Vec::new() }
    }

    /// Logs a step's result at once, so that the journal has it even if the run is killed. Tells whether it succeeded.
    pub fn record(&mut self, change: &Change, result: Result<(), Problem>) -> bool {
        let succeeded = result.is_ok();
        match result {
            Ok(()) => {
                log::change(change);
                self.changes.push(change.clone());
            }
            Err(problem) => self.note(Finding::error(change.user.as_ref(), change.subject, problem)),
        }
        succeeded
    }

    pub fn note(&mut self, finding: Finding) {
        log::finding(&finding);
        self.findings.push(finding);
    }

    pub fn merge(&mut self, other: Self) {
        self.changes.extend(other.changes);
        let is_new = |finding: &Finding| {
            !self.findings.iter().any(|known| (&known.user, &known.problem) == (&finding.user, &finding.problem))
        };
        let findings: Vec<Finding> = other.findings.into_iter().filter(is_new).collect();
        self.findings.extend(findings);
    }

    pub fn errors(&self) -> usize {
        self.findings.iter().filter(|finding| finding.is_error()).count()
    }

    pub fn summary(&self) -> String {
        let users: BTreeSet<_> = self.changes.iter().filter_map(|change| change.user.as_ref()).collect();
        let whose = if users.is_empty() { String::new() } else { format!(" for {}", count(users.len(), "user")) };
        let changes = match (self.changes.len(), self.tense) {
            (0, _) => "No changes".to_owned(),
            (n, Tense::Planned) => format!("{} to make{whose}", count(n, "change")),
            (n, Tense::Done) => format!("{} made{whose}", count(n, "change")),
        };
        format!("{changes}{}.", tally(&self.findings))
    }
}
