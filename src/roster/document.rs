//! The roster's top level, and the rules that span its sections.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::credentials::{Credentials, Reference, StoreKind};
use super::decode::{Decode, Reader, section};
use super::gateway::Gateway;
use super::locator::GitUrl;
use super::machine::{Capacity, Host, Offboard};
use super::pods::Pods;
use super::sections::{Inherit, PortRange, Repo, Service, TierGrants, TierName};
use super::shared::{Authentik, Kubernetes, Vault};
use super::user::{User, Users};
use super::yaml::Node;
use crate::model::{GroupName, Problem, ServiceName, Tier, UserName, VaultTree};

section! {
    Roster check relate {
        /// Everyone, by OS account.
        users: Users,
        /// The Claude Code configuration that everyone inherits.
        inherit: Option<Inherit>,
        /// The repository of which each non-admin gets a locked clone.
        repo: Option<Repo>,
        /// The cluster for which each user gets a kubeconfig.
        kubernetes: Option<Kubernetes>,
        /// The Vault that lists the cluster's users and holds their secrets.
        vault: Option<Vault>,
        /// The Authentik whose group the edge gate lets in.
        authentik: Option<Authentik>,
        /// The credential store, and what is delivered from it.
        credentials: Option<Credentials>,
        /// Where archives go, and how long a cut user stays.
        offboard: Offboard = Offboard::default(),
        /// Template units that run once for each user. `t3-serve` always does.
        services: BTreeMap<ServiceName, Service>,
        /// What each tier is given, where that differs from the defaults.
        tiers: BTreeMap<TierName, TierGrants>,
        /// Settings of the machine and of the run.
        host: Host = Host::default(),
        /// The front door: a web page, a terminal and t3 for each user, behind one port.
        gateway: Option<Gateway>,
        /// Limits, so that one user cannot use up the host.
        capacity: Option<Capacity>,
        /// Where and how the workstations of those with `runtime: pod` run.
        pods: Option<Pods>,
    }
}

