//! What goes into one person's Secret.

use std::collections::BTreeMap;

use crate::engine::context::Context;
use crate::home::kubeconfig;
use crate::home::tools::gemini;
use crate::host::{settings, units};
use crate::model::{Account, Digest, Problem, Secret, ServiceName};
use crate::pod;
use crate::pod::launch::Launch;
use crate::pod::order::{Handed, Order};
use crate::roster::{ExcerptFiles, Grantee, Service, includes};
use crate::sys::text;

/// A Secret holds 1 MiB, and a token is still to be added.
const MAX_BYTES: usize = 1_000_000;

/// The parts that are the same for everyone.
pub struct Orders<'a> {
    context: &'a Context,
    files: BTreeMap<&'static str, String>,
    cluster: Option<kubeconfig::Cluster>,
    /// Each with its unit's text.
    services: Vec<(ServiceName, Service, Result<String, Problem>)>,
}

pub struct Draft {
    files: BTreeMap<&'static str, String>,
    order: Order,
    /// Of all but the token, which is new with each writing.
    pub digest: Digest,
}

impl<'a> Orders<'a> {
    pub fn read(context: &'a Context) -> Result<Self, Problem> {
        let (roster, trust, mut files) = (&context.roster, context.trust(), BTreeMap::new());
        if let Some(path) = roster.managed_settings() {
            files.insert(ExcerptFiles::MANAGED_SETTINGS, settings::read(path, trust)?);
        }
        if let Some(path) = roster.vault.as_ref().and_then(|section| section.ca_file.as_ref()) {
            files.insert(ExcerptFiles::VAULT_CA, text::certificates(&trust.read(path)?)?);
        }
        let with_unit = |(name, service): (ServiceName, Service)| {
            let unit = match &service.template {
                Some(path) => units::read_template(path, trust),
                None => Ok(name.is_t3().then(|| units::T3_TEMPLATE.to_owned())?),
            };
            Some((name, service, unit))
        };
        let cluster =
            roster.kubernetes.as_ref().map(|section| kubeconfig::Cluster::read(section, trust)).transpose()?;
        Ok(Self {
            context,
            files,
            cluster,
            services: roster.all_services().into_iter().filter_map(with_unit).collect(),
        })
    }

    pub fn draft(&self, grantee: &Grantee<'_>, credentials: Handed, spec: Digest) -> Result<Draft, Problem> {
        let (roster, Grantee { name, user, email }) = (&self.context.roster, grantee);
        let (account, ports, mut servers) = (Account::in_pod(name), roster.ports_in_pod(name), BTreeMap::new());
        for (service, settings, unit) in self.services.iter().filter(|(_, settings, _)| settings.is_for(name)) {
            let port = ports.get(service).map(|port| (settings.variable(service), *port));
            let launch = Launch::of_unit(unit.as_ref().map_err(Clone::clone)?, &account, port);
            servers.insert(service.clone(), launch.map_err(|problem| problem.at(format_args!("services.{service}")))?);
        }
        let mut files = self.files.clone();
        files.insert(Order::ROSTER, roster.excerpt(name, user, email.as_ref()).to_string());
        files.extend(self.cluster.as_ref().map(|cluster| (ExcerptFiles::KUBECONFIG, cluster.render(user))));
        let mcp_servers = roster.credentials.iter().flat_map(|section| &section.mcp_servers);
        let theirs = mcp_servers.filter(|(_, server)| includes(server.users.as_ref(), name)).map(|(name, _)| name);
        files.insert(pod::GEMINI_DEFAULTS.0, gemini::defaults(theirs));
        let shell = user.shell.as_ref().map(|shell| shell.0.clone());
        let order = Order {
            account: account.name,
            login: user.authentik_user.clone(),
            shell,
            spec,
            credentials,
            servers,
            cluster_token: None,
        };
        let whole = Secret::new(serde_json::json!([&files, &order]).to_string());
        if whole.expose().len() > MAX_BYTES {
            let cause = "their credentials, files and settings are over the 1 MB that a Secret holds";
            return Err(Problem::new(cause, "put the largest of `credentials.files` in the base or the image"));
        }
        Ok(Draft { digest: Digest::of(whole.expose()), files, order })
    }
}

impl Draft {
    pub fn files(&self, cluster_token: Option<Secret>) -> Result<BTreeMap<String, Vec<u8>>, Problem> {
        let order = (Order::FILE, Order { cluster_token, ..self.order.clone() }.encode()?);
        Ok(self
            .files
            .clone()
            .into_iter()
            .chain([order])
            .map(|(name, text)| (name.to_owned(), text.into_bytes()))
            .collect())
    }
}
