//! Secrets: kept encrypted, taken in, and kept out of places that everyone can read.

pub mod backup;
pub mod import;
pub mod local;
pub mod scan;
mod seal;

use std::collections::BTreeMap;

use crate::model::{Credential, Owner, Problem, UserName};

/// One owner's credentials by name. One that cannot be read is still there, and says why.
pub type Bundle = BTreeMap<String, Result<Credential, Problem>>;
pub type Contents = BTreeMap<Owner, Bundle>;
/// Sets each name, or with `None` removes it.
pub type Edits = Vec<(String, Option<Credential>)>;
/// Users whose whole part of the store cannot be read. That concerns nobody else.
pub type Unreadable = BTreeMap<UserName, Problem>;
