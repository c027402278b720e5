use std::fmt;

use serde::Serialize;

use super::{Problem, UserName};

/// What a change or a finding is about: its `subject`, in JSON and in the journal. A new subject can name its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Topic(pub &'static str);

impl Topic {
    pub const ROSTER: Self = Self("roster");
    pub const LEDGER: Self = Self("ledger");
    pub const ACCOUNT: Self = Self("account");
    pub const SETTINGS: Self = Self("settings");
    pub const SHELL: Self = Self("shell");
    pub const HOME: Self = Self("home");
    pub const INHERIT: Self = Self("inherit");
    pub const SSH: Self = Self("ssh");
    pub const KUBECONFIG: Self = Self("kubeconfig");
    pub const SERVER: Self = Self("server");
    pub const ROUTES: Self = Self("routes");
    pub const GATEWAY: Self = Self("gateway");
    pub const CLONE: Self = Self("clone");
    pub const SETUP: Self = Self("setup");
    pub const CAPACITY: Self = Self("capacity");
    pub const CREDENTIALS: Self = Self("credentials");
    pub const VAULT: Self = Self("vault");
    pub const CLUSTER: Self = Self("cluster");
    pub const GROUP: Self = Self("group");
    pub const POD: Self = Self("pod");
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    /// Worth a look; the exit code stays 0.
    Warning,
    /// Something failed or was refused; the exit code is 1.
    Error,
}

/// Something that an admin should know and that no planned change settles.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub user: Option<UserName>,
    pub subject: Topic,
    #[serde(flatten)]
    pub problem: Problem,
}

impl Finding {
    pub fn error(user: Option<&UserName>, subject: Topic, problem: Problem) -> Self {
        Self { severity: Severity::Error, user: user.cloned(), subject, problem }
    }

    /// Errors of the whole machine.
    pub fn errors(subject: Topic, problems: impl IntoIterator<Item = Problem>) -> Vec<Self> {
        problems.into_iter().map(|problem| Self::error(None, subject, problem)).collect()
    }

    pub fn warning(user: Option<&UserName>, subject: Topic, problem: Problem) -> Self {
        Self { severity: Severity::Warning, user: user.cloned(), subject, problem }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}
