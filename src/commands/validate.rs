//! `validate` and `schema`, which need neither root nor a network.

use std::io::Write;
use std::path::Path;

use super::{Exit, Invocation, Outcome, setup};
use crate::home::kubeconfig::Cluster;
use crate::host::{settings, units};
use crate::model::{Finding, Problem, Topic};
use crate::report::{Report, count, tally, text};
use crate::roster::{self, Roster};
use crate::sys::trust::Trust;

pub fn run(invocation: &Invocation) -> Outcome {
    let (path, refusal) = invocation.roster_in_use()?;
    let roster = roster::read(&path).map_err(|problems| Finding::errors(Topic::ROSTER, problems))?;
    let report =
        Report::planned(Vec::new(), [Finding::errors(Topic::ROSTER, refusal), check_named_files(&roster)].concat());
    if report.errors() > 0 {
        return Err(report.findings);
    }
    invocation.print(&report, |out| {
        text::refusal(out, &report.findings)?;
        let users = count(roster.users.len(), "user");
        text::summary(out, &format!("{} is valid: {users}{}.", path.display(), tally(&report.findings)), true)
    });
    Ok(Exit::Done)
}

/// A file that cannot be opened is only a warning: the roster may be meant for another machine, or the file for root alone.
fn check_named_files(roster: &Roster) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut check = |subject, paths: &[&Path], read: &dyn Fn() -> Option<Problem>| {
        let closed = paths.iter().find_map(|path| Some((path, std::fs::File::open(path).err()?)));
        findings.extend(match closed {
            Some((path, error)) => {
                let cause = format!("{} is not checked: {error}", path.display());
                Some(Finding::warning(
                    None,
                    subject,
                    Problem::new(cause, "make sure that root can read it on the host"),
                ))
            }
            None => read().map(|problem| Finding::error(None, subject, problem)),
        });
    };
    if let Some(path) = roster.base() {
        check(Topic::INHERIT, &[path], &|| None);
    }
    if let Some(path) = roster.managed_settings() {
        check(Topic::SETTINGS, &[path], &|| settings::read(path, Trust::Waived).err());
    }
    if let Some(section) = &roster.kubernetes {
        let paths: Vec<&Path> = section.kubeconfig.iter().chain(&section.ca_file).map(AsRef::as_ref).collect();
        check(Topic::KUBECONFIG, &paths, &|| Cluster::read(section, Trust::Waived).err());
    }
    for path in roster.services.values().filter_map(|service| service.template.as_deref()) {
        check(Topic::SERVER, &[path], &|| units::read_template(path, Trust::Waived).err());
    }
    if let Some(path) = roster.proxy_secret_file() {
        check(Topic::GATEWAY, &[path], &|| None);
    }
    if let Some(path) = &roster.host.packages {
        check(Topic::SETUP, &[path], &|| setup::read_packages(roster, Trust::Waived).err()?.into_iter().next());
    }
    if let Some(path) = &roster.host.tools {
        check(Topic::SETUP, &[path], &|| setup::read_tools(roster, Trust::Waived).err()?.into_iter().next());
    }
    findings
}

pub fn schema(invocation: &Invocation) -> Exit {
    let schema = roster::schema();
    invocation.print(&schema, |out| writeln!(out, "{:#}", schema.as_value()));
    Exit::Done
}
