use std::fmt;

use serde::{Deserialize, Serialize};

/// How far a person's access reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tier {
    Admin,
    PowerUser,
    NamespaceOwner,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Admin, Self::PowerUser, Self::NamespaceOwner];

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::PowerUser => "power-user",
            Self::NamespaceOwner => "namespace-owner",
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
