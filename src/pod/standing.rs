//! How things stand inside a pod: for its user's page, and for `doctor` and `cutover` on the host.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::order::Order;
use super::{RUN_DIR, SPEC};
use crate::model::{Finding, Problem, ServiceName};
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::systemd::Activity;

/// The errors of the last run over the machine-wide layer. It exists once there has been one.
pub const LAYER_ERRORS: &str = "/etc/workstation-layer.json";
pub const HOME_ERRORS: &str = "/run/workstation/errors.json";
/// `None` stands for a server whose program is not in the image.
pub type Servers = BTreeMap<ServiceName, Option<Activity>>;
pub const SERVERS: &str = "/run/workstation/servers.json";

/// A file here asks for a restart of the server that it is named after.
pub fn restart_request(service: &ServiceName) -> PathBuf {
    Path::new(RUN_DIR).join(format!("{service}.restart"))
}

/// No output goes to the pod's own log, which every power-user can read.
pub fn log_path(name: &str) -> PathBuf {
    Path::new(RUN_DIR).join(format!("{name}.log"))
}

pub fn load<T: DeserializeOwned + Default>(path: &str) -> T {
    let found = files::read(Path::new(path), files::LIMIT).ok().flatten();
    found.and_then(|file| serde_json::from_slice(&file.content).ok()).unwrap_or_default()
}

pub fn save(path: &str, content: &impl Serialize) -> Result<(), Problem> {
    files::write(Path::new(path), serde_json::json!(content).to_string().as_bytes(), Attributes::PUBLIC)
}

pub fn save_errors(path: &str, findings: &[Finding]) -> Result<(), Problem> {
    let errors = findings.iter().filter(|finding| finding.is_error());
    save(path, &errors.map(|finding| &finding.problem).collect::<Vec<_>>())
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Standing {
    /// The roster has changed in a way that only a new pod gets.
    pub needs_restart: bool,
    pub errors: Vec<Problem>,
}

impl Standing {
    pub fn observe() -> Self {
        let own = std::fs::read_to_string(SPEC).unwrap_or_default();
        Self {
            needs_restart: Order::load().is_ok_and(|order| order.spec.as_str() != own),
            errors: [load::<Vec<Problem>>(LAYER_ERRORS), load(HOME_ERRORS)].concat(),
        }
    }
}

/// The user can make it say anything, so it only ever informs.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub errors: Vec<Problem>,
    pub servers: Servers,
    /// The processes which show that they are at work.
    pub work: Vec<String>,
}
