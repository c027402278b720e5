//! What a pod is. Every power-user can read this, so it holds no secret.
//!
//! `seed` copies the image's /etc, and makes the home. `layer` keeps that /etc and the base up to date, and
//! `workstation`, where the user works, has both read-only.

use std::path::Path;

use serde_json::{Value, json};

use super::names::{self, DIGEST, MARK, base_name, mover_name, object_name, pod_name};
use crate::ledger;
use crate::model::{Account, Digest, Mark, Uid, UserName};
use crate::pod::{self, bundle};
use crate::roster::Pods;
use crate::services::kubernetes::labelled;

pub const WORKSTATION: &str = "workstation";
pub const SEED: &str = "seed";
const TRIAL_SECONDS: u32 = 900;
const GRACE_SECONDS: u32 = 10;

/// A pod's spec, but for its own digest.
#[derive(Clone, Copy)]
pub struct Template<'a> {
    pub section: &'a Pods,
    pub name: &'a UserName,
    pub mark: &'a Mark,
    /// The one that manages it.
    pub host: &'a str,
    pub base: Option<&'a Path>,
}

fn mount(volume: &str, path: impl AsRef<Path>, is_read_only: bool) -> Value {
    json!({"name": volume, "mountPath": path.as_ref().to_string_lossy(), "readOnly": is_read_only})
}

fn extended(mut object: Value, more: &Value) -> Value {
    if let (Some(fields), Some(more)) = (object.as_object_mut(), more.as_object()) {
        fields.extend(more.clone());
    }
    object
}

