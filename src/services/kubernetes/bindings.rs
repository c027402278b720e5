//! Bindings, cluster-wide or in a namespace, under the names that existing Terraform set-ups use.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use k8s_openapi::api::rbac::v1::{RoleRef, Subject};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Cluster, RBAC_API, is_ours, labelled, roles, tokens};
use crate::gated::Permit;
use crate::model::{Email, KubeUser, Problem, Tier};
use crate::roster::{ACCOUNTS_NAMESPACE, ClusterLogin, User};

const RBAC_GROUP: &str = "rbac.authorization.k8s.io";
const IN_NAMESPACE: &str = "namespace-owner-";

/// Who a person is to the API server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Principal {
    User(String),
    ServiceAccount(String),
}

impl Principal {
    pub fn of(login: ClusterLogin, user: &KubeUser, email: Option<&Email>) -> Option<Self> {
        match login {
            ClusterLogin::Oidc => email.map(|email| Self::User(email.to_string())),
            ClusterLogin::ServiceAccount => Some(Self::ServiceAccount(tokens::account_name(user))),
        }
    }

    fn named_by(subject: &Subject) -> Option<Self> {
        match (subject.kind.as_str(), subject.namespace.as_deref()) {
            ("User", _) => Some(Self::User(subject.name.clone())),
            ("ServiceAccount", Some(ACCOUNTS_NAMESPACE)) => Some(Self::ServiceAccount(subject.name.clone())),
            _ => None,
        }
    }

    fn subject(&self) -> Subject {
        match self.clone() {
            Self::User(name) => {
                Subject { kind: "User".into(), name, api_group: Some(RBAC_GROUP.into()), namespace: None }
            }
            Self::ServiceAccount(name) => Subject {
                kind: "ServiceAccount".into(),
                name,
                api_group: None,
                namespace: Some(ACCOUNTS_NAMESPACE.into()),
            },
        }
    }
}

/// The user name that the API server sees.
impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => f.write_str(name),
            Self::ServiceAccount(name) => f.write_str(&tokens::user_name(name)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Binding {
    metadata: ObjectMeta,
    role_ref: RoleRef,
    subjects: Option<Vec<Subject>>,
}

type Key = (Option<String>, String);

fn cluster_wide(tier: Tier) -> (&'static str, &'static str) {
    match tier {
        Tier::Admin => ("oidc-admin-", "cluster-admin"),
        Tier::PowerUser => ("oidc-power-user-readonly-", roles::POWER_USER),
        Tier::NamespaceOwner => ("oidc-ns-owner-readonly-", roles::NAMESPACE_OWNER),
    }
}

impl Binding {
    /// All the bindings that a user's tier calls for.
    pub fn wanted(user: &User, principal: &Principal) -> Vec<Self> {
        let binding = |prefix: &str, role: &str, namespace| Self {
            metadata: labelled(&format!("{prefix}{}", user.k8s_user), namespace),
            role_ref: RoleRef { api_group: RBAC_GROUP.into(), kind: "ClusterRole".into(), name: role.into() },
            subjects: Some(vec![principal.subject()]),
        };
        let (prefix, role) = cluster_wide(user.tier);
        let own = user.namespaces.iter().map(|namespace| binding(IN_NAMESPACE, "admin", Some(namespace)));
        std::iter::once(binding(prefix, role, None)).chain(own).collect()
    }

    fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn namespace(&self) -> Option<&str> {
        self.metadata.namespace.as_deref()
    }

    fn key(&self) -> Key {
        (self.metadata.namespace.clone(), self.name().to_owned())
    }

    pub fn role(&self) -> &str {
        &self.role_ref.name
    }

    pub fn is_ours(&self) -> bool {
        is_ours(&self.metadata)
    }

    /// The `k8s_user` that its name ends in, if it is one of the agreed names.
    pub fn named_for(&self) -> Option<&str> {
        match self.namespace() {
            Some(_) => self.name().strip_prefix(IN_NAMESPACE),
            None => Tier::ALL.into_iter().find_map(|tier| self.name().strip_prefix(cluster_wide(tier).0)),
        }
    }

    pub fn principals(&self) -> Vec<Option<Principal>> {
        self.subjects.iter().flatten().map(Principal::named_by).collect()
    }

    pub fn matches(&self, other: &Self) -> bool {
        (self.key(), &self.role_ref, self.principals()) == (other.key(), &other.role_ref, other.principals())
    }

    pub fn grant(&self) -> String {
        format!(
            "{} to {}",
            self.role(),
            crate::model::listed(self.subjects.iter().flatten().map(|subject| &subject.name))
        )
    }

    fn collection(&self) -> String {
        self.namespace().map_or_else(
            || format!("{RBAC_API}/clusterrolebindings"),
            |namespace| format!("{RBAC_API}/namespaces/{namespace}/rolebindings"),
        )
    }

    pub fn create(&self, cluster: &Cluster) -> Result<(), Problem> {
        let ObjectMeta { name, namespace, labels, annotations, .. } = self.metadata.clone();
        let metadata = ObjectMeta { annotations, labels, name, namespace, ..ObjectMeta::default() };
        cluster.create(&self.collection(), &json!(Self { metadata, ..self.clone() }))
    }

    pub fn delete(&self, cluster: &Cluster, _: &Permit) -> Result<(), Problem> {
        cluster.delete(&format!("{}/{}", self.collection(), self.name()))
    }
}

impl fmt::Display for Binding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace() {
            Some(namespace) => write!(f, "RoleBinding {namespace}/{}", self.name()),
            None => write!(f, "ClusterRoleBinding {}", self.name()),
        }
    }
}

/// Every binding in the cluster.
#[derive(Debug, Default)]
pub struct Bindings {
    all: BTreeMap<Key, Binding>,
    by_principal: HashMap<Principal, Vec<Key>>,
    by_user: HashMap<String, Vec<Key>>,
}

impl Bindings {
    pub fn read(cluster: &Cluster) -> Result<Self, Problem> {
        let mut bindings = Self::default();
        for collection in ["clusterrolebindings", "rolebindings"] {
            for mut binding in cluster.list::<Binding>(&format!("{RBAC_API}/{collection}"))? {
                binding.metadata.managed_fields = None;
                for principal in binding.principals().into_iter().flatten() {
                    bindings.by_principal.entry(principal).or_default().push(binding.key());
                }
                if let Some(user) = binding.named_for() {
                    bindings.by_user.entry(user.to_owned()).or_default().push(binding.key());
                }
                bindings.all.insert(binding.key(), binding);
            }
        }
        Ok(bindings)
    }

    /// The binding that has the name of `wanted`.
    pub fn namesake(&self, wanted: &Binding) -> Option<&Binding> {
        self.all.get(&wanted.key())
    }

    /// The bindings that carry one of these names, or that grant one of these principals something under any name.
    pub fn of<'p>(
        &self,
        keys: impl IntoIterator<Item = &'p KubeUser>,
        principals: impl IntoIterator<Item = &'p Principal>,
    ) -> Vec<&Binding> {
        let granting = principals.into_iter().filter_map(|principal| self.by_principal.get(principal));
        let named = keys.into_iter().filter_map(|key| self.by_user.get(&**key));
        let keys: std::collections::BTreeSet<&Key> = granting.chain(named).flatten().collect();
        keys.into_iter().filter_map(|key| self.all.get(key)).collect()
    }
}
