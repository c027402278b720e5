//! What is in the namespace. Four lists tell all, however many people there are.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use k8s_openapi::api::core::v1::PodStatus;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::client::{PODS, SECRETS, SETS, VOLUMES, Workstations, explained};
use super::names::{ACCOUNT, CUT_PREFIX, DIGEST, DUE, HOST, MARK, OWNER, WORKSTATION, object_name, pod_name};
use crate::ledger::{Identity, Person};
use crate::model::{Checked, Digest, Mark, Problem, UserName};
use crate::services::kubernetes::{Form, MANAGED_BY};

/// Each keeps a page well below the limit on a reply.
const LARGE_OBJECTS: &str = "400";
const SMALL_OBJECTS: &str = "2000";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub uid: String,
    pub resource_version: String,
    pub deletion_timestamp: Option<Timestamp>,
    annotations: BTreeMap<String, String>,
}

impl Metadata {
    fn note(&self, key: &str) -> &str {
        self.annotations.get(key).map_or("", String::as_str)
    }
}

#[derive(Deserialize)]
#[serde(bound = "S: Deserialize<'de> + Default")]
struct Object<S> {
    metadata: Metadata,
    #[serde(default)]
    spec: S,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct VolumeSpec {
    volume_name: String,
    /// The API server also copies `dataSource` here.
    data_source_ref: Option<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SetSpec {
    replicas: u32,
}

#[derive(Clone, Debug)]
pub struct Volume {
    pub account: UserName,
    pub owner: Identity,
    pub mark: Mark,
    /// The one that manages the pod.
    pub host: String,
    /// The hosts that have cut them.
    pub cuts: BTreeSet<String>,
    /// It has its storage, or will get that from a snapshot or a clone.
    pub may_hold_files: bool,
    pub is_ending: bool,
    pub(super) uid: String,
}

impl Volume {
    fn of(Object { metadata, spec }: Object<VolumeSpec>) -> Result<Self, Problem> {
        let account = UserName::parse(metadata.note(ACCOUNT)).ok().filter(|name| object_name(name) == metadata.name);
        let (account, owner) = account.zip(serde_json::from_str(metadata.note(OWNER)).ok()).ok_or_else(|| {
            Problem::new(
                format!("the volume {} does not say whose it is", metadata.name),
                format!("put its annotations `{ACCOUNT}` and `{OWNER}` back, as another volume shows them"),
            )
        })?;
        let cuts = metadata.annotations.iter().filter(|(key, _)| key.starts_with(CUT_PREFIX));
        Ok(Self {
            account,
            owner,
            mark: Mark(metadata.note(MARK).to_owned()),
            host: metadata.note(HOST).to_owned(),
            cuts: cuts.map(|(_, host)| host.clone()).collect(),
            may_hold_files: !spec.volume_name.is_empty() || spec.data_source_ref.is_some(),
            is_ending: metadata.deletion_timestamp.is_some(),
            uid: metadata.uid,
        })
    }

    /// The cluster keeps a deleted claim, and its storage, only while a pod has it.
    pub fn ending(&self) -> Problem {
        Problem::new(
            format!(
                "their volume {} is being deleted, and goes as soon as their pod stops",
                object_name(&self.account)
            ),
            "unless that is meant, set its PersistentVolume's reclaim policy to Retain now",
        )
    }

    pub fn passing(&self) -> Problem {
        let (name, holder) = (&self.account, &self.owner.login);
        Problem::new(
            format!("the volume {} is that of {holder}; it passes to nobody else", object_name(name)),
            format!(
                "for the same person, add `formerly: {{authentik_user: {holder}}}`; for another, choose another account \
                 name, or take {holder} through each stage of `offboard {name}` on {}",
                self.host
            ),
        )
    }

    pub fn is_of(&self, name: &UserName, person: &Person) -> bool {
        let has_their_address = person.identity().is_some_and(|identity| self.owner.is(identity.claim()));
        self.account == *name && (has_their_address || person.has_been(&self.owner))
    }
}

#[derive(Clone, Debug)]
pub struct Set {
    pub is_wanted: bool,
    pub spec: String,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Pod {
    pub metadata: Metadata,
    #[serde(default)]
    pub status: PodStatus,
}

impl Pod {
    pub fn is_made_from(&self, spec: &Digest) -> bool {
        self.metadata.note(DIGEST) == spec.as_str()
    }

    pub fn has_mark(&self, mark: &Mark) -> bool {
        self.metadata.note(MARK) == mark.0
    }
}

/// What a Secret's annotations say of its content, which is never read.
#[derive(Clone, Debug)]
pub struct Sealed {
    pub digest: String,
    pub due: Option<Timestamp>,
}

impl Sealed {
    pub fn new(digest: &Digest, due: Option<Timestamp>) -> Self {
        Self { digest: digest.as_str().to_owned(), due }
    }
}

/// Each by its name.
#[derive(Debug)]
pub struct Observation {
    volumes: BTreeMap<String, Result<Volume, Problem>>,
    sets: BTreeMap<String, Set>,
    pods: BTreeMap<String, Pod>,
    pub secrets: BTreeMap<String, Sealed>,
}

/// What stands under one account's name.
#[derive(Clone, Debug)]
pub struct Found {
    pub volume: Option<Volume>,
    pub set: Option<Set>,
    pub pod: Option<Pod>,
    pub secret: Option<Sealed>,
}

impl Found {
    pub fn has_outdated_pod(&self) -> bool {
        self.pod.as_ref().zip(self.set.as_ref()).is_some_and(|(pod, set)| pod.metadata.note(DIGEST) != set.spec)
    }

    pub fn is_halted_by(&self, host: &str) -> bool {
        self.volume.as_ref().is_none_or(|volume| volume.cuts.contains(host))
            && self.set.as_ref().is_none_or(|set| !set.is_wanted)
            && self.pod.is_none()
    }
}

impl Observation {
    pub fn volumes(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.values().flatten()
    }

    pub fn volume(&self, name: &UserName) -> Result<Option<&Volume>, Problem> {
        self.volumes.get(&object_name(name)).map(|volume| volume.as_ref().map_err(Clone::clone)).transpose()
    }

    pub fn of(&self, name: &UserName) -> Result<Found, Problem> {
        let object = object_name(name);
        Ok(Found {
            volume: self.volume(name)?.cloned(),
            set: self.sets.get(&object).cloned(),
            pod: self.pods.get(&pod_name(name)).cloned(),
            secret: self.secrets.get(&object).cloned(),
        })
    }
}

impl Workstations<'_> {
    fn list<T: DeserializeOwned>(self, resource: &str, selector: &str, limit: &str) -> Result<Vec<T>, Problem> {
        let form = if resource == SECRETS { Form::MetadataOnly } else { Form::Whole };
        explained(self.cluster.list_as(
            form,
            &self.path(resource, ""),
            &[("labelSelector", selector), ("limit", limit)],
        ))
    }

    fn select(self, selector: &str) -> Result<Observation, Problem> {
        let volume = |object: Object<VolumeSpec>| (object.metadata.name.clone(), Volume::of(object));
        let set = |Object { metadata, spec }: Object<SetSpec>| {
            let set = Set { is_wanted: spec.replicas > 0, spec: metadata.note(DIGEST).to_owned() };
            (metadata.name, set)
        };
        let pod = |pod: Pod| (pod.metadata.name.clone(), pod);
        let secret = |Object { metadata, spec: () }: Object<()>| {
            let sealed = Sealed { digest: metadata.note(DIGEST).to_owned(), due: metadata.note(DUE).parse().ok() };
            (metadata.name, sealed)
        };
        Ok(Observation {
            sets: self.list(SETS, selector, LARGE_OBJECTS)?.into_iter().map(set).collect(),
            pods: self.list(PODS, selector, LARGE_OBJECTS)?.into_iter().map(pod).collect(),
            secrets: self.list(SECRETS, selector, SMALL_OBJECTS)?.into_iter().map(secret).collect(),
            // Last, so that a pod which another host has just stopped is seen with its cut.
            volumes: self.list(VOLUMES, selector, SMALL_OBJECTS)?.into_iter().map(volume).collect(),
        })
    }

    pub(super) fn volume(self, name: &UserName) -> Result<Option<Volume>, Problem> {
        explained(self.cluster.get(&self.path(VOLUMES, &object_name(name))))?.map(Volume::of).transpose()
    }

    pub fn observe(self) -> Result<Observation, Problem> {
        self.select(&format!("{}={}", MANAGED_BY.0, MANAGED_BY.1))
    }

    pub fn find(self, name: &UserName) -> Result<Found, Problem> {
        self.select(&format!("{WORKSTATION}={}", object_name(name)))?.of(name)
    }

    /// Refuses if what stands under the name is someone else's.
    pub fn find_own(self, name: &UserName, person: &Person) -> Result<Found, Problem> {
        let found = self.find(name)?;
        match &found.volume {
            Some(volume) if !volume.is_of(name, person) => Err(volume.passing()),
            _ => Ok(found),
        }
    }
}
