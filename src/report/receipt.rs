//! What a gated command took away, what it left, and who ran it.

use std::fs::OpenOptions;
use std::io::Write as _;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Report;
use crate::ledger;
use crate::model::{Problem, Remedy, UserName};
use crate::sys::{files, privilege};

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub user: UserName,
    /// A stage of `offboard`, or another gated command.
    pub action: String,
    pub by: String,
    pub at: Timestamp,
    pub finished: bool,
    pub done: Vec<String>,
    pub failed: Vec<String>,
    pub remains: Vec<String>,
}

impl Receipt {
    pub fn of(user: &UserName, action: &str, report: &Report, remains: Vec<String>) -> Self {
        let failed: Vec<String> = report
            .findings
            .iter()
            .filter(|finding| finding.is_error())
            .map(|finding| finding.problem.cause.clone())
            .collect();
        let done = report.changes.iter().map(|change| change.summary.clone()).collect();
        Self {
            user: user.clone(),
            action: action.to_owned(),
            by: privilege::caller(),
            at: Timestamp::now(),
            finished: failed.is_empty(),
            done,
            failed,
            remains,
        }
    }

    /// Writes the receipt, and a line about it to the audit log and the journal.
    pub fn file(&self) -> Result<PathBuf, Problem> {
        let Self { user, action, by, at, finished, .. } = self;
        super::log::audit(user, action, by, *finished);
        let path =
            ledger::state_path("receipts").join(format!("{user}-{}-{action}.json", at.strftime("%Y%m%dT%H%M%S%.3fZ")));
        ledger::save(&path, VERSION, self)?;
        let line = serde_json::json!({"version": VERSION, "at": at, "by": by, "action": action, "user": user, "finished": finished, "receipt": path});
        let log = ledger::state_path("audit.jsonl");
        let appended = OpenOptions::new().create(true).append(true).mode(0o600).open(&log).and_then(|mut log| {
            log.write_all(format!("{line}\n").as_bytes())?;
            log.sync_all()
        });
        appended.with_context(|| format!("cannot write {}", log.display())).remedy(files::WRITE_REMEDY).map(|()| path)
    }
}
