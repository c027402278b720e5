//! The plan of a routine run, which the subjects fill in one after another.

use std::collections::{BTreeMap, BTreeSet};

use super::steps::Steps;
use crate::host::units::Servers;
use crate::ledger::Ledger;
use crate::model::{Change, Mark, Ports, Problem, ServiceName, Topic, UserName};
use crate::pod::order::Handed;
use crate::roster::{Grantee, Member};

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub allow_mass_removal: bool,
}

/// Why a user gets nothing new. Of two, the later one here is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    /// A service says that they have another tier. `cutover` settles that.
    Mismatch,
    /// One of their names still carries what was granted to someone else.
    NameInUse,
    /// The account is someone else's, so no route leads there either.
    AnotherPerson,
    /// The cluster knows of a pod or a cut that the ledger did not, so this run was planned without it.
    Recalled,
}

#[derive(Debug)]
pub struct Block {
    pub obstacle: Obstacle,
    pub topic: Topic,
    pub problem: Problem,
}

/// Someone whose pod exists, or is about to.
#[derive(Debug)]
pub struct PodMember {
    pub mark: Mark,
    /// By this host. Any other only leads to it.
    pub is_managed: bool,
    /// The credentials, once that subject has planned.
    pub handed: Handed,
    /// Some could not be read, so an existing Secret stays as it is.
    pub lacks_credentials: bool,
}

#[derive(Default)]
pub struct RunPlan<'a> {
    pub options: Options,
    /// The ledger as it must be saved before the first step.
    pub ledger: Ledger,
    /// Everyone, on any host, who may be granted something new.
    pub grantees: Vec<Grantee<'a>>,
    pub blocks: BTreeMap<&'a UserName, Block>,
    /// Some service grants by e-mail address.
    pub needs_addresses: bool,
    /// A service that knows addresses could not be read.
    pub lacks_addresses: bool,
    /// The tiers cannot be checked, so the cluster and Vault grant nothing new.
    pub withholds_grants: bool,
    /// Those who have an account here, or will. The accounts come early in the list of subjects, and settle this.
    pub members: Vec<Member<'a>>,
    pub pods: BTreeMap<&'a UserName, PodMember>,
    /// Their claim has been deleted, and only their pod still holds it.
    pub ending_volumes: BTreeSet<UserName>,
    /// The ports that can be relied on.
    pub ports: Ports,
    pub servers: Servers,
    /// The services whose program is not installed.
    pub missing_programs: BTreeSet<ServiceName>,
    /// How many delivered credentials are near their expiry, or past it.
    pub expiring: usize,
    pub steps: Steps<'a>,
}

impl<'a> RunPlan<'a> {
    pub fn block(&mut self, name: &'a UserName, obstacle: Obstacle, topic: Topic, problem: Problem) {
        if self.blocks.get(name).is_none_or(|block| block.obstacle < obstacle) {
            self.blocks.insert(name, Block { obstacle, topic, problem });
        }
    }

    pub fn changes(&self) -> Vec<Change> {
        self.steps.changes()
    }
}
