//! What a user can really do in the cluster, by the API server's own judgement.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Cluster;
use super::bindings::Principal;
use crate::model::{Namespace, Problem, Tier};

/// A verb, a resource, and the tiers besides admin that may do it anywhere.
const TIER_TABLE: [(&str, &str, &[Tier]); 11] = [
    ("list", "namespaces", &[Tier::PowerUser, Tier::NamespaceOwner]),
    ("list", "nodes", &[Tier::PowerUser, Tier::NamespaceOwner]),
    ("list", "pods", &[Tier::PowerUser]),
    ("get", "secrets", &[]),
    ("list", "secrets", &[]),
    ("watch", "secrets", &[]),
    ("create", "pods", &[]),
    ("create", "pods/exec", &[]),
    ("get", "pods/exec", &[]),
    ("get", "nodes/proxy", &[]),
    ("create", "clusterrolebindings", &[]),
];
const IN_OWN_NAMESPACE: [(&str, &str); 2] = [("create", "pods"), ("get", "secrets")];

fn is_allowed(
    cluster: &Cluster,
    who: &Principal,
    groups: &[&str],
    (verb, resource): (&str, &str),
    namespace: &str,
) -> Result<bool, Problem> {
    let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
    let group = if resource.ends_with("bindings") { "rbac.authorization.k8s.io" } else { "" };
    let namespace = if matches!(resource, "pods" | "secrets") { namespace } else { "" };
    let attributes =
        json!({"verb": verb, "group": group, "resource": resource, "subresource": subresource, "namespace": namespace});
    let review = json!({"spec": {"user": who.to_string(), "groups": groups, "resourceAttributes": attributes}});
    let answer = cluster.post("/apis/authorization.k8s.io/v1/subjectaccessreviews", &review)?;
    answer.pointer("/status/allowed").and_then(Value::as_bool).ok_or_else(|| cluster.connection.garbled())
}

/// Where someone's access differs from `tier`, as words such as "can get secrets in kube-system".
/// `suspect` names other namespaces to ask about. Without a tier, nothing may be granted to them by name; what every signed-in user has then does not count.
pub fn surprises(
    cluster: &Cluster,
    who: &Principal,
    tier: Option<Tier>,
    namespaces: &BTreeSet<Namespace>,
    suspect: &[&str],
) -> Result<Vec<String>, Problem> {
    let groups: &[&str] = if tier.is_some() { &["system:authenticated"] } else { &[] };
    let anywhere = TIER_TABLE.iter().map(|(verb, resource, tiers)| {
        ((*verb, *resource), "kube-system", tier.is_some_and(|tier| tier == Tier::Admin || tiers.contains(&tier)))
    });
    let own =
        namespaces.iter().flat_map(|namespace| IN_OWN_NAMESPACE.map(|action| (action, &**namespace, tier.is_some())));
    let others = suspect.iter().filter(|namespace| !namespaces.contains(**namespace));
    let others =
        others.flat_map(|namespace| IN_OWN_NAMESPACE.map(|action| (action, *namespace, tier == Some(Tier::Admin))));
    let mut surprises = Vec::new();
    for (action @ (verb, resource), namespace, expected) in anywhere.chain(own).chain(others) {
        if is_allowed(cluster, who, groups, action, namespace)? != expected {
            let place = if resource.starts_with("pods") || resource == "secrets" {
                format!(" in {namespace}")
            } else {
                String::new()
            };
            surprises.push(format!("{} {verb} {resource}{place}", if expected { "cannot" } else { "can" }));
        }
    }
    Ok(surprises)
}

/// What someone can do in the pods' namespace that would let them into another person's workstation.
pub fn ways_into_pods(cluster: &Cluster, who: &Principal, namespace: &str) -> Result<Vec<String>, Problem> {
    let streams = ["pods/exec", "pods/attach", "pods/portforward"].map(|stream| [("get", stream), ("create", stream)]);
    let others = [("get", "secrets"), ("list", "secrets"), ("create", "pods"), ("patch", "pods/ephemeralcontainers")];
    let mut ways = Vec::new();
    for action @ (verb, resource) in streams.into_iter().flatten().chain(others) {
        if is_allowed(cluster, who, &["system:authenticated"], action, namespace)? {
            ways.push(format!("can {verb} {resource} in {namespace}"));
        }
    }
    Ok(ways)
}
