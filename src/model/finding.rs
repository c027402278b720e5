use std::fmt;

use serde::Serialize;

use super::{Problem, UserName};

/// The part of a workstation that a change or a finding is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Roster,
    Ledger,
    Account,
    Settings,
    Shell,
    Home,
    Inherit,
    Ssh,
    Kubeconfig,
    Server,
    Routes,
    Clone,
    Setup,
    Capacity,
    Credentials,
    Vault,
    Cluster,
    Group,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Roster => "roster",
            Self::Ledger => "ledger",
            Self::Account => "account",
            Self::Settings => "settings",
            Self::Shell => "shell",
            Self::Home => "home",
            Self::Inherit => "inherit",
            Self::Ssh => "ssh",
            Self::Kubeconfig => "kubeconfig",
            Self::Server => "server",
            Self::Routes => "routes",
            Self::Clone => "clone",
            Self::Credentials => "credentials",
            Self::Setup => "setup",
            Self::Capacity => "capacity",
            Self::Vault => "vault",
            Self::Cluster => "cluster",
            Self::Group => "group",
        })
    }
}

impl Serialize for Subject {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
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
    pub subject: Subject,
    #[serde(flatten)]
    pub problem: Problem,
}

impl Finding {
    pub fn error(user: Option<&UserName>, subject: Subject, problem: Problem) -> Self {
        Self { severity: Severity::Error, user: user.cloned(), subject, problem }
    }

    /// Errors of the whole machine.
    pub fn errors(subject: Subject, problems: impl IntoIterator<Item = Problem>) -> Vec<Self> {
        problems.into_iter().map(|problem| Self::error(None, subject, problem)).collect()
    }

    pub fn warning(user: Option<&UserName>, subject: Subject, problem: Problem) -> Self {
        Self { severity: Severity::Warning, user: user.cloned(), subject, problem }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}
