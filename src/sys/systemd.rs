//! The service manager, asked about many units at a time.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Context;
use serde::Deserialize;

use super::process;
use crate::model::{Problem, Remedy};

pub const UNIT_DIR: &str = "/etc/systemd/system";
const REMEDY: &str = "see `systemctl status` and `journalctl -b`, then run again";

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Activity {
    Running,
    Starting,
    /// It exited, and systemd is about to start it again.
    Crashing,
    Failed,
    Stopped,
}

pub fn is_running() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

pub fn systemctl<'a>(arguments: &[&'a str], units: impl IntoIterator<Item = &'a str>) -> Result<String, Problem> {
    process::run(process::command("systemctl").arg("--no-ask-password").args(arguments).arg("--").args(units))
        .remedy(REMEDY)
}

/// Makes a running systemd read its files again.
pub fn reload() -> Result<(), Problem> {
    if is_running() { systemctl(&["daemon-reload"], []).map(drop) } else { Ok(()) }
}

/// The loaded units that match any of `patterns`. One that is not listed is stopped.
pub fn activities(patterns: &[String]) -> Result<HashMap<String, Activity>, Problem> {
    #[derive(Deserialize)]
    struct Row {
        unit: String,
        active: String,
        sub: String,
        job: Option<String>,
    }
    let json = systemctl(&["list-units", "--all", "--full", "--output=json"], patterns.iter().map(String::as_str))?;
    let rows: Vec<Row> =
        serde_json::from_str(&json).context("cannot parse systemctl's list").remedy("use systemd 246 or later")?;
    let activity = |row: &Row| match (row.active.as_str(), row.sub.as_str(), row.job.as_deref()) {
        (_, "auto-restart" | "auto-restart-queued", _) => Activity::Crashing,
        ("active" | "reloading", _, _) => Activity::Running,
        ("activating", _, _) | (_, _, Some("start" | "restart")) => Activity::Starting,
        ("failed", _, _) => Activity::Failed,
        _ => Activity::Stopped,
    };
    Ok(rows.into_iter().map(|row| (activity(&row), row.unit)).map(|(activity, unit)| (unit, activity)).collect())
}

/// The properties that name the units which may start one.
const STARTERS: [&str; 7] =
    ["WantedBy", "RequiredBy", "BoundBy", "UpheldBy", "TriggeredBy", "OnFailureOf", "OnSuccessOf"];

/// A unit as the running systemd has it.
#[derive(Clone, Debug)]
pub struct Unit {
    pub name: String,
    /// A service's `User=`. Empty for root, and for any other kind of unit.
    pub user: String,
    /// It runs, is starting or stopping, or waits to be started again.
    pub is_live: bool,
    pub has_failed: bool,
    /// A socket that starts an instance for each connection.
    pub accepts: bool,
    pub triggers: Vec<String>,
    pub started_by: Vec<String>,
}

/// The units of these names. A pattern matches only those that are loaded.
pub fn show<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Result<Vec<Unit>, Problem> {
    let patterns: Vec<&str> = patterns.into_iter().collect();
    if patterns.is_empty() || !is_running() {
        return Ok(Vec::new());
    }
    let properties = format!("--property=Id,User,ActiveState,Job,Accept,Triggers,{}", STARTERS.join(","));
    let text = systemctl(&["show", "--all", &properties], patterns)?;
    let units = text.split("\n\n").filter(|block| !block.trim().is_empty()).map(parse_unit);
    units.collect::<Option<_>>().context("cannot parse what systemctl shows").remedy(REMEDY)
}

fn parse_unit(block: &str) -> Option<Unit> {
    let values: HashMap<&str, &str> = block.lines().filter_map(|line| line.split_once('=')).collect();
    let value = |key: &str| values.get(key).copied().unwrap_or_default();
    let (name, state) = (*values.get("Id")?, *values.get("ActiveState")?);
    Some(Unit {
        name: name.to_owned(),
        user: if name.ends_with(".service") { value("User").to_owned() } else { String::new() },
        is_live: !matches!(state, "inactive" | "failed") || !value("Job").is_empty(),
        has_failed: state == "failed",
        accepts: value("Accept") == "yes",
        triggers: shlex::split(value("Triggers"))?,
        started_by: shlex::split(&STARTERS.map(value).join(" "))?,
    })
}
