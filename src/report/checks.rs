//! What `doctor` tried, and how each check came out.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::text::{self, BOLD, GREEN};
use super::{count, tally};
use crate::model::{Finding, Problem, Topic, UserName};

#[derive(Debug, Serialize)]
pub struct Check {
    pub user: Option<UserName>,
    #[serde(rename = "check")]
    pub name: &'static str,
    pub passed: bool,
    #[serde(flatten)]
    pub problem: Option<Problem>,
}

#[derive(Debug, Default, Serialize)]
pub struct Checks {
    pub checks: Vec<Check>,
    /// The failed checks, and what a plan has to say.
    pub findings: Vec<Finding>,
}

impl Checks {
    pub fn record<'a>(
        &mut self,
        user: impl Into<Option<&'a UserName>>,
        subject: Topic,
        check: &'static str,
        problem: Option<Problem>,
    ) {
        let user = user.into();
        self.findings.extend(problem.clone().map(|problem| Finding::error(user, subject, problem)));
        self.checks.push(Check { user: user.cloned(), name: check, passed: problem.is_none(), problem });
    }

    /// Takes back a pass that a later check has shown to be untrue.
    pub fn retract(&mut self, user: Option<&UserName>, name: &str) {
        self.checks.retain(|check| !(check.passed && check.name == name && check.user.as_ref() == user));
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let mut groups: BTreeMap<Option<&UserName>, (Vec<&str>, Vec<&Finding>)> = BTreeMap::new();
        for check in self.checks.iter().filter(|check| check.passed) {
            groups.entry(check.user.as_ref()).or_default().0.push(check.name);
        }
        for finding in &self.findings {
            groups.entry(finding.user.as_ref()).or_default().1.push(finding);
        }
        for (user, (passed, findings)) in groups {
            writeln!(out, "{BOLD}{}{BOLD:#}", user.map_or("this host", |user| user))?;
            passed.chunks(6).try_for_each(|names| writeln!(out, "  {GREEN}✓{GREEN:#} {}", names.join(", ")))?;
            findings.into_iter().try_for_each(|finding| text::finding(out, finding))?;
            writeln!(out)?;
        }
        let passed = count(self.checks.iter().filter(|check| check.passed).count(), "check");
        text::summary(
            out,
            &format!("{passed} passed{}.", tally(&self.findings)),
            !self.findings.iter().any(Finding::is_error),
        )
    }
}
