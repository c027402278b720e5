//! The service manager, asked about many units at a time.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Context;
use serde::Deserialize;

use super::process;
use crate::model::{Problem, Remedy};

pub const UNIT_DIR: &str = "/etc/systemd/system";
const REMEDY: &str = "see `systemctl status` and `journalctl -b`, then run again";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
