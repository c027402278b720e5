//! The secret variables that a user gave to `auth set`.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::disk;
use crate::model::{Credential, CredentialSource, Kind, Problem, Provider, Secret, VariableName};
use crate::sys::files;

/// For all of a user's variables together. Every process gets them, and `logins.json` has to stay readable.
const MAX_BYTES: usize = 128 << 10;
/// A shell refuses to set these, or stops working when they change.
const SHELLS_OWN: &str = "BASHOPTS BASH_ENV EGID ENV EUID GID HOME IFS LOGNAME OPTIND PATH PPID PWD SHELL SHELLOPTS \
                          SHLVL UID USER USERNAME _ path status";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OwnVariables {
    pub shared: BTreeMap<VariableName, SharedVariable>,
    pub local: BTreeMap<VariableName, Secret>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedVariable {
    /// Empty once unset.
    pub value: Secret,
    /// Not yet in the store.
    pub pending: bool,
    pub is_given_here: bool,
}

pub fn check_name(name: &VariableName) -> Result<(), Problem> {
    let mut kinds = Provider::ALL.into_iter().flat_map(Provider::kinds);
    if let Some(kind) = kinds.find(|kind| kind.variable() == Some(&**name)).map(Kind::as_str) {
        return Err(Problem::new(format!("{name} holds a login"), format!("use `provision-users auth login {kind}`")));
    }
    if name.starts_with("WORKSTATION_") || SHELLS_OWN.split(' ').any(|taken| taken == &**name) {
        return Err(Problem::new(format!("{name} belongs to the shell or the workstation"), "choose another name"));
    }
    Ok(())
}

impl OwnVariables {
    pub fn is_empty(&self) -> bool {
        self.shared.is_empty() && self.local.is_empty()
    }

    fn all(&self) -> impl Iterator<Item = (&VariableName, &Secret)> {
        self.shared.iter().map(|(name, variable)| (name, &variable.value)).chain(&self.local)
    }

    pub fn is_sound(&self) -> bool {
        self.all().all(|(name, value)| check_name(name).is_ok() && Credential::can_hold(value))
    }

    pub fn check_size(&self) -> Result<(), Problem> {
        if self.all().map(|(name, value)| name.len() + value.expose().len()).sum::<usize>() > MAX_BYTES {
            return Err(Problem::new("the variables would come to over 128 KB", "remove some with `auth unset`"));
        }
        Ok(())
    }

    pub fn in_force(&self, source: CredentialSource) -> BTreeMap<&VariableName, &Secret> {
        match source {
            CredentialSource::Shared => {
                let values = self.shared.iter().map(|(name, variable)| (name, &variable.value));
                values.filter(|(_, value)| !value.expose().is_empty()).collect()
            }
            CredentialSource::Local => self.local.iter().collect(),
        }
    }

    pub fn set(&mut self, source: CredentialSource, name: &VariableName, value: Option<Secret>) {
        match (source, value) {
            (CredentialSource::Shared, value) => {
                let variable = SharedVariable { value: value.unwrap_or_default(), pending: true, is_given_here: true };
                self.shared.insert(name.clone(), variable);
            }
            (CredentialSource::Local, Some(value)) => drop(self.local.insert(name.clone(), value)),
            (CredentialSource::Local, None) => drop(self.local.remove(name)),
        }
    }
}

pub fn replaced_path(name: &VariableName) -> String {
    format!(".config/workstation/replaced-variable-{name}")
}

/// Keeps a value that was given here when another host's replaces it, until the variable is unset.
pub fn keep_replaced(home: &Path, before: &OwnVariables, after: &OwnVariables) -> Result<(), Problem> {
    let after = after.in_force(CredentialSource::Shared);
    for (name, old) in &before.shared {
        let copy = home.join(replaced_path(name));
        match after.get(name) {
            None => files::remove(&copy)?,
            Some(new) if old.is_given_here && **new != old.value => disk::write(&copy, old.value.expose())?,
            Some(_) => {}
        }
    }
    Ok(())
}