impl Roster {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        let line = |section: &str, key: &str| {
            let pair = node.get(section).and_then(|section| section.pairs().iter().find(|pair| *pair.key == *key));
            pair.map_or(node.line, |pair| pair.line)
        };
        let groups: BTreeSet<GroupName> = Tier::ALL.into_iter().flat_map(|tier| self.groups_of(tier)).collect();
        for (name, user) in self.users.iter() {
            if groups.contains(&**name) && !super::user::is_reserved(name) {
                let cause = format!("`{name}` is a tier's group, whose power the account would gain");
                reader.report(line("users", name), Problem::new(cause, "choose another account name"));
            }
            if let Some(path) = self.trespass(user) {
                let cause = format!("`{name}` would reach Vault's {path}, which is the provisioner's own");
                reader.report(
                    line("users", name),
                    Problem::new(cause, "narrow the tier's `vault_paths`, or rename the namespace"),
                );
            }
            if !user.repos.is_empty() && self.repo.is_none() {
                let problem =
                    Problem::new("`repos` are found next to `repo.url`, which is not set", "add a `repo` section");
                reader.report(line("users", name), problem);
            }
        }
        self.relate_credentials(node, reader);
        self.relate_pods(node, reader);
        for (name, service) in &self.services {
            let mut refuse =
                |cause: String, remedy: &str| reader.report(line("services", name), Problem::new(cause, remedy));
            if name.is_t3() && (service.users.is_some() || service.port_variable.is_some()) {
                refuse(
                    "`t3-serve` is for everyone, with its port in T3_PORT".to_owned(),
                    "remove the key; `parked` stops one user's",
                );
            }
            if service.web && service.ports.is_none() && !name.is_t3() {
                refuse(format!("the gateway has no port at which to reach `{name}`"), "add `ports`");
            }
            if *name == ServiceName::page() {
                refuse(format!("`{name}` is the gateway's own unit"), "choose another name");
            }
            let overlaps = |other: &Service| {
                let ranges = service.ports.as_ref().zip(other.ports.as_ref());
                ranges.is_some_and(|(a, b)| a.0.start() <= b.0.end() && b.0.start() <= a.0.end())
            };
            if let Some((other, _)) = self.services.range::<ServiceName, _>(..name).find(|(_, other)| overlaps(other)) {
                refuse(
                    format!("the ports of `{name}` overlap those of `{other}`"),
                    "give each service a range of its own",
                );
            }
            let listed = |user: &UserName| node.get("users").is_some_and(|users| users.get(user).is_some());
            for user in service.users.iter().flatten().filter(|user| !self.users.contains_key(*user) && !listed(user)) {
                refuse(format!("`{name}` is for `{user}`, who is not under `users`"), "correct the name, or remove it");
            }
        }
    }

    pub(super) fn grants_of(&self, tier: Tier) -> Option<&TierGrants> {
        self.tiers.get(&TierName(tier.as_str()))
    }

    /// For a host that has the group `wheel`, and no `sudo`.
    pub fn default_to_wheel(&mut self) {
        let grants =
            self.tiers.entry(TierName(Tier::Admin.as_str())).or_insert(TierGrants { groups: None, vault_paths: None });
        grants.groups.get_or_insert_with(|| GroupName::admin_defaults("wheel"));
    }

    pub fn groups_of(&self, tier: Tier) -> Vec<GroupName> {
        let given = self.grants_of(tier).and_then(|grants| grants.groups.clone());
        given.unwrap_or_else(|| if tier == Tier::Admin { GroupName::admin_defaults("sudo") } else { Vec::new() })
    }

    /// The files that hold the provisioner's own credentials.
    pub fn secret_files(&self) -> Vec<PathBuf> {
        let vault = self
            .vault
            .iter()
            .flat_map(|vault| vault.token_file.iter().chain(vault.approle.iter().map(|role| &role.secret_id_file)));
        let cluster = self.kubernetes.iter().filter_map(|section| section.kubeconfig.as_ref());
        vault
            .chain(cluster)
            .chain(self.authentik.iter().map(|section| &section.token_file))
            .chain(self.credentials.iter().map(|section| &section.key_file))
            .chain(self.proxy_secret_file())
            .cloned()
            .collect()
    }

    /// Every file whose content root obeys.
    pub fn named_files(&self) -> Vec<&Path> {
        let cluster = self.kubernetes.iter().flat_map(|section| [&section.kubeconfig, &section.ca_file]);
        let vault = self.vault.iter().flat_map(|section| [&section.ca_file, &section.token_file]);
        let optional = cluster
            .chain(vault)
            .chain(self.authentik.iter().map(|section| &section.ca_file))
            .chain(self.inherit.iter().map(|section| &section.allowed_signers))
            .chain(self.services.values().map(|service| &service.template));
        let role = self
            .vault
            .iter()
            .flat_map(|section| &section.approle)
            .flat_map(|role| [&role.role_id_file, &role.secret_id_file]);
        let all = optional
            .chain([&self.host.packages, &self.host.tools])
            .flatten()
            .chain(role)
            .chain(self.proxy_secret_file())
            .chain(self.authentik.iter().map(|section| &section.token_file));
        all.map(PathBuf::as_path).chain(self.managed_settings()).collect()
    }

    /// Every other path: the folders that users read, and the places that root writes.
    pub fn host_places(&self) -> Vec<&Path> {
        let urls = self
            .repo
            .iter()
            .flat_map(|repo| std::iter::once(&repo.url).chain(&repo.push_url))
            .chain(self.inherit.iter().flat_map(|section| &section.url));
        let written = self
            .credentials
            .iter()
            .map(|section| &section.key_file)
            .chain(&self.host.metrics_file)
            .chain(&self.host.scan_waivers)
            .chain([&self.offboard.archive_dir]);
        urls.filter_map(GitUrl::local_path).chain(self.base()).chain(written.map(PathBuf::as_path)).collect()
    }

    pub fn proxy_secret_file(&self) -> Option<&PathBuf> {
        Some(&self.gateway.as_ref()?.proxy.as_ref()?.secret_file)
    }

    pub fn has_private_ports(&self) -> bool {
        self.host.private_ports.unwrap_or(self.gateway.is_some() || self.services.values().any(|service| service.web))
    }

    pub fn service_timeout(&self) -> std::time::Duration {
        let seconds = self.host.service_timeout_seconds.map_or(30, |seconds| seconds.0);
        std::time::Duration::from_secs(seconds.into())
    }

    /// The services, with `t3-serve` and its defaults filled in.
    pub fn all_services(&self) -> BTreeMap<ServiceName, Service> {
        let mut services = self.services.clone();
        services.entry(ServiceName::t3()).or_default().ports.get_or_insert(PortRange::T3);
        services
    }

    pub fn base(&self) -> Option<&Path> {
        self.inherit.as_ref()?.base.as_deref()
    }

    pub fn managed_settings(&self) -> Option<&Path> {
        self.inherit.as_ref()?.managed_settings.as_deref()
    }

    /// The sections that are absent, and so off.
    pub fn parts_off(&self) -> Vec<&'static str> {
        let parts = [
            ("inherit", self.inherit.is_none()),
            ("repo", self.repo.is_none()),
            ("kubernetes", self.kubernetes.is_none()),
            ("vault", self.vault.is_none()),
            ("authentik", self.authentik.is_none()),
            ("credentials", self.credentials_in_use().is_none()),
            ("capacity", self.capacity.is_none()),
            ("gateway", self.gateway.is_none()),
        ];
        parts.into_iter().filter_map(|(name, off)| off.then_some(name)).collect()
    }
}

