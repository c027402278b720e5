//! KV v2 secrets. A write replaces every field, so each one is a read, an edit and a check-and-set.

use std::fmt;
use std::sync::PoisonError;
use std::time::Duration;

use serde_json::{Map, Value};
use vaultrs::api::kv2::requests::{ReadSecretRequest, SetSecretRequest, SetSecretRequestOptions};

use super::Vault;
use crate::model::Problem;
use crate::roster::KvField;
use crate::services::transport::text_at;

const TRIES: u32 = 30;

pub type Fields = Map<String, Value>;

#[derive(Clone, Debug)]
pub struct Place {
    pub mount: String,
    pub path: String,
}

impl Place {
    pub fn of(field: &KvField) -> Self {
        Self { mount: field.mount.to_string(), path: field.path.to_string() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.mount, self.path)
    }
}

impl Vault {
    /// The fields and their version. A secret that never existed has none, and version 0.
    pub fn read(&self, place: &Place) -> Result<(Fields, u32), Problem> {
        let Place { mount, path } = place.clone();
        let (target, reply) = self.exchange(&ReadSecretRequest { mount, path, version: None })?;
        let mut json = reply.json();
        let version =
            json.pointer("/data/metadata/version").and_then(Value::as_u64).and_then(|version| version.try_into().ok());
        match (self.settle(&target, &reply)?, version, json.pointer_mut("/data/data").map(Value::take)) {
            (None, None, _) => self.check_mount(place).map(|()| (Fields::new(), 0)),
            (None, Some(version), _) => Err(Problem::new(
                format!("Vault's {place} is deleted at version {version}, and a write would start it afresh"),
                format!(
                    "bring it back with `vault kv undelete -mount={} -versions={version} {}`, or `vault kv rollback`",
                    place.mount, place.path
                ),
            )),
            (Some(_), Some(version), Some(Value::Object(fields))) => Ok((fields, version)),
            _ => self.check_mount(place).and(Err(self.connection().garbled())),
        }
    }

    /// To the paths of version 2, a mount of version 1 looks empty, and takes writes under a literal `data/`.
    fn check_mount(&self, Place { mount, path }: &Place) -> Result<(), Problem> {
        let mut checked = self.checked_mounts.lock().unwrap_or_else(PoisonError::into_inner);
        if checked.contains(mount) {
            return Ok(());
        }
        let found = self.call("GET", &format!("sys/internal/ui/mounts/{mount}/{path}"), None)?.unwrap_or_default();
        let (point, version) = (text_at(&found, "/data/path"), text_at(&found, "/data/options/version"));
        if version != "2" {
            let remedy = format!("correct the mount in the roster, or run `vault kv enable-versioning {point}`");
            return Err(Problem::new(format!("Vault's {mount} is not a KV version 2 mount"), remedy));
        }
        if point.trim_end_matches('/') != mount {
            let cause = format!("Vault's {mount} is a path within the mount {point}");
            return Err(Problem::new(cause, "give the mount alone as `mount`, and the rest in `path`"));
        }
        checked.insert(mount.clone());
        Ok(())
    }

    /// Edits a secret, again from a fresh read whenever another writer was first. Gives the version, if it made one.
    pub fn update(
        &self,
        place: &Place,
        mut edit: impl FnMut(&mut Fields) -> Result<(), Problem>,
    ) -> Result<Option<u32>, Problem> {
        for attempt in 0..TRIES {
            let (before, cas) = self.read(place)?;
            let mut fields = before.clone();
            edit(&mut fields)?;
            if fields == before {
                return Ok(None);
            }
            let Place { mount, path } = place.clone();
            let (target, reply) = self.exchange(&SetSecretRequest {
                mount,
                path,
                data: fields.into(),
                options: Some(SetSecretRequestOptions { cas }),
            })?;
            let message = text_at(&reply.json(), "/errors/0").to_owned();
            if reply.status == 413 || message.contains("high complexity") || message.contains("exceeds allowed") {
                return Err(Problem::new(
                    format!("{place} has outgrown what Vault takes in one request"),
                    "store a large map as one JSON string, or raise the listener's limit: see runbooks/services.md",
                ));
            }
            if reply.status != 400 || !message.contains("check-and-set") {
                return self
                    .settle(&target, &reply)?
                    .map(|_| Some(cas.saturating_add(1)))
                    .ok_or_else(|| self.connection().garbled());
            }
            // Writers that collide must not try again in step.
            let jitter = jiff::Timestamp::now().subsec_microsecond().unsigned_abs() % (5 * (attempt + 1));
            std::thread::sleep(Duration::from_millis(jitter.into()));
        }
        Err(Problem::new(
            format!("another writer changed Vault's {place} {TRIES} times in a row"),
            "nothing is lost; the next run tries again",
        ))
    }
}
