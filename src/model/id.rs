use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{ServiceName, UserName};

/// Each user's port, for each service.
pub type Ports = BTreeMap<ServiceName, BTreeMap<UserName, Port>>;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(Uid(u32));
number!(Gid(u32));
number!(
    /// A TCP port on loopback.
    Port(u16)
);

impl Uid {
    pub const ROOT: Self = Self(0);
    /// Everyone's number inside their own pod. It is a system one, so no person on a host has it.
    pub const POD: Self = Self(65532);

    /// Below 1000 are daemons; 60001 to 65535 holds systemd's dynamic users and `nobody`.
    pub fn is_system(self) -> bool {
        self.0 < 1000 || (60001..=65535).contains(&self.0)
    }
}

impl Port {
    pub const DISPATCHER: Self = Self(3780);
    /// Where the page listens inside a pod.
    pub const POD_PAGE: Self = Self(3780);
}
