use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Digest, Problem, Uid, random_token};

/// Where a person's workstation runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Runtime {
    Host,
    Pod,
}

impl Runtime {
    pub fn of(uid: Uid) -> Self {
        if uid == Uid::POD { Self::Pod } else { Self::Host }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Host => Self::Pod,
            Self::Pod => Self::Host,
        }
    }

    /// As it stands after "to" or "from".
    pub fn place(self) -> &'static str {
        match self {
            Self::Host => "this host",
            Self::Pod => "a pod",
        }
    }
}

impl fmt::Display for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Host => "host",
            Self::Pod => "pod",
        })
    }
}

/// Tells one person's volume and pod from the next of the same name. It is no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Mark(pub String);

impl Mark {
    pub fn new() -> Result<Self, Problem> {
        random_token().map(|token| Self(Digest::of(token.expose()).short().to_owned()))
    }
}
