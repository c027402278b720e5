//! The admins' read-only view of everyone, from the last run's `status`.

use std::path::Path;

use askama::Template;
use http::StatusCode;
use serde::Deserialize;

use super::refusals;
use crate::ledger::Stage;
use crate::model::{Port, Problem, Remedy, Tier, Topic, UserName};
use crate::sys::files;
use crate::web::reply::{self, Format, Refusal, Reply};

#[derive(Deserialize, Template)]
#[template(path = "admin.html")]
struct Everyone {
    users: Vec<Row>,
    drift: Vec<Change>,
    findings: Vec<Finding>,
    pending_offboardings: Vec<Pending>,
    last_run: Option<LastRun>,
}

#[derive(Deserialize)]
struct Row {
    user: UserName,
    tier: Tier,
    account: Option<String>,
    server: Option<String>,
    port: Option<Port>,
    clone: Option<String>,
    cluster: Option<String>,
    group: Option<String>,
    credentials: Option<String>,
}

#[derive(Deserialize)]
struct Change {
    user: Option<UserName>,
    summary: String,
}

#[derive(Deserialize)]
struct Finding {
    severity: String,
    user: Option<UserName>,
    subject: String,
    #[serde(flatten)]
    problem: Problem,
}

#[derive(Deserialize)]
struct Pending {
    user: UserName,
    held: bool,
    next: Stage,
    not_before: Option<jiff::Timestamp>,
}

#[derive(Deserialize)]
struct LastRun {
    ended: jiff::Timestamp,
    changes: usize,
    errors: usize,
}

impl Row {
    fn cells(&self) -> [&str; 4] {
        [&self.clone, &self.cluster, &self.group, &self.credentials].map(|cell| cell.as_deref().unwrap_or("-"))
    }
}

impl Everyone {
    /// Those about credentials, which include each that is near its expiry, or the others.
    fn findings(&self, about_credentials: bool) -> Vec<&Finding> {
        self.findings.iter().filter(|finding| (finding.subject == Topic::CREDENTIALS.0) == about_credentials).collect()
    }
}

pub fn show(format: Format) -> Result<Reply, Refusal> {
    let remedy = "it comes with the next run";
    let found = files::read(Path::new(crate::web::STATUS), 256 << 20).remedy(remedy).map_err(refusals::unavailable)?;
    let found =
        found.ok_or_else(|| refusals::unavailable(Problem::new("there has been no run since the boot", remedy)))?;
    if format == Format::Json {
        return Ok(reply::with_type(StatusCode::OK, "application/json", found.content));
    }
    let everyone: Everyone = crate::ledger::parse(&found.content, remedy).map_err(refusals::unavailable)?;
    Ok(reply::page(StatusCode::OK, &everyone))
}
