//! A run's figures, for the textfile collector of Prometheus's `node_exporter`.

use std::fmt::{Display, Write as _};
use std::path::{Path, PathBuf};

use super::status::LastRun;
use crate::model::Problem;
use crate::roster::Roster;
use crate::sys::dir::Attributes;
use crate::sys::files;

pub const DEFAULT_PATH: &str = "/var/lib/prometheus/node-exporter/provision-users.prom";

pub fn path(roster: &Roster) -> PathBuf {
    roster.host.metrics_file.clone().unwrap_or_else(|| DEFAULT_PATH.into())
}

#[derive(Debug, Default)]
pub struct Metrics(String);

impl Metrics {
    pub fn of(run: &LastRun, roster_refused: bool) -> Self {
        let mut metrics = Self::default();
        metrics.gauge("last_run_timestamp_seconds", "When the last run ended.", run.ended.as_second());
        metrics.gauge(
            "last_success_timestamp_seconds",
            "When a run last ended without a failure.",
            run.last_success.unwrap_or_default().as_second(),
        );
        metrics.gauge("run_duration_seconds", "How long the last run took.", run.seconds);
        metrics.gauge("changes", "The changes that the last run made.", run.changes);
        metrics.gauge("failures", "The failures of the last run.", run.errors);
        metrics.gauge(
            "roster_refused",
            "Whether the latest roster could not be fetched, trusted or read.",
            u8::from(roster_refused),
        );
        metrics
    }

    fn head(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP provision_users_{name} {help}\n# TYPE provision_users_{name} {kind}");
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.head(name, help);
        let _ = writeln!(self.0, "provision_users_{name} {value}");
    }

    /// The label's values must be plain words. A name that ends in `_total` makes them counters.
    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, usize)>,
    ) {
        self.head(name, help);
        for (which, value) in values {
            let _ = writeln!(self.0, "provision_users_{name}{{{label}=\"{which}\"}} {value}");
        }
    }

    pub fn write(&self, path: &Path) -> Result<(), Problem> {
        files::write(path, self.0.as_bytes(), Attributes::PUBLIC)
    }
}
