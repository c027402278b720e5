//! Claude Code's machine-wide settings. Invalid JSON there stops Claude Code for everyone, and everyone can read it.

use std::path::Path;

use super::owned::{self, Wanted, Write};
use crate::ledger::Ledger;
use crate::model::{Observed, Plan, Problem, Topic};
use crate::roster::Roster;
use crate::secrets::scan;
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::trust::Trust;

pub const PATH: &str = "/etc/claude-code/managed-settings.json";

#[derive(Debug)]
pub struct Observation {
    source: Result<String, Problem>,
    installed: Observed<StoredFile>,
}

pub fn observe(roster: &Roster, trust: Trust<'_>) -> Option<Observation> {
    Some(Observation { source: read(roster.managed_settings()?, trust), installed: files::observe(PATH) })
}

pub fn read(path: &Path, trust: Trust<'_>) -> Result<String, Problem> {
    let text = trust.read(path)?;
    check(&text).map_err(|problem| problem.at(path.display()))?;
    Ok(text)
}

fn check(text: &str) -> Result<(), Problem> {
    let json = crate::sys::json::parse(text)?;
    if !json.is_object() {
        return Err(Problem::new("the settings are not a JSON object", "put them inside `{ }`"));
    }
    scan::locate(text).map_or(Ok(()), |place| {
        let cause = format!("it holds what looks like a secret {place}, and every user could read it");
        Err(Problem::new(
            cause,
            "take the value out, and rotate it if others have seen the file; `creds set` delivers keys",
        ))
    })
}

pub fn plan(observation: &Observation, ledger: &mut Ledger) -> Plan<Write> {
    let mut plan = Plan::default();
    match &observation.source {
        Ok(content) => {
            let wanted = Wanted { subject: Topic::SETTINGS, path: PATH, content, attributes: Attributes::PUBLIC };
            owned::plan(&wanted, &observation.installed, ledger, &mut plan);
        }
        Err(problem) => plan.fail(None, Topic::SETTINGS, problem.clone()),
    }
    plan
}
