//! Roles, namespaces and each user's bindings. What is missing is made; what differs is reported, never overwritten.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{Namespace, ServiceAccount};
use k8s_openapi::api::rbac::v1::ClusterRole;
use serde_json::json;

use super::bindings::{Binding, Bindings, Principal};
use super::roles::{self, Role, RoleState};
use super::{Cluster, labelled, tokens};
use crate::model::{Change, Effect, Plan, Problem, Topic, UserName, listed};
use crate::roster::{ACCOUNTS_NAMESPACE, ClusterLogin, Grantee, Kubernetes, Rbac};

#[derive(Debug)]
pub struct Observation {
    roles: Vec<Role>,
    namespaces: BTreeSet<String>,
    pub bindings: Bindings,
    /// The UID of each user's ServiceAccount, by name.
    pub accounts: BTreeMap<String, String>,
}

/// There is no way to say "delete" here.
#[derive(Debug)]
pub enum Action {
    Role(Box<ClusterRole>),
    Namespace(String),
    ServiceAccount(String),
    Bind(Box<Binding>),
}

pub fn observe(cluster: &Cluster, login: ClusterLogin) -> Result<Observation, Problem> {
    let accounts: Vec<ServiceAccount> =
        if login == ClusterLogin::ServiceAccount { cluster.list(&tokens::accounts_path())? } else { Vec::new() };
    Ok(Observation {
        roles: roles::observe(cluster)?,
        namespaces: cluster
            .list::<Namespace>("/api/v1/namespaces")?
            .into_iter()
            .filter_map(|namespace| namespace.metadata.name)
            .collect(),
        bindings: Bindings::read(cluster)?,
        accounts: accounts.into_iter().filter_map(|account| account.metadata.name.zip(account.metadata.uid)).collect(),
    })
}

struct Planner<'a> {
    observation: &'a Observation,
    manage: bool,
    plan: Plan<Action>,
    unsafe_roles: BTreeSet<&'a str>,
    namespaces_made: BTreeSet<String>,
}

pub fn plan(section: &Kubernetes, people: &[Grantee<'_>], observation: &Observation) -> Plan<Action> {
    let mut planner = Planner {
        observation,
        manage: section.rbac == Rbac::Manage,
        plan: Plan::default(),
        unsafe_roles: BTreeSet::new(),
        namespaces_made: BTreeSet::new(),
    };
    planner.roles();
    for person in people {
        let principal = Principal::of(section.login, &person.user.k8s_user, person.email.as_ref());
        let word = principal.map_or("no e-mail", |principal| planner.person(person, &principal));
        planner.plan.state(person.name, Topic::CLUSTER, word);
    }
    planner.plan
}

impl Planner<'_> {
    fn make(&mut self, user: Option<&UserName>, what: &str, action: Action) {
        if self.manage {
            self.plan.step(Change::new(Effect::Add, user, Topic::CLUSTER, format!("apply {what}")), action);
        } else {
            self.plan.warn(
                user,
                Topic::CLUSTER,
                Problem::new(format!("the cluster lacks {what}"), "add it with the tool that owns RBAC"),
            );
        }
    }

    fn differs(&mut self, user: Option<&UserName>, problem: Problem) {
        if self.manage {
            self.plan.fail(user, Topic::CLUSTER, problem);
        } else {
            self.plan.warn(user, Topic::CLUSTER, problem);
        }
    }

    fn roles(&mut self) {
        let remedy = "bring it in line with manifests/rbac/roles.yaml";
        for role in &self.observation.roles {
            let name = &role.name;
            match role.state() {
                RoleState::Right => {}
                RoleState::Missing | RoleState::Outdated => {
                    self.make(None, &format!("ClusterRole {name}"), Action::Role(role.manifest().into()));
                }
                RoleState::Narrower => {
                    let cause = format!("ClusterRole {name} is someone else's, and grants less than the tier");
                    self.plan.warn(None, Topic::CLUSTER, Problem::new(cause, remedy));
                }
                RoleState::Wider(more) => {
                    self.unsafe_roles.insert(name);
                    self.differs(
                        None,
                        Problem::new(
                            format!("ClusterRole {name} also grants {more}, so nobody new is bound to it"),
                            remedy,
                        ),
                    );
                }
            }
        }
    }

    fn namespace(&mut self, name: &str) {
        if !self.observation.namespaces.contains(name) && self.namespaces_made.insert(name.to_owned()) {
            self.make(None, &format!("Namespace {name}"), Action::Namespace(name.to_owned()));
        }
    }

    fn person(&mut self, Grantee { name, user, .. }: &Grantee<'_>, principal: &Principal) -> &'static str {
        let (wanted, mut word) = (Binding::wanted(user, principal), "ok");
        if let Principal::ServiceAccount(account) = principal
            && !self.observation.accounts.contains_key(account)
        {
            self.namespace(ACCOUNTS_NAMESPACE);
            self.make(
                Some(name),
                &format!("ServiceAccount {ACCOUNTS_NAMESPACE}/{account}"),
                Action::ServiceAccount(account.clone()),
            );
        }
        let remedy =
            format!("`provision-users cutover {name}` mends ours; change any other with the tool that made it");
        for binding in &wanted {
            match self.observation.bindings.namesake(binding) {
                Some(found) if found.matches(binding) => {}
                Some(found) => {
                    word = "differs";
                    self.differs(
                        Some(name),
                        Problem::new(
                            format!("{found} grants {}, not {}, and is left alone", found.grant(), binding.grant()),
                            &remedy,
                        ),
                    );
                }
                None if self.unsafe_roles.contains(binding.role()) => word = "missing",
                None => {
                    word = "missing";
                    binding.namespace().into_iter().for_each(|namespace| self.namespace(namespace));
                    self.make(
                        Some(name),
                        &format!("{binding}: {}", binding.grant()),
                        Action::Bind(binding.clone().into()),
                    );
                }
            }
        }
        let is_wanted =
            |held: &&Binding| wanted.iter().any(|binding| self.observation.bindings.namesake(binding) == Some(held));
        let beyond = listed(
            self.observation.bindings.of([&user.k8s_user], [principal]).into_iter().filter(|held| !is_wanted(held)),
        );
        if !beyond.is_empty() && user.tier != crate::model::Tier::Admin {
            self.plan.warn(
                *name,
                Topic::CLUSTER,
                Problem::new(format!("holds bindings beyond the {} tier: {beyond}", user.tier), remedy),
            );
        }
        word
    }
}

pub fn apply(cluster: &Cluster, action: &Action) -> Result<(), Problem> {
    match action {
        Action::Role(role) => roles::apply(cluster, role),
        Action::Namespace(name) => cluster.create("/api/v1/namespaces", &json!({"metadata": labelled(name, None)})),
        Action::ServiceAccount(name) => cluster.create(
            &tokens::accounts_path(),
            &json!({"metadata": labelled(name, None), "automountServiceAccountToken": false}),
        ),
        Action::Bind(binding) => binding.create(cluster),
    }
}