fn container(section: &Pods, name: &str, arguments: &[&str], mounts: &[Value]) -> Value {
    json!({
        "name": name,
        "image": section.image,
        "command": ([&[pod::PROGRAM, pod::COMMAND], arguments].concat()),
        "volumeMounts": mounts,
        "resources": {"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"cpu": "1", "memory": "512Mi"}},
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

fn confined(spec: &Value) -> Value {
    let confinement = json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": Uid::POD,
            "runAsGroup": Uid::POD,
            "fsGroup": Uid::POD,
            // Otherwise each start would open every file to the group, and ssh would refuse its keys.
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    });
    extended(confinement, spec)
}

fn home_volume(name: &UserName) -> Value {
    json!({"name": "home", "persistentVolumeClaim": {"claimName": object_name(name)}})
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It has no volume, and only shows that the image starts.
    Try,
    /// The same, as large as their own pod.
    TryToFit,
    Read,
    /// It is as large as their own pod, so that a new volume is bound to a node where that fits.
    Fill,
}

impl Purpose {
    pub(super) fn needs_volume(self) -> bool {
        matches!(self, Self::Read | Self::Fill)
    }
}

fn workstation_resources(section: &Pods) -> Value {
    let (memory, cpu) = (format!("{}Mi", section.memory_mb.0), format!("{}m", section.cpus.0));
    json!({"requests": {"cpu": "100m", "memory": memory}, "limits": {"cpu": cpu, "memory": memory}})
}

/// Has a person's volume while their own pod is stopped. It runs nothing of theirs.
pub fn mover(section: &Pods, name: &UserName, purpose: Purpose) -> Value {
    let has_volume = purpose.needs_volume();
    let mounts = Vec::from_iter(has_volume.then(|| mount("home", pod::VOLUME, false)));
    let mut container = container(section, WORKSTATION, &["wait"], &mounts);
    if matches!(purpose, Purpose::Fill | Purpose::TryToFit) {
        container = extended(container, &json!({"resources": workstation_resources(section)}));
    }
    let spec = json!({
        "restartPolicy": "Never",
        "containers": [container],
        "volumes": Vec::from_iter(has_volume.then(|| home_volume(name))),
        // Nothing else would end a trial whose command was killed.
        "activeDeadlineSeconds": (!has_volume).then_some(TRIAL_SECONDS),
    });
    json!({"metadata": labelled(&mover_name(name), None), "spec": confined(&spec)})
}

impl Template<'_> {
    fn volumes(&self) -> Vec<Value> {
        let scratch = |name: &str, limit: &str| json!({"name": name, "emptyDir": {"sizeLimit": limit}});
        let part = |index| json!({"secret": {"name": base_name(self.host, index), "optional": true}});
        let mut volumes = vec![
            home_volume(self.name),
            json!({"name": "order", "secret": {"secretName": object_name(self.name), "defaultMode": 0o440}}),
            scratch("tmp", "8Gi"),
        ];
        volumes.extend(["etc", "bin", "base", "run", "layer"].map(|name| scratch(name, "1Gi")));
        let parts: Vec<Value> = (0..bundle::MAX_PARTS).map(part).collect();
        volumes.push(json!({"name": "bundle", "projected": {"sources": parts}}));
        volumes
    }

    fn spec(&self, digest: &str) -> Value {
        let (section, order) = (self.section, mount("order", pod::ORDER_DIR, true));
        let within =
            |volume, folder: &str, path: &Path| extended(mount(volume, path, false), &json!({"subPath": folder}));
        let machine = |is_read_only| {
            let copies = pod::COPIED.map(|(volume, path)| mount(volume, path, is_read_only));
            copies.into_iter().chain(self.base.map(|base| mount("base", base, is_read_only))).chain([order.clone()])
        };
        // A pod keeps the base at the path that it was made with. Kubernetes reads `$(…)` in a value as a variable.
        let base = self.base.map(|base| base.to_string_lossy().replace('$', "$$"));
        let variables: Vec<_> =
            base.iter().map(|base| json!({"name": "WORKSTATION_CONFIG_BASE", "value": base})).collect();
        let container = |name, arguments: &[&str], mounts: Vec<Value>| {
            extended(container(section, name, arguments, &mounts), &json!({"env": variables}))
        };

        let copies = pod::COPIED.map(|(volume, _)| mount(volume, Path::new(pod::SEED_DIR).join(volume), false));
        let seed = copies.into_iter().chain([mount("home", pod::VOLUME, false), order.clone()]);
        let state = ledger::state_path("");
        let layer = machine(false).chain([
            within("layer", "run", "/run".as_ref()),
            within("layer", "state", &state),
            mount("bundle", pod::BUNDLE_DIR, true),
        ]);
        let workstation = machine(true).chain([
            within("home", self.name, &Account::in_pod(self.name).home),
            within("home", pod::STATE_FOLDER, &state),
            within("order", pod::GEMINI_DEFAULTS.0, pod::GEMINI_DEFAULTS.1.as_ref()),
            mount("run", "/run", false),
            mount("tmp", "/tmp", false),
            within("tmp", ".var", "/var/tmp".as_ref()),
        ]);
        let more = json!({
            "resources": workstation_resources(section),
            "startupProbe": {"exec": {"command": ["test", "-e", pod::READY]}, "periodSeconds": 1, "timeoutSeconds": 10, "failureThreshold": 900},
        });
        // Nothing of the user's runs in the seed, so anyone who sees the pod may see why it failed.
        let seed = container(SEED, &["seed", digest, &self.mark.0], seed.collect());
        confined(&json!({
            "initContainers": [extended(seed, &json!({"terminationMessagePolicy": "FallbackToLogsOnError"}))],
            "containers": [
                extended(container(WORKSTATION, &["run"], workstation.collect()), &more),
                container("layer", &["layer"], layer.collect()),
            ],
            "volumes": self.volumes(),
        }))
    }

    pub fn digest(&self) -> Digest {
        Digest::of(self.spec("").to_string())
    }

    /// As the StatefulSet would make it.
    pub(super) fn pod(&self) -> Value {
        json!({"metadata": labelled(&pod_name(self.name), None), "spec": self.spec("")})
    }

    /// With `OnDelete`, a change reaches only the next pod.
    pub(super) fn stateful_set(&self, name: &UserName, is_wanted: bool) -> Value {
        let (mut metadata, digest) = (names::metadata(name), self.digest());
        metadata.annotations = Some([(DIGEST.to_owned(), digest.as_str().to_owned())].into());
        let notes = json!({DIGEST: digest, MARK: self.mark, "kubectl.kubernetes.io/default-container": WORKSTATION});
        json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": metadata,
            "spec": {
                "replicas": u8::from(is_wanted),
                "serviceName": "workstations",
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"type": "OnDelete"},
                "revisionHistoryLimit": 1,
                "selector": {"matchLabels": {names::WORKSTATION: object_name(name)}},
                "template": {"metadata": {"labels": metadata.labels, "annotations": notes}, "spec": self.spec(digest.as_str())},
            },
        })
    }
}
