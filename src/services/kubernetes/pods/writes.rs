//! Every change to a person's volume, Secret, StatefulSet and pod, and to the base's Secrets.

use std::collections::BTreeMap;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::json;

use super::client::{PODS, SECRETS, SETS, VOLUMES, Workstations};
use super::found::{Found, Pod, Sealed, Volume};
use super::names::{self, ACCOUNT, DIGEST, DUE, HOST, MARK, OWNER, base_name, cut_key, object_name, pod_name};
use super::spec;
use crate::gated::Permit;
use crate::ledger::Identity;
use crate::model::{Digest, Mark, Problem, UserName};
use crate::pod::bundle;
use crate::services::kubernetes::{Form, labelled};

/// What a new volume says of itself.
#[derive(Clone, Debug)]
pub struct NewVolume<'a> {
    pub name: &'a UserName,
    pub owner: Identity,
    pub mark: Mark,
    pub host: &'a str,
    /// No host starts a pod on it yet.
    pub is_cut: bool,
}

fn owner_text(Identity { login, tier, email, .. }: &Identity) -> String {
    json!(Identity { email: email.clone(), ..Identity::of_login(login.clone(), *tier) }).to_string()
}

impl Workstations<'_> {
    /// Of two hosts, the one that makes it manages the pod.
    pub fn make_volume(self, new: &NewVolume<'_>) -> Result<(), Problem> {
        let mut metadata = names::metadata(new.name);
        let mut notes = BTreeMap::from([
            (ACCOUNT.to_owned(), new.name.to_string()),
            (OWNER.to_owned(), owner_text(&new.owner)),
            (MARK.to_owned(), new.mark.0.clone()),
            (HOST.to_owned(), new.host.to_owned()),
        ]);
        notes.extend(new.is_cut.then(|| (cut_key(new.host), new.host.to_owned())));
        metadata.annotations = Some(notes);
        let spec = json!({
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": self.section.storage_class,
            "resources": {"requests": {"storage": format!("{}Gi", self.section.storage_gb.0)}},
        });
        let reply =
            self.cluster.send("POST", &self.path(VOLUMES, ""), Some(&json!({"metadata": metadata, "spec": spec})))?;
        if reply.status == 409 {
            let cause = format!("another host or tool has just made the volume {}", object_name(new.name));
            return Err(Problem::new(cause, "the next run takes it up if it is theirs; if it is not ours, delete it"));
        }
        self.settled(&reply, &[])
    }

    /// Leaves them with a volume that no pod has, and on which no host starts one.
    pub fn reserve(
        self,
        name: &UserName,
        found: &Found,
        owner: Identity,
        host: &str,
        permit: &Permit,
    ) -> Result<(), Problem> {
        match &found.volume {
            Some(_) => self.halt(name, found, host, permit),
            None => self.make_volume(&NewVolume { name, owner, mark: Mark::new()?, host, is_cut: true }),
        }
    }

    /// The `uid` keeps the note from a volume that has taken its name since.
    fn annotate(self, volume: &Volume, key: &str, value: Option<&str>) -> Result<(), Problem> {
        let patch = json!({"metadata": {"uid": volume.uid, "annotations": {key: value}}});
        self.write(Form::Merge, "PATCH", &self.path(VOLUMES, &object_name(&volume.account)), &patch)
    }

    pub fn set_owner(self, volume: &Volume, owner: &Identity) -> Result<(), Problem> {
        self.annotate(volume, OWNER, Some(&owner_text(owner)))
    }

    pub fn take_over(self, volume: &Volume, host: &str, _: &Permit) -> Result<(), Problem> {
        self.annotate(volume, HOST, Some(host))
    }

    /// Returns once their pod has ended. The cut is noted first: every host honours it, and only `host` lifts it.
    pub fn halt(self, name: &UserName, found: &Found, host: &str, _: &Permit) -> Result<(), Problem> {
        found.volume.iter().try_for_each(|volume| self.annotate(volume, &cut_key(host), Some(host)))?;
        self.stop(name)?;
        self.await_end(PODS, &pod_name(name))
    }

    pub fn lift_cut(self, volume: &Volume, host: &str) -> Result<(), Problem> {
        if volume.cuts.iter().all(|other| other == host) {
            self.dismiss_mover(&volume.account)?;
        }
        self.annotate(volume, &cut_key(host), None)
    }

    /// Fails if a quota or a policy would refuse their pod, its StatefulSet or its Secret. Nothing is stored.
    pub fn try_admission(self, template: &spec::Template, found: &Found) -> Result<(), Problem> {
        let objects = [
            found.pod.is_none().then(|| (PODS, template.pod())),
            found.set.is_none().then(|| (SETS, template.stateful_set(template.name, true))),
            found.secret.is_none().then(|| (SECRETS, json!({"metadata": names::metadata(template.name)}))),
        ];
        objects.iter().flatten().try_for_each(|(resource, object)| {
            let target = format!("{}?dryRun=All", self.path(resource, ""));
            self.settled(&self.cluster.send("POST", &target, Some(object))?, &[409])
        })
    }

    pub fn apply_set(self, name: &UserName, template: &spec::Template, is_wanted: bool) -> Result<(), Problem> {
        self.apply(SETS, &object_name(name), &template.stateful_set(name, is_wanted))?;
        // Another host may have cut them since the plan. If it does so after this look, it stops the pod itself.
        if is_wanted && self.volume(name)?.is_some_and(|volume| !volume.cuts.is_empty()) {
            self.stop(name)
        } else {
            Ok(())
        }
    }

    pub fn stop(self, name: &UserName) -> Result<(), Problem> {
        let (target, patch) = (self.path(SETS, &object_name(name)), json!({"spec": {"replicas": 0}}));
        self.settled(&self.cluster.send_as(Form::Merge, "PATCH", &target, Some(&patch))?, &[404])
    }

    fn write_secret(
        self,
        mut metadata: ObjectMeta,
        seal: &Sealed,
        data: &BTreeMap<String, Vec<u8>>,
    ) -> Result<(), Problem> {
        let due = seal.due.map(|due| (DUE.to_owned(), due.to_string()));
        metadata.annotations = Some([(DIGEST.to_owned(), seal.digest.clone())].into_iter().chain(due).collect());
        let data: BTreeMap<_, _> = data.iter().map(|(key, content)| (key, STANDARD.encode(content))).collect();
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data});
        self.apply(SECRETS, &metadata.name.unwrap_or_default(), &secret)
    }

    pub fn write_order(self, name: &UserName, seal: &Sealed, files: &BTreeMap<String, Vec<u8>>) -> Result<(), Problem> {
        self.write_secret(names::metadata(name), seal, files)
    }

    pub fn write_base_part(self, host: &str, index: usize, digest: &Digest, part: Vec<u8>) -> Result<(), Problem> {
        let (metadata, seal) = (labelled(&base_name(host, index), None), Sealed::new(digest, None));
        self.write_secret(metadata, &seal, &[(bundle::part_name(index), part)].into())
    }

    pub fn delete_base_part(self, host: &str, index: usize) -> Result<(), Problem> {
        self.delete(SECRETS, &base_name(host, index))
    }

    /// For a pod in which nothing has run yet. One that has changed since it was seen stays.
    pub fn replace_unstarted(self, pod: &Pod) -> Result<(), Problem> {
        let options =
            json!({"preconditions": {"uid": pod.metadata.uid, "resourceVersion": pod.metadata.resource_version}});
        let reply = self.cluster.send("DELETE", &self.path(PODS, &pod.metadata.name), Some(&options))?;
        self.settled(&reply, &[404, 409])
    }

    pub fn restart(self, name: &UserName, _: &Permit) -> Result<(), Problem> {
        self.delete(PODS, &pod_name(name))
    }

    pub fn delete_order(self, name: &UserName, _: &Permit) -> Result<(), Problem> {
        self.delete(SECRETS, &object_name(name))
    }

    /// The volume goes last, and only if it is still the one that was seen.
    pub fn delete_all(self, name: &UserName, volume: Option<&Volume>, permit: &Permit) -> Result<(), Problem> {
        self.delete(SETS, &object_name(name))?;
        self.delete_order(name, permit)?;
        self.dismiss_mover(name)?;
        let Some(volume) = volume else { return Ok(()) };
        let options = json!({"preconditions": {"uid": volume.uid}});
        let reply = self.cluster.send("DELETE", &self.path(VOLUMES, &object_name(name)), Some(&options))?;
        self.settled(&reply, &[404])?;
        self.await_end(VOLUMES, &object_name(name))
    }
}
