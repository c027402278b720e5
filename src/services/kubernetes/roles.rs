//! The two read-only roles. Nobody is bound to one that grants more than its manifest does.

use std::collections::BTreeSet;

use k8s_openapi::api::rbac::v1::ClusterRole;
use serde::Deserialize;
use serde_json::json;

use super::{Cluster, RBAC_API, is_ours};
use crate::model::{Digest, Problem, listed};

pub const POWER_USER: &str = "oidc-power-user-readonly";
pub const NAMESPACE_OWNER: &str = "oidc-namespace-owner-readonly";
/// A digest of the rules as we wrote them. A role that someone has edited since is theirs.
const SEAL: &str = "provision-users/rules";

#[derive(Debug)]
pub struct Role {
    pub name: String,
    wanted: ClusterRole,
    found: Option<ClusterRole>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum RoleState {
    Right,
    Missing,
    /// Ours, from another release.
    Outdated,
    /// Someone else's, and it grants less.
    Narrower,
    /// Someone else's, and it also grants these.
    Wider(String),
}

pub fn observe(cluster: &Cluster) -> Result<Vec<Role>, Problem> {
    let role = |document| {
        let wanted = ClusterRole::deserialize(document)
            .map_err(|error| Problem::new(format!("a shipped role is damaged: {error}"), "install again"))?;
        let name = wanted.metadata.name.clone().unwrap_or_default();
        Ok(Role { found: cluster.get(&format!("{RBAC_API}/clusterroles/{name}"))?, name, wanted })
    };
    serde_yaml::Deserializer::from_str(include_str!("../../../manifests/rbac/roles.yaml")).map(role).collect()
}

/// One line for each thing that a role allows, however its rules are grouped.
fn grants(role: &ClusterRole) -> BTreeSet<String> {
    let mut grants: BTreeSet<String> =
        role.aggregation_rule.iter().map(|_| "whatever it aggregates".to_owned()).collect();
    for rule in role.rules.iter().flatten() {
        let resources = rule.resources.iter().flatten();
        let named = rule
            .api_groups
            .iter()
            .flatten()
            .flat_map(|group| resources.clone().map(move |resource| format!("{resource}.{group}")));
        for target in named.chain(rule.non_resource_urls.iter().flatten().cloned()) {
            grants.extend(rule.verbs.iter().map(|verb| format!("{verb} {}", target.trim_end_matches('.'))));
        }
    }
    grants
}

fn seal(role: &ClusterRole) -> String {
    Digest::of(Vec::from_iter(grants(role)).join("\n")).short().to_owned()
}

impl Role {
    pub fn state(&self) -> RoleState {
        let Some(found) = &self.found else { return RoleState::Missing };
        let (held, wanted) = (grants(found), grants(&self.wanted));
        let sealed = found.metadata.annotations.as_ref().and_then(|notes| notes.get(SEAL));
        if held == wanted {
            RoleState::Right
        } else if is_ours(&found.metadata) && sealed == Some(&seal(found)) {
            RoleState::Outdated
        } else if held.is_subset(&wanted) {
            RoleState::Narrower
        } else {
            RoleState::Wider(listed(held.difference(&wanted)))
        }
    }

    pub fn manifest(&self) -> ClusterRole {
        let mut role = self.wanted.clone();
        role.metadata = super::labelled(&self.name, None);
        role.metadata.annotations = Some([(SEAL.to_owned(), seal(&self.wanted))].into());
        role
    }
}

/// A server-side apply, because only that names the role, which lets `escalate` be limited to these two.
pub fn apply(cluster: &Cluster, role: &ClusterRole) -> Result<(), Problem> {
    let target = format!(
        "{RBAC_API}/clusterroles/{}?fieldManager=provision-users",
        role.metadata.name.as_deref().unwrap_or_default()
    );
    cluster.parse::<ClusterRole>(&cluster.send("PATCH", &target, Some(&json!(role)))?).map(drop)
}
