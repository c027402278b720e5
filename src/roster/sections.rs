//! The sections about what each user gets on the host.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;

pub use super::decode::Between;
use super::decode::{Reader, choice, section};
use super::locator::GitUrl;
use super::yaml::Node;
use crate::model::{
    Branch, Checked, GroupName, Port, Problem, ServiceName, Tier, UserName, VariableName, VaultTree, quoted,
};

choice! {
    Follow {
        Signed = "signed",
        Any = "any",
    }
}

section! {
    Inherit check relate {
        /// A folder of skills, rules, agents and commands. `$WORKSTATION_CONFIG_BASE` overrides it.
        base: Option<PathBuf>,
        /// A repository that `setup` clones to `base`, if nothing is there.
        url: Option<GitUrl>,
        /// Each run fast-forwards `base` from `url`: to what an admin has `signed`, or to `any` commit.
        follow: Option<Follow>,
        /// The admins' keys for `follow: signed`, in the form of `ssh-keygen -Y`; those of source.yaml without it.
        allowed_signers: Option<PathBuf>,
        /// A JSON file, free of secrets, for /etc/claude-code/managed-settings.json.
        managed_settings: Option<PathBuf>,
    }
}

impl Inherit {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        let line = |key: &str| node.get(key).unwrap_or(node).line;
        if self.follow.is_some() && (self.url.is_none() || self.base.is_none()) {
            reader.report(line("follow"), Problem::new("`follow` needs both `base` and `url`", "add what is missing"));
        }
        if self.allowed_signers.is_some() && self.follow != Some(Follow::Signed) {
            let problem =
                Problem::new("no signature is checked without `follow: signed`", "set that, or remove the key");
            reader.report(line("allowed_signers"), problem);
        }
    }
}

section! {
    Repo {
        /// An https or ssh address, or a path on this host.
        url: GitUrl,
        /// Where clones push, if not to `url`.
        push_url: Option<GitUrl>,
        /// The branch to check out; the remote's default without it.
        branch: Option<Branch>,
        /// How many clones run side by side.
        parallel: Between<1, 64> = Between(4),
        /// How long one clone may take.
        timeout_seconds: Between<1, 86_400> = Between(600),
    }
}

section! {
    #[derive(Default)]
    Service {
        /// The ports to give out, as `FIRST-LAST`. Without it the service gets none; `t3-serve` gets 3773-32767.
        ports: Option<PortRange>,
        /// The variable that holds the port in /etc/SERVICE/USER.env; `PORT` without it.
        port_variable: Option<VariableName>,
        /// A unit file, installed as SERVICE@.service if the host has none.
        template: Option<PathBuf>,
        /// Who gets it; everyone, without it.
        users: Option<BTreeSet<UserName>>,
        /// Whether the gateway serves it, at `/_workstation/apps/SERVICE/`.
        web: bool = false,
    }
}

section! {
    TierGrants {
        /// The OS groups of the tier.
        groups: Option<Vec<GroupName>>,
        /// The KV v2 trees that a power-user reads, or that a namespace-owner reads and writes.
        vault_paths: Option<Vec<VaultTree>>,
    }
}

/// A tier as a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TierName(pub(super) &'static str);

impl Checked for TierName {
    const PATTERN: &'static str = "^(admin|power-user|namespace-owner)$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let tier = Tier::ALL.iter().map(|tier| tier.as_str()).find(|name| *name == text);
        tier.map(Self).ok_or_else(|| {
            Problem::new(format!("{} is not a tier", quoted(text)), "use one of: admin, power-user, namespace-owner")
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortRange(pub RangeInclusive<u16>);

impl PortRange {
    /// It ends where the kernel's ports for outgoing connections begin.
    pub const T3: Self = Self(3773..=32767);

    pub fn contains(&self, port: Port) -> bool {
        self.0.contains(&port.0)
    }
}

impl Checked for PortRange {
    const PATTERN: &'static str = "^[0-9]+ *- *[0-9]+$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let ends =
            text.split_once('-').and_then(|(first, last)| first.trim().parse().ok().zip(last.trim().parse().ok()));
        ends.filter(|(first, last)| 1024 <= *first && first <= last).map(|(first, last)| Self(first..=last)).ok_or_else(
            || {
                Problem::new(
                    format!("{} is not a range of ports", quoted(text)),
                    "write it as `8931-8999`, within 1024-65535",
                )
            },
        )
    }
}

impl Service {
    pub fn is_for(&self, user: &UserName) -> bool {
        self.users.as_ref().is_none_or(|users| users.contains(user))
    }

    pub fn variable(&self, name: &ServiceName) -> &str {
        if name.is_t3() { "T3_PORT" } else { self.port_variable.as_deref().unwrap_or("PORT") }
    }
}
