//! What a pod is to give its user, beside an excerpt of the roster. It lies in their Secret.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::ORDER_DIR;
use super::launch::Launch;
use crate::ledger;
use crate::model::{Digest, Kind, Login, Problem, Secret, ServiceName, UserName};
use crate::roster::Reference;

const VERSION: u32 = 1;
const REMEDY: &str = "ask an admin to run `provision-users apply`, and to build the image from the host's release";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub account: UserName,
    pub login: Login,
    pub shell: Option<String>,
    /// Of the spec that a pod would be made from now.
    pub spec: Digest,
    pub credentials: Handed,
    pub servers: BTreeMap<ServiceName, Launch>,
    /// With `login: service-account`.
    pub cluster_token: Option<Secret>,
}

/// The host's answer to each reference in the excerpt. A pod cannot reach the store.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Handed(BTreeMap<String, Answer>);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    Is { value: Secret, expires: Option<Timestamp> },
    Missing,
}

impl Handed {
    fn key(reference: &Reference, kind: Option<Kind>) -> String {
        format!("{} {reference}", kind.unwrap_or(Kind::Other).as_str())
    }

    pub fn set(&mut self, reference: &Reference, kind: Option<Kind>, answer: Answer) {
        self.0.insert(Self::key(reference, kind), answer);
    }

    /// `None` if the host could not tell.
    pub fn get(&self, reference: &Reference, kind: Option<Kind>) -> Option<&Answer> {
        self.0.get(&Self::key(reference, kind))
    }
}

impl Order {
    pub const FILE: &str = "order.json";
    pub const ROSTER: &str = "roster.yaml";

    pub fn roster_path() -> PathBuf {
        Path::new(ORDER_DIR).join(Self::ROSTER)
    }

    pub fn encode(&self) -> Result<String, Problem> {
        ledger::encode(VERSION, self)
    }

    pub fn load() -> Result<Self, Problem> {
        let order = ledger::load(&Path::new(ORDER_DIR).join(Self::FILE), VERSION, REMEDY)?;
        order.ok_or_else(|| Problem::new("this pod has no order from its host", REMEDY))
    }
}

/// Changes whenever the kubelet replaces what is in a Secret's folder, which it does by this one link.
pub fn edition(folder: &str) -> Option<PathBuf> {
    Path::new(folder).join("..data").read_link().ok()
}