impl schemars::JsonSchema for Roster {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "provision-users roster".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        Self::schema(generator)
    }
}

impl Roster {
    fn relate_credentials(&self, node: &Node, reader: &mut Reader<'_>) {
        let Some(section) = self.credentials_in_use() else { return };
        let mut refuse = |cause: String, remedy| {
            reader.report(node.get("credentials").unwrap_or(node).line, Problem::new(cause, remedy));
        };
        let references =
            self.users.values().flat_map(|user| user.credential_refs.values()).chain(section.defaults.values());
        let mut references = references.chain(section.extras().filter_map(|(_, secret)| secret));
        if self.vault.is_none()
            && (section.store == StoreKind::Vault
                || references.any(|reference| matches!(reference, Reference::Vault(_))))
        {
            refuse("credentials are in Vault, and nothing says where that is".into(), "add a `vault` section");
        }
        let is_listed = |user: &UserName| {
            self.users.contains_key(user) || node.get("users").is_some_and(|users| users.get(user).is_some())
        };
        for user in section.extras().filter_map(|(users, _)| users).flatten().filter(|user| !is_listed(user)) {
            refuse(format!("a credential is for `{user}`, who is not under `users`"), "correct the name, or remove it");
        }
        let has_ports =
            |name: &ServiceName| self.all_services().get(name).is_some_and(|service| service.ports.is_some());
        for service in section
            .mcp_servers
            .values()
            .filter_map(|server| server.service.as_ref())
            .filter(|service| !has_ports(service))
        {
            refuse(
                format!("an MCP server is `{service}`, which is no service with ports"),
                "add it under `services`, with `ports`",
            );
        }
    }

    /// The section, or its defaults if only a user's `credential_refs` turns the part on.
    pub fn credentials_in_use(&self) -> Option<Credentials> {
        self.credentials
            .clone()
            .or_else(|| self.users.values().any(|user| !user.credential_refs.is_empty()).then(Credentials::default))
    }
}

impl Roster {
    /// The mounts and paths that a user's tier gives them. An admin has everything besides.
    pub fn vault_paths(&self, user: &User) -> Vec<(String, String)> {
        let given = self.grants_of(user.tier).and_then(|grants| grants.vault_paths.clone());
        let trees = given.unwrap_or_else(|| vec![VaultTree::of("secret/namespaces/{namespace}")]);
        let expand = |tree: &VaultTree| {
            if tree.contains("{namespace}") {
                user.namespaces.iter().map(|namespace| tree.replace("{namespace}", namespace)).collect()
            } else {
                vec![tree.to_string()]
            }
        };
        trees
            .iter()
            .flat_map(expand)
            .filter_map(|tree| tree.split_once('/').map(|(mount, path)| (mount.to_owned(), path.to_owned())))
            .collect()
    }

    /// The secrets that only the provisioner and admins may touch.
    pub fn guarded_vault_paths(&self) -> Vec<(String, String)> {
        let entries = self.vault.iter().filter_map(|vault| vault.k8s_users.as_ref());
        let store = self
            .credentials
            .iter()
            .filter(|section| section.store == StoreKind::Vault)
            .map(|section| (&section.vault_mount, &section.vault_path));
        entries
            .map(|field| (&field.mount, &field.path))
            .chain(store)
            .map(|(mount, path)| (mount.to_string(), path.to_string()))
            .collect()
    }

    /// A guarded secret that a user's policy would reach.
    fn trespass(&self, user: &User) -> Option<String> {
        self.vault.as_ref().filter(|vault| vault.manage_policies && user.tier != Tier::Admin)?;
        let whole = |(mount, path): (String, String)| format!("{mount}/{path}/");
        let given: Vec<String> = self.vault_paths(user).into_iter().map(whole).collect();
        self.guarded_vault_paths()
            .into_iter()
            .map(whole)
            .find(|guarded| given.iter().any(|tree| guarded.starts_with(tree) || tree.starts_with(guarded)))
    }
}
