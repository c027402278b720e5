//! What a user with `runtime: pod` gets, and cannot have.

use std::collections::BTreeMap;

use super::decode::Reader;
use super::document::Roster;
use super::pods::Pods;
use super::shared::ACCOUNTS_NAMESPACE;
use super::user::User;
use super::yaml::Node;
use crate::model::{Account, Port, Problem, Runtime, ServiceName, Tier, UserName};

impl Roster {
    pub(super) fn relate_pods(&self, node: &Node, reader: &mut Reader<'_>) {
        let section_line = node.get("pods").unwrap_or(node).line;
        if let Some(Pods { namespace, .. }) = &self.pods {
            if self.kubernetes.as_ref().is_none_or(|section| section.kubeconfig.is_none()) {
                let problem = Problem::new("`pods` needs an identity in the cluster", "give `kubernetes.kubeconfig`");
                reader.report(section_line, problem);
            }
            if namespace.starts_with("kube-") || [ACCOUNTS_NAMESPACE, "default"].contains(&&**namespace) {
                let cause = format!("the namespace `{namespace}` is in use for other things");
                reader.report(section_line, Problem::new(cause, "give the pods one of their own"));
            }
        }
        for pair in node.get("users").into_iter().flat_map(Node::pairs) {
            let Some((name, user)) = self.users.get_key_value(&*pair.key) else { continue };
            if let Some(section) = self.pods.as_ref().filter(|section| user.namespaces.contains(&section.namespace)) {
                let cause = format!("whoever owns `{}` can enter every pod", section.namespace);
                reader.report(pair.line, Problem::new(cause, format!("give `{name}` another namespace")));
            }
            if user.runtime == Runtime::Host {
                continue;
            }
            if node.get("pods").is_none_or(Node::is_null) {
                let cause = format!("`{name}` has `runtime: pod`, and nothing says which image to run");
                reader.report(pair.line, Problem::new(cause, "add a `pods` section, with `image`"));
            }
            for problem in self.beyond_a_pod(name, user) {
                reader.report(pair.line, problem);
            }
        }
    }

    /// What the roster gives them that only a host can.
    pub fn beyond_a_pod(&self, name: &UserName, user: &User) -> Vec<Problem> {
        let mut problems = Vec::new();
        if !user.ssh_keys.is_empty() {
            let cause = format!("the pod of `{name}` runs no sshd, so their `ssh_keys` would open nothing");
            problems.push(Problem::new(cause, "remove them; the way in is the gateway"));
        }
        let remotes =
            self.repo.iter().flat_map(|repo| [("url", Some(&repo.url)), ("push_url", repo.push_url.as_ref())]);
        for (key, url) in remotes.filter(|_| user.tier != Tier::Admin) {
            if url.is_some_and(|url| url.local_path().is_some()) {
                let cause = format!("`repo.{key}` is a path on this host, which the pod of `{name}` cannot reach");
                problems.push(Problem::new(cause, "give an https or ssh address"));
            }
        }
        if self.base().is_some_and(|base| base.starts_with(Account::in_pod(name).home)) {
            let cause = format!("the config base lies in the home of `{name}`, which is not on this host");
            problems.push(Problem::new(cause, "move the base to a folder such as /srv/config-base"));
        }
        for (service, settings) in self.services.iter().filter(|(_, settings)| settings.is_for(name)) {
            if settings.template.is_none() && !service.is_t3() {
                let cause =
                    format!("`{service}` has no `template`, and the pod of `{name}` has none of this host's units");
                problems.push(Problem::new(cause, format!("set `services.{service}.template`, or limit its `users`")));
            }
        }
        problems
    }

    /// A pod has a loopback of its own, so each service gets the first port of its range.
    pub fn ports_in_pod(&self, name: &UserName) -> BTreeMap<ServiceName, Port> {
        let mut services: Vec<_> =
            self.all_services().into_iter().filter(|(_, service)| service.is_for(name)).collect();
        // Only its range may overlap another.
        services.sort_by_key(|(service, _)| service.is_t3());
        let mut ports = BTreeMap::new();
        for (service, settings) in services {
            let is_free = |port: &Port| *port != Port::POD_PAGE && ports.values().all(|taken| taken != port);
            if let Some(port) = settings.ports.into_iter().flat_map(|range| range.0).map(Port).find(is_free) {
                ports.insert(service, port);
            }
        }
        ports
    }
}
