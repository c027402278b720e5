//! The watch timer's command: it asks for the head of the followed branch, and starts the service if that has moved.
//! It takes no lock and writes nothing.

use anyhow::Context;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, civil};

use super::{Exit, Invocation, Outcome, refusal, require_root};
use crate::model::{Problem, Remedy, Topic};
use crate::source;
use crate::source::seen::{self, SERVICE, Seen};
use crate::sys::systemd;

pub const COMMAND: &str = "__watch";

/// The pause after a run that ended without noting what it saw.
const RETRY: SignedDuration = SignedDuration::from_mins(5);

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    if invocation.follows_git {
        watch(invocation.dry_run).map_err(refusal(Topic::ROSTER))?;
    }
    Ok(Exit::Done)
}

fn watch(dry_run: bool) -> Result<(), Problem> {
    let head = source::remote_head()?;
    let seen = seen::load()?;
    if seen.as_ref().is_some_and(|seen| seen.head == Some(head)) {
        return Ok(());
    }
    if !dry_run && may_start(seen.as_ref())? {
        tracing::info!(event = "push", "the branch stands at {:.12}, so a run starts", head.to_string());
        systemd::systemctl(&["start", "--no-block"], [SERVICE])?;
    }
    Ok(())
}

fn may_start(seen: Option<&Seen>) -> Result<bool, Problem> {
    let properties = systemd::systemctl(&["show", "--property=ActiveState,InactiveExitTimestamp"], [SERVICE])?;
    let property = |name: &str| properties.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    // A start would only join the run in progress. If that misses the push, the next look finds the head still new.
    if !matches!(property("ActiveState="), "inactive" | "failed") {
        return Ok(false);
    }
    let Some(started) = parse_time(property("InactiveExitTimestamp="))? else { return Ok(true) };
    let last_run_noted = seen.is_some_and(|seen| seen.noted_at >= started);
    Ok(last_run_noted || Timestamp::now().duration_since(started).abs() >= RETRY)
}

/// `None` for a unit that has not run since the boot.
fn parse_time(text: &str) -> Result<Option<Timestamp>, Problem> {
    if matches!(text, "" | "n/a") {
        return Ok(None);
    }
    let time =
        civil::DateTime::strptime("%a %Y-%m-%d %H:%M:%S UTC", text).and_then(|time| TimeZone::UTC.to_timestamp(time));
    time.map(Some).context("cannot parse systemctl's time").remedy("use systemd 246 or later")
}
