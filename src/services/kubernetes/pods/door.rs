//! The gateway's own way into the cluster: a token that lets it see, reach and restart pods, and nothing else.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::client::{Workstations, explained};
use crate::ledger;
use crate::model::{Namespace, Problem, Secret};
use crate::services::kubernetes::endpoint::Endpoint;
use crate::services::kubernetes::tokens;
use crate::services::transport::text_at;
use crate::sys::dir::Attributes;
use crate::sys::files;

pub const PATH: &str = "/etc/provision-users-gateway/cluster.json";
const VERSION: u32 = 1;
const ACCOUNT: &str = "gateway";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Door {
    endpoint: Endpoint,
    pub namespace: Namespace,
    /// Of the ServiceAccount. One that is made anew does not honour the old token.
    account_uid: String,
    token: Secret,
}

impl Door {
    pub fn load() -> Result<Option<Self>, Problem> {
        ledger::load(Path::new(PATH), VERSION, "an admin's `provision-users apply` writes it anew")
    }

    pub fn save(&self, attributes: Attributes) -> Result<(), Problem> {
        files::write(Path::new(PATH), ledger::encode(VERSION, self)?.as_bytes(), attributes)
    }

    /// Call it within a runtime.
    pub fn client(&self) -> anyhow::Result<kube::Client> {
        self.endpoint.client(&self.token)
    }
}

/// The gateway's ServiceAccount, as the cluster has it now.
pub struct Doorkeeper {
    uid: String,
}

impl Workstations<'_> {
    pub fn doorkeeper(self) -> Result<Doorkeeper, Problem> {
        let account =
            explained(self.cluster.get::<Value>(&self.path("serviceaccounts", ACCOUNT)))?.ok_or_else(|| {
                let cause = format!("the namespace {} has no ServiceAccount `{ACCOUNT}`", self.section.namespace);
                Problem::new(cause, "apply manifests/rbac/pods.yaml")
            })?;
        Ok(Doorkeeper { uid: text_at(&account, "/metadata/uid").to_owned() })
    }

    pub fn is_fresh(self, door: &Door, keeper: &Doorkeeper, now: jiff::Timestamp) -> bool {
        (&door.endpoint, &door.namespace, &door.account_uid)
            == (&self.cluster.endpoint, &self.section.namespace, &keeper.uid)
            && now < tokens::due(door.token.expose().as_bytes())
    }

    pub fn make_door(self, keeper: &Doorkeeper) -> Result<Door, Problem> {
        Ok(Door {
            endpoint: self.cluster.endpoint.clone(),
            namespace: self.section.namespace.clone(),
            account_uid: keeper.uid.clone(),
            token: explained(tokens::mint_at(self.cluster, &self.path("serviceaccounts", ACCOUNT)))?,
        })
    }
}
