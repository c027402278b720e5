//! Reports for people. The output stream drops the colours unless it is a terminal.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};

use super::Report;
pub use super::words::printable;
use crate::model::{Change, Effect, Finding, Severity, UserName};

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GREEN: Style = AnsiColor::Green.on_default();
const YELLOW: Style = AnsiColor::Yellow.on_default();
const RED: Style = AnsiColor::Red.on_default();

const INDENT: &str = "                ";
const DIFF_LINES: usize = 40;

pub fn report(out: &mut impl Write, report: &Report) -> io::Result<()> {
    by_user(out, &report.changes, &report.findings)?;
    summary(out, &report.summary(), report.errors() == 0)
}

pub fn summary(out: &mut impl Write, summary: &str, ok: bool) -> io::Result<()> {
    let style = if ok { BOLD } else { RED.bold() };
    writeln!(out, "{style}{summary}{style:#}")
}

pub fn by_user(out: &mut impl Write, changes: &[Change], findings: &[Finding]) -> io::Result<()> {
    let mut groups: BTreeMap<Option<&UserName>, (Vec<&Change>, Vec<&Finding>)> = BTreeMap::new();
    for change in changes {
        groups.entry(change.user.as_ref()).or_default().0.push(change);
    }
    for finding in findings {
        groups.entry(finding.user.as_ref()).or_default().1.push(finding);
    }
    for (user, (changes, findings)) in groups {
        writeln!(out, "{BOLD}{}{BOLD:#}", user.map_or("this host", |user| user))?;
        changes.into_iter().try_for_each(|each| change(out, each))?;
        findings.into_iter().try_for_each(|each| finding(out, each))?;
        writeln!(out)?;
    }
    Ok(())
}

fn change(out: &mut impl Write, change: &Change) -> io::Result<()> {
    let (sign, style) = match change.effect {
        Effect::Add => ('+', GREEN),
        Effect::Update => ('~', YELLOW),
        Effect::Remove => ('-', RED),
    };
    writeln!(out, "  {style}{sign} {:<11}{style:#} {}", change.subject, printable(&change.summary))?;
    let mut lines = change.diff.iter().flat_map(|diff| diff.lines()).filter(|line| !line.starts_with(['@', '\\']));
    for line in lines.by_ref().take(DIFF_LINES) {
        let style = match line.chars().next() {
            Some('+') => GREEN,
            Some('-') => RED,
            _ => DIM,
        };
        writeln!(out, "{INDENT}{style}{}{style:#}", printable(&line.replace('\t', "    ")))?;
    }
    match lines.count() {
        0 => Ok(()),
        more => writeln!(out, "{INDENT}{DIM}… {more} more lines; --json has them all{DIM:#}"),
    }
}

pub fn finding(out: &mut impl Write, finding: &Finding) -> io::Result<()> {
    let (word, style) = label(finding.severity);
    writeln!(out, "  {style}! {:<11} {word}:{style:#} {}", finding.subject, printable(&finding.problem.cause))?;
    writeln!(out, "{INDENT}{DIM}→ {}{DIM:#}", printable(&finding.problem.remedy))
}

fn label(severity: Severity) -> (&'static str, Style) {
    match severity {
        Severity::Warning => ("warning", YELLOW),
        Severity::Error => ("error", RED),
    }
}

/// Why a command did not start.
pub fn refusal(out: &mut impl Write, findings: &[Finding]) -> io::Result<()> {
    findings.iter().try_for_each(|finding| {
        let ((word, style), problem) = (label(finding.severity), &finding.problem);
        writeln!(out, "{style}{word}:{style:#} {}\n  → {}", printable(&problem.cause), printable(&problem.remedy))
    })
}
