//! The file in which root tells the gateway who may come in. It holds no secret, only the digest of one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::ledger;
use crate::model::{
    Digest, FullName, Gid, Login, Mark, Namespace, Port, Problem, ServiceName, Tier, Uid, UserName, random_token,
};
use crate::sys::dir::Attributes;
use crate::sys::files;

pub const PATH: &str = "/etc/provision-users-gateway/routes.json";
const VERSION: u32 = 1;
const REMEDY: &str = "an admin's `provision-users apply` writes it anew";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Routes {
    /// The scheme, host and port that people type.
    pub origin: String,
    pub proxy: Option<Proxy>,
    pub users: BTreeMap<UserName, Route>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proxy {
    pub header: String,
    pub secret: Digest,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub id: RouteId,
    pub login: Login,
    pub is_parked: bool,
    /// The first moment without access.
    pub closes: Option<Timestamp>,
    pub profile: Profile,
    /// Present if it leads to a pod, which must bear this mark.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<Mark>,
    /// A restart of the pod would complete the deletion of their volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_volume_ending: bool,
}

impl Route {
    /// Whether it leads to this account of the host. All pods have one number, which is nobody's here.
    pub fn is_of_account(&self, uid: Uid) -> bool {
        self.pod.is_none() && self.profile.uid == uid
    }

    pub fn is_open(&self, now: Timestamp) -> bool {
        self.closes.is_none_or(|closes| now < closes)
    }
}

/// Sessions are tied to it. A route that is lost and given back has a new one, so they do not return with it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RouteId(String);

/// What the roster says of a user, for their page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub user: UserName,
    pub uid: Uid,
    pub name: Option<FullName>,
    pub tier: Tier,
    pub namespaces: BTreeSet<Namespace>,
    pub last_day: Option<String>,
    pub has_cluster: bool,
    pub has_vault: bool,
    pub servers: BTreeMap<ServiceName, Server>,
    /// Within the home.
    pub clones: Vec<String>,
    pub memory_limit_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    pub port: Option<Port>,
    /// Whether the gateway leads to it.
    pub is_web: bool,
    pub is_installed: bool,
}

impl RouteId {
    pub fn new() -> Result<Self, Problem> {
        random_token().map(|token| Self(token.expose().to_owned()))
    }
}

impl Routes {
    pub fn load() -> Result<Option<Self>, Problem> {
        ledger::load(Path::new(PATH), VERSION, REMEDY)
    }

    pub fn decode(file: &[u8]) -> Result<Self, Problem> {
        ledger::decode(file, VERSION, REMEDY)
    }

    pub fn save(&self, reader: Gid) -> Result<(), Problem> {
        files::write(Path::new(PATH), ledger::encode(VERSION, self)?.as_bytes(), readable_by(reader))
    }
}

/// Root's file, which only the gateway's group can read.
pub fn readable_by(group: Gid) -> Attributes {
    Attributes { mode: 0o640, owner: Some((Uid::ROOT, group)) }
}

impl Profile {
    pub fn to_header(&self) -> Option<HeaderValue> {
        HeaderValue::try_from(STANDARD.encode(serde_json::to_vec(self).ok()?)).ok()
    }

    pub fn from_header(header: &HeaderValue) -> Option<Self> {
        serde_json::from_slice(&STANDARD.decode(header).ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        crate::ledger::assert_opens_whole::<super::Routes>(include_str!("../../tests/fixtures/gateway-routes-v1.json"));
    }
}
