//! The roster that one person's pod obeys. It says nothing of anyone else.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde_json::{Map, Value, json};

use super::credentials::{Credentials, Item, Reference, includes};
use super::document::Roster;
use super::user::User;
use crate::model::{Email, Kind, Tier, UserName};

/// The names of the files that lie beside it.
pub struct ExcerptFiles;

impl ExcerptFiles {
    pub const KUBECONFIG: &str = "kubeconfig";
    pub const MANAGED_SETTINGS: &str = "managed-settings.json";
    pub const VAULT_CA: &str = "vault-ca.pem";
}

fn text(value: Option<&impl Display>) -> Option<String> {
    value.map(ToString::to_string)
}

fn references(by_kind: &BTreeMap<Kind, Reference>) -> Map<String, Value> {
    by_kind.iter().map(|(kind, reference)| (kind.as_str().to_owned(), reference.to_string().into())).collect()
}

impl Roster {
    /// As JSON, which is YAML. A null is a key that is left out.
    pub fn excerpt(&self, name: &UserName, user: &User, email: Option<&Email>) -> Value {
        let entry = json!({
            "authentik_user": user.authentik_user,
            "k8s_user": user.k8s_user,
            "tier": user.tier,
            "namespaces": user.namespaces,
            "name": user.name,
            "email": email,
            "code_layout": user.code_layout.as_str(),
            "repos": user.repos,
            "credential_refs": references(&user.credential_refs),
            "credential_source": user.credential_source,
        });
        let inherit = self.inherit.as_ref().map(|section| {
            let settings = section.managed_settings.as_ref().map(|_| ExcerptFiles::MANAGED_SETTINGS);
            json!({"base": section.base.as_ref().map(|base| base.to_string_lossy()), "managed_settings": settings})
        });
        let repo = self.repo.as_ref().map(|repo| {
            json!({"url": repo.url, "push_url": repo.push_url, "branch": repo.branch, "timeout_seconds": repo.timeout_seconds.0})
        });
        let kubernetes = self.kubernetes.as_ref().map(|section| {
            let oidc = section.oidc.as_ref().map(|oidc| {
                json!({"issuer": oidc.issuer.to_string(), "client_id": oidc.client_id, "grant": oidc.grant.as_str()})
            });
            let (login, rbac) = (section.login.as_str(), section.rbac.as_str());
            json!({"kubeconfig": ExcerptFiles::KUBECONFIG, "oidc": oidc, "login": login, "rbac": rbac})
        });
        // A pod asks no service, so the token's file is never opened.
        let vault = self.vault.as_ref().map(|section| {
            json!({
                "address": section.address.to_string(),
                "ca_file": section.ca_file.as_ref().map(|_| ExcerptFiles::VAULT_CA),
                "namespace": section.namespace.as_ref().map(|namespace| &namespace.0),
                "oidc_mount": section.oidc_mount,
                "token_file": "/nonexistent",
            })
        });
        let ports = self.ports_in_pod(name).into_iter().filter(|(service, _)| !service.is_t3());
        let services: Map<_, _> =
            ports.map(|(service, port)| (service.to_string(), json!({"ports": format!("{port}-{port}")}))).collect();
        json!({
            "users": {&**name: entry},
            "inherit": inherit,
            "repo": repo.filter(|_| user.tier != Tier::Admin || !user.repos.is_empty()),
            "kubernetes": kubernetes,
            "vault": vault,
            "credentials": self.credentials_in_use().map(|section| self.credentials_of(name, &section)),
            "services": services,
        })
    }

    fn credentials_of(&self, name: &UserName, section: &Credentials) -> Value {
        let item = |key: String, item: &Item| {
            let value = item.value.as_ref().map(|value| &value.0);
            includes(item.users.as_ref(), name)
                .then(|| (key, json!({"value": value, "secret": text(item.secret.as_ref())})))
        };
        let variables: Map<_, _> = section.variables.iter().filter_map(|(key, it)| item(key.to_string(), it)).collect();
        let files: Map<_, _> = section.files.iter().filter_map(|(key, it)| item(key.to_string(), it)).collect();
        let (ports, mut servers) = (self.ports_in_pod(name), Map::new());
        for (key, server) in section.mcp_servers.iter().filter(|(_, server)| includes(server.users.as_ref(), name)) {
            if server.service.as_ref().is_none_or(|service| ports.contains_key(service)) {
                let (url, secret) = (text(server.url.as_ref()), text(server.secret.as_ref()));
                servers.insert(key.to_string(), json!({"url": url, "secret": secret, "service": server.service}));
            }
        }
        json!({"defaults": references(&section.defaults), "variables": variables, "files": files, "mcp_servers": servers})
    }
}
