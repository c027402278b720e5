//! The shadow tools' own settings, which our accounts follow.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use crate::model::Problem;
use crate::sys::files;

pub struct Settings {
    login_defs: String,
    useradd: String,
}

/// The last `KEY value` or `KEY=value`.
fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.trim().split_once([' ', '\t', '=']));
    pairs.rfind(|(name, _)| *name == key).map(|(_, value)| value.trim().trim_matches('"'))
}

impl Settings {
    pub fn read() -> Result<Self, Problem> {
        let text = |path| Ok(files::observe(path).known()?.map(|file| file.text().into_owned()).unwrap_or_default());
        Ok(Self { login_defs: text("/etc/login.defs")?, useradd: text("/etc/default/useradd")? })
    }

    pub fn homes(&self) -> PathBuf {
        value(&self.useradd, "HOME").filter(|path| path.starts_with('/')).unwrap_or("/home").into()
    }

    /// With a last `.`, since it may be a link.
    pub fn skeleton(&self) -> PathBuf {
        Path::new(value(&self.useradd, "SKEL").filter(|path| path.starts_with('/')).unwrap_or("/etc/skel")).join(".")
    }

    pub fn number(&self, key: &str, default: u32) -> u32 {
        value(&self.login_defs, key).and_then(|text| text.parse().ok()).unwrap_or(default)
    }

    pub fn uids(&self) -> RangeInclusive<u32> {
        self.number("UID_MIN", 1000)..=self.number("UID_MAX", 60000)
    }
}
