//! The subjects that are reached over HTTP, and that all hosts share.

pub mod authentik;
pub mod kubernetes;
pub mod transport;
pub mod vault;

use std::sync::OnceLock;

use self::authentik::Authentik;
use self::kubernetes::Cluster;
use self::kubernetes::pods::Workstations;
use self::transport::ClientOptions;
use self::vault::Vault;
use crate::model::Problem;
use crate::roster::{Rbac, Roster};

/// `None` where the roster has the service off.
pub type Reached<'a, T> = Option<Result<&'a T, Problem>>;

/// The clients of one run. Each connects when it is first asked for.
pub struct Clients<'a> {
    roster: Option<&'a Roster>,
    options: ClientOptions<'a>,
    vault: OnceLock<Result<Vault, Problem>>,
    cluster: OnceLock<Result<Cluster, Problem>>,
    authentik: OnceLock<Result<Authentik, Problem>>,
}

impl<'a> Clients<'a> {
    /// Without a roster every service is off.
    pub fn new(roster: Option<&'a Roster>, options: ClientOptions<'a>) -> Self {
        Self { roster, options, vault: OnceLock::new(), cluster: OnceLock::new(), authentik: OnceLock::new() }
    }

    pub fn vault(&self) -> Reached<'_, Vault> {
        let section = self.roster?.vault.as_ref()?;
        Some(self.vault.get_or_init(|| Vault::connect(section, self.options)).as_ref().map_err(Clone::clone))
    }

    pub fn cluster(&self) -> Reached<'_, Cluster> {
        self.roster?.kubernetes.as_ref().filter(|section| section.rbac != Rbac::None)?;
        self.any_cluster()
    }

    pub fn pods(&self) -> Option<Result<Workstations<'_>, Problem>> {
        let section = self.roster?.pods.as_ref()?;
        Some(self.any_cluster()?.map(|cluster| Workstations::new(cluster, section)))
    }

    fn any_cluster(&self) -> Reached<'_, Cluster> {
        let section = self.roster?.kubernetes.as_ref()?;
        let (path, server) = (section.kubeconfig.as_ref()?, section.server.as_ref());
        Some(self.cluster.get_or_init(|| Cluster::connect(path, server, self.options)).as_ref().map_err(Clone::clone))
    }

    pub fn authentik(&self) -> Reached<'_, Authentik> {
        let section = self.roster?.authentik.as_ref()?;
        Some(self.authentik.get_or_init(|| Authentik::connect(section, self.options)).as_ref().map_err(Clone::clone))
    }

    /// See [`transport::Connection::begin_writing`].
    pub fn begin_writing(&self) {
        let vault = self.vault.get().into_iter().flatten().map(Vault::connection);
        let cluster = self.cluster.get().into_iter().flatten().map(Cluster::connection);
        vault
            .chain(cluster)
            .chain(self.authentik.get().into_iter().flatten().map(Authentik::connection))
            .for_each(transport::Connection::begin_writing);
    }
}

/// The client for a step that was planned through it.
pub fn required<T>(client: Reached<'_, T>) -> Result<&T, Problem> {
    client.unwrap_or_else(|| {
        Err(Problem::new(
            "this needs a service that the roster has off, or that a rehearsal does not contact",
            "add its section; for a rehearsal, make the roster root's",
        ))
    })
}
