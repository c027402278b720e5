//! What all our stored formats share: JSON with a `version`, in a folder for root alone.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::{Problem, Remedy};
use crate::sys::dir::Attributes;
use crate::sys::files;

const STATE_DIR: &str = "/var/lib/provision-users";
pub const SIZE_LIMIT: u64 = 256 << 20;

/// The time, to the second.
pub fn now() -> jiff::Timestamp {
    let now = jiff::Timestamp::now();
    jiff::Timestamp::from_second(now.as_second()).unwrap_or(now)
}

/// A time as part of a file's name.
pub fn stamp(time: jiff::Timestamp) -> String {
    time.strftime("%Y%m%dT%H%M%SZ").to_string()
}

pub fn state_path(name: &str) -> PathBuf {
    Path::new(STATE_DIR).join(name)
}

/// Makes the state folder, or one inside it, for root alone.
pub fn make_private(folder: &Path) -> Result<(), Problem> {
    files::make_folders(folder, 0o700).remedy(files::WRITE_REMEDY)
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    version: u32,
    #[serde(flatten)]
    body: &'a T,
}

/// Writes one of our stored formats: JSON with a `version`, for root alone.
pub fn save(path: &Path, version: u32, body: &impl Serialize) -> Result<(), Problem> {
    let json = encode(version, body).map_err(|problem| problem.at(path.display()))?;
    make_private(path.parent().unwrap_or(path))?;
    files::write(path, json.as_bytes(), Attributes::PRIVATE)
}

pub fn encode(version: u32, body: &impl Serialize) -> Result<String, Problem> {
    let json = serde_json::to_string(&Versioned { version, body }).map_err(anyhow::Error::from);
    json.map(|json| json + "\n").remedy("use only paths that are valid UTF-8")
}

/// Reads one of our stored formats. A newer version is refused, since a rewrite would lose what is not understood.
pub fn load<T: DeserializeOwned>(path: &Path, version: u32, remedy: &str) -> Result<Option<T>, Problem> {
    let found = files::read(path, SIZE_LIMIT).remedy(remedy)?;
    found.map(|found| decode(&found.content, version, remedy).map_err(|problem| problem.at(path.display()))).transpose()
}

pub fn decode<T: DeserializeOwned>(json: &[u8], known: u32, remedy: &str) -> Result<T, Problem> {
    version_of(json, known, remedy)?;
    parse(json, remedy)
}

/// Refuses a version above `known`.
pub fn version_of(json: &[u8], known: u32, remedy: &str) -> Result<u32, Problem> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let Head { version } = parse(json, remedy)?;
    if version > known {
        let cause = format!("it has format version {version}, and this release knows versions up to {known}");
        return Err(Problem::new(cause, "install the release that wrote it, or a later one"));
    }
    Ok(version)
}

pub fn parse<T: DeserializeOwned>(json: &[u8], remedy: &str) -> Result<T, Problem> {
    serde_json::from_slice(json).map_err(|error| Problem::new(format!("it is damaged: {error}"), remedy))
}

/// Checks that a stored file's fixture loses nothing on its way through `T`.
#[cfg(test)]
pub fn assert_opens_whole<T: Serialize + DeserializeOwned>(fixture: &str) {
    let stored: serde_json::Value = serde_json::from_str(fixture).unwrap();
    let body: T = decode(fixture.as_bytes(), u32::MAX, "").unwrap();
    let version = version_of(fixture.as_bytes(), u32::MAX, "").unwrap();
    assert_eq!(serde_json::to_value(Versioned { version, body: &body }).unwrap(), stored);
}
