//! Requests within the pods' namespace.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::names::mover_name;
use crate::model::{Problem, UserName};
use crate::roster::Pods;
use crate::services::kubernetes::{Cluster, FORBIDDEN_REMEDY, Form};
use crate::services::transport::Reply;

pub const SETS: &str = "statefulsets";
pub const VOLUMES: &str = "persistentvolumeclaims";
pub const SECRETS: &str = "secrets";
pub const PODS: &str = "pods";
pub const END_PATIENCE: Duration = Duration::from_secs(90);
pub const PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub struct Workstations<'a> {
    pub cluster: &'a Cluster,
    pub section: &'a Pods,
}

/// The rights here come from another manifest than the rest.
pub fn explained<T>(result: Result<T, Problem>) -> Result<T, Problem> {
    result.map_err(|problem| match &*problem.remedy {
        FORBIDDEN_REMEDY if problem.cause.contains("exceeded quota") => {
            Problem::new(problem.cause, "raise the namespace's ResourceQuota")
        }
        FORBIDDEN_REMEDY if !problem.cause.contains(" cannot ") => {
            Problem::new(problem.cause, "make room for this in the namespace's LimitRange or admission policy")
        }
        FORBIDDEN_REMEDY => Problem::new(problem.cause, "apply manifests/rbac/pods.yaml, with the namespace in `pods`"),
        _ => problem,
    })
}

impl<'a> Workstations<'a> {
    pub fn new(cluster: &'a Cluster, section: &'a Pods) -> Self {
        Self { cluster, section }
    }

    pub(super) fn path(self, resource: &str, name: &str) -> String {
        let api = if resource == SETS { "/apis/apps/v1" } else { "/api/v1" };
        format!("{api}/namespaces/{}/{resource}/{name}", self.section.namespace).trim_end_matches('/').to_owned()
    }

    pub(super) fn write(self, form: Form, method: &str, target: &str, body: &Value) -> Result<(), Problem> {
        self.settled(&self.cluster.send_as(form, method, target, Some(body))?, &[])
    }

    /// With one of the `harmless` statuses, there was nothing to do.
    pub(super) fn settled(self, reply: &Reply, harmless: &[u16]) -> Result<(), Problem> {
        if harmless.contains(&reply.status) {
            return Ok(());
        }
        explained(self.cluster.parse::<serde::de::IgnoredAny>(reply).map(drop))
    }

    pub(super) fn apply(self, resource: &str, name: &str, object: &Value) -> Result<(), Problem> {
        let target = format!("{}?fieldManager=provision-users&force=true", self.path(resource, name));
        self.write(Form::Whole, "PATCH", &target, object)
    }

    pub(super) fn delete(self, resource: &str, name: &str) -> Result<(), Problem> {
        explained(self.cluster.delete(&self.path(resource, name)))
    }

    pub fn dismiss_mover(self, name: &UserName) -> Result<(), Problem> {
        self.delete(PODS, &mover_name(name))?;
        self.await_end(PODS, &mover_name(name))
    }

    pub(super) fn await_end(self, resource: &str, name: &str) -> Result<(), Problem> {
        let start = Instant::now();
        while explained(self.cluster.get::<serde::de::IgnoredAny>(&self.path(resource, name)))?.is_some() {
            if start.elapsed() > END_PATIENCE {
                let remedy = format!(
                    "see `kubectl -n {} describe {resource} {name}`; if that node is gone for good, delete the Node; then run again",
                    self.section.namespace
                );
                return Err(Problem::new(format!("{name} has not ended; its node may be out of reach"), remedy));
            }
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// Whether the cluster itself refuses a pod there that is not `restricted`.
    pub fn is_restricted(self) -> Result<bool, Problem> {
        let namespace =
            explained(self.cluster.get::<Value>(&format!("/api/v1/namespaces/{}", self.section.namespace)))?;
        let level =
            namespace.as_ref().and_then(|it| it.pointer("/metadata/labels/pod-security.kubernetes.io~1enforce"));
        Ok(level.is_some_and(|level| level == "restricted"))
    }
}
