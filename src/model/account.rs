use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Gid, Uid, UserName};

/// An OS account, as it is or as the plan will make it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub name: UserName,
    pub uid: Uid,
    pub gid: Gid,
    pub home: PathBuf,
}
