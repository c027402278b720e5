use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Gid, Runtime, Uid, UserName};

/// An OS account, as it is or as the plan will make it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub name: UserName,
    pub uid: Uid,
    pub gid: Gid,
    pub home: PathBuf,
}

impl Account {
    /// The one account in a person's pod.
    pub fn in_pod(name: &UserName) -> Self {
        Self { name: name.clone(), uid: Uid::POD, gid: Gid(Uid::POD.0), home: PathBuf::from("/home").join(&**name) }
    }

    pub fn runtime(&self) -> Runtime {
        Runtime::of(self.uid)
    }
}
