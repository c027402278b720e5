//! The `status` table, and the record of the last run that it ends with.

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;

use comfy_table::{Table, presets};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::text::{self, BOLD};
use super::{Report, count, tally};
use crate::ledger::{self, Stage};
use crate::model::{Change, Finding, Port, Problem, RepoName, Runtime, Tier, UserName, Version, listed};

#[derive(Debug, Serialize)]
pub struct Status {
    pub users: Vec<Row>,
    /// What `apply` would change.
    pub drift: Vec<Change>,
    pub findings: Vec<Finding>,
    pub pending_offboardings: Vec<Pending>,
    /// The roster's absent sections.
    pub off: Vec<&'static str>,
    /// What `setup` would install or leave alone; `None` if the list of tools cannot be read.
    pub tools_differing: Option<Vec<ToolDrift>>,
    pub last_run: Option<LastRun>,
}

/// A tool that differs from its pin.
#[derive(Debug, Serialize)]
pub struct ToolDrift {
    pub name: RepoName,
    pub pinned: Version,
    #[serde(flatten)]
    pub state: ToolState,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum ToolState {
    Pinned,
    Missing,
    /// A download does not tell its version.
    OtherVersion {
        installed: Option<String>,
    },
    OtherNode,
    Foreign,
}

impl fmt::Display for ToolDrift {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}: ", self.name, self.pinned)?;
        match &self.state {
            ToolState::Pinned => write!(out, "installed"),
            ToolState::Missing => write!(out, "not installed"),
            ToolState::OtherVersion { installed: Some(version) } => {
                write!(out, "{} is installed", text::printable(version))
            }
            ToolState::OtherVersion { installed: None } => write!(out, "another version is installed"),
            ToolState::OtherNode => write!(out, "not built for the pinned Node"),
            ToolState::Foreign => write!(out, "installed by other means"),
        }
    }
}

/// Someone whom the roster no longer wants here, and who still has an account.
#[derive(Debug, Serialize)]
pub struct Pending {
    pub user: UserName,
    pub finished: Option<Stage>,
    pub held: bool,
    pub next: Stage,
    /// The end of the grace period, while that lies ahead.
    pub not_before: Option<Timestamp>,
}

/// A cell is `None` where the part is off, is not for this user, or could not be seen.
#[derive(Debug, Serialize)]
pub struct Row {
    pub user: UserName,
    pub tier: Tier,
    pub runtime: Runtime,
    pub account: Option<&'static str>,
    pub server: Option<&'static str>,
    pub port: Option<Port>,
    pub clone: Option<&'static str>,
    pub kubeconfig: Option<&'static str>,
    pub cluster: Option<&'static str>,
    pub group: Option<&'static str>,
    pub credentials: Option<&'static str>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LastRun {
    pub ended: Timestamp,
    pub seconds: f64,
    pub changes: usize,
    pub errors: usize,
    pub last_success: Option<Timestamp>,
    /// Remembered for a run that cannot read its roster.
    pub metrics_file: PathBuf,
}

impl LastRun {
    const FILE: &str = "last-run.json";
    const VERSION: u32 = 1;

    /// A record that cannot be read is only history, and the next run replaces it.
    pub fn load() -> Option<Self> {
        ledger::load(&ledger::state_path(Self::FILE), Self::VERSION, "").ok().flatten()
    }

    pub fn after(report: &Report, took: std::time::Duration, metrics_file: PathBuf) -> Self {
        let (ended, errors) = (ledger::now(), report.errors());
        let last_success = if errors == 0 { Some(ended) } else { Self::load().and_then(|before| before.last_success) };
        Self { ended, seconds: took.as_secs_f64(), changes: report.changes.len(), errors, last_success, metrics_file }
    }

    pub fn save(&self) -> Result<(), Problem> {
        ledger::save(&ledger::state_path(Self::FILE), Self::VERSION, self)
    }
}

pub fn table<const N: usize>(
    out: &mut impl Write,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(header)
        .add_rows(rows.map(|row| row.map(|cell| text::printable(&cell).into_owned())));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    let mut lines = table.lines();
    writeln!(out, "{BOLD}{}{BOLD:#}", lines.next().unwrap_or_default().trim_end())?;
    lines.try_for_each(|line| writeln!(out, "{}", line.trim_end()))
}

impl Status {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let row = |row: &Row| {
            let cell = |word: Option<&str>| word.unwrap_or("-").to_owned();
            let server = row.port.map_or_else(|| cell(row.server), |port| format!("{} :{port}", cell(row.server)));
            let [account, clone, kubeconfig, cluster, group, credentials] =
                [row.account, row.clone, row.kubeconfig, row.cluster, row.group, row.credentials].map(cell);
            [
                row.user.to_string(),
                row.tier.to_string(),
                account,
                server,
                clone,
                kubeconfig,
                cluster,
                group,
                credentials,
            ]
        };
        let header = ["USER", "TIER", "ACCOUNT", "SERVER", "CLONE", "KUBECONFIG", "CLUSTER", "GROUP", "CREDENTIALS"];
        table(out, header, self.users.iter().map(row))?;
        writeln!(out)?;
        let drift: Vec<Change> = self.drift.iter().map(|change| Change { diff: None, ..change.clone() }).collect();
        text::by_user(out, &drift, &self.findings)?;
        if !self.off.is_empty() {
            writeln!(out, "Off, for want of a roster section: {}.", self.off.join(", "))?;
        }
        if let Some(tools @ [_, ..]) = self.tools_differing.as_deref() {
            writeln!(out, "Tools that differ from their pins (run `provision-users setup`):")?;
            tools.iter().try_for_each(|tool| writeln!(out, "  {tool}"))?;
        }
        if !self.pending_offboardings.is_empty() {
            writeln!(
                out,
                "Pending offboarding: {}.",
                listed(self.pending_offboardings.iter().map(|row| format!("{} (next: {})", row.user, row.next)))
            )?;
        }
        match &self.last_run {
            Some(run) => writeln!(
                out,
                "Last run: {}, {:.2} s, {}, {}.",
                run.ended,
                run.seconds,
                count(run.changes, "change"),
                count(run.errors, "error")
            )?,
            None => writeln!(out, "Last run: none yet.")?,
        }
        let drift = if self.drift.is_empty() {
            "No drift".to_owned()
        } else {
            format!("Drift: {} to make", count(self.drift.len(), "change"))
        };
        text::summary(out, &format!("{drift}{}.", tally(&self.findings)), !self.findings.iter().any(Finding::is_error))
    }
}
