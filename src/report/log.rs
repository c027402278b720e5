//! Logs: to journald with structured fields under systemd, and otherwise to standard error.

use std::io;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::words::printable;
use crate::model::{Change, Finding, Severity};

/// Records that repeat the report. On standard error they show only with `--verbose`.
const REPORTED: &str = "provision_users::reported";

/// Tells whether the journal is listening. Libraries' logs are dropped at every level, since some of them print tokens.
pub fn start(verbose: bool) -> bool {
    let ours = |level| Targets::new().with_target("provision_users", if verbose { Level::DEBUG } else { level });
    if stderr_is_journal()
        && let Some(journal) = journal()
    {
        return tracing_subscriber::registry().with(journal).with(ours(Level::INFO)).try_init().is_ok();
    }
    let filter = ours(Level::WARN).with_target(REPORTED, verbose.then_some(Level::INFO));
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).without_time().with_target(false);
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    false
}

/// The variable is inherited, so it counts only if it names the stream that standard error really is.
fn stderr_is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

fn line(user: Option<&str>, text: &str) -> String {
    format!("{}: {}", user.unwrap_or("host"), printable(text))
}

pub fn change(change: &Change) {
    let (user, subject) = (change.user.as_deref(), change.subject.to_string());
    tracing::info!(target: REPORTED, event = "change", user, subject, "{}", line(user, &change.summary));
}

pub fn finding(finding: &Finding) {
    let (user, subject, remedy) =
        (finding.user.as_deref(), finding.subject.to_string(), printable(&finding.problem.remedy));
    let (line, remedy) = (line(user, &finding.problem.cause), &*remedy);
    match finding.severity {
        Severity::Warning => tracing::warn!(target: REPORTED, event = "warning", user, subject, remedy, "{line}"),
        Severity::Error => tracing::error!(target: REPORTED, event = "error", user, subject, remedy, "{line}"),
    }
}

pub fn summary(changes: usize, errors: usize, summary: &str) {
    tracing::info!(target: REPORTED, event = "summary", changes, errors, "{summary}");
}

/// Goes to the journal even from a terminal, so that the host's own log tells who took what away.
pub fn audit(user: &str, action: &str, by: &str, finished: bool) {
    let record = || tracing::info!(target: REPORTED, event = "audit", user, action, by, finished, "{user}: {action}, run by {}", printable(by));
    match journal() {
        Some(journal) => tracing::subscriber::with_default(tracing_subscriber::registry().with(journal), record),
        None => record(),
    }
}

fn journal() -> Option<tracing_journald::Layer> {
    Some(tracing_journald::layer().ok()?.with_field_prefix(None).with_syslog_identifier("provision-users".to_owned()))
}
