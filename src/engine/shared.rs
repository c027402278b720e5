//! The part of a run that concerns the shared services. They follow the whole roster, whichever host runs.

use std::collections::{BTreeSet, HashMap};

use super::{Context, RunPlan};
use crate::home::{self, file, kubeconfig};
use crate::ledger;
use crate::model::{Change, Digest, Email, Plan, Problem, Step, Topic, UserName};
use crate::roster::{ClusterLogin, Grantee, HomeStage, Member, Roster};
use crate::services::authentik::group;
use crate::services::kubernetes::{rbac, tokens};
use crate::services::vault::policies::{self, Directory};
use crate::services::vault::users::{self, Entries};
use crate::services::{Clients, required};
use crate::sys::dir::Entry;
use crate::sys::pool;

/// `None` where the roster has the part off.
pub type Seen<T> = Option<Result<T, Problem>>;

#[derive(Debug)]
pub struct Remote {
    pub entries: Seen<Entries>,
    pub directory: Seen<Directory>,
    pub rbac: Seen<rbac::Observation>,
    pub group: Seen<group::Observation>,
}

#[derive(Debug, Default)]
pub struct Steps {
    pub entries: Vec<Step<users::Add>>,
    pub policies: Vec<Step<policies::Grant>>,
    pub rbac: Vec<Step<rbac::Action>>,
    pub tokens: Vec<Step<Renewal>>,
    pub group: Vec<Step<group::Action>>,
}

/// A new ServiceAccount token for a home.
#[derive(Debug)]
pub struct Renewal {
    pub account: String,
    pub replaces: Option<Digest>,
}

impl Steps {
    pub fn changes(&self) -> Vec<Change> {
        let Self { entries, policies, rbac, tokens, group } = self;
        [
            Step::changes(entries),
            Step::changes(policies),
            Step::changes(rbac),
            Step::changes(tokens),
            Step::changes(group),
        ]
        .concat()
    }
}

fn known<T>(seen: &Result<T, Problem>) -> Option<&T> {
    seen.as_ref().ok()
}

impl Remote {
    /// Reads the three services side by side. Authentik is asked about `logins` too, besides the group's members.
    pub fn observe(roster: &Roster, clients: &Clients<'_>, logins: &[&crate::model::Login]) -> Self {
        let vault = || {
            let section = roster.vault.as_ref();
            let entries = section
                .and_then(|section| section.k8s_users.as_ref())
                .and_then(|field| Some(clients.vault()?.and_then(|vault| users::observe(vault, field))));
            let managed = section.filter(|section| section.manage_policies);
            (
                entries,
                managed.and_then(|section| {
                    Some(clients.vault()?.and_then(|vault| Directory::read(vault, &section.oidc_mount)))
                }),
            )
        };
        let rbac = || {
            roster
                .kubernetes
                .as_ref()
                .and_then(|section| Some(clients.cluster()?.and_then(|cluster| rbac::observe(cluster, section.login))))
        };
        let group =
            || Some(clients.authentik()?.and_then(|authentik| group::observe(authentik, logins.iter().copied())));
        let ((entries, directory), (rbac, group)) = if roster.vault.is_some() || roster.authentik.is_some() {
            pool::both(vault, || pool::both(rbac, group))
        } else {
            (vault(), (rbac(), group()))
        };
        Self { entries, directory, rbac, group }
    }

    /// The roster's address, else the one in `k8s_users`, else Authentik's.
    pub fn email(&self, user: &crate::roster::User, saved: &ledger::SavedEntries) -> Option<Email> {
        let entry = self
            .entries
            .as_ref()
            .and_then(known)
            .and_then(|entries| entries.get(&user.k8s_user))
            .or_else(|| saved.get(user.authentik_user.local_part()));
        user.email
            .clone()
            .or_else(|| users::email_in(entry?))
            .or_else(|| self.group.as_ref().and_then(known)?.email(&user.authentik_user))
    }
}

impl<'a> RunPlan<'a> {
    /// Settles who may be granted something new, and under which address.
    pub(super) fn plan_people(&mut self, context: &'a Context, remote: &Remote) {
        let failures = [
            (Topic::VAULT, remote.entries.as_ref().and_then(|seen| seen.as_ref().err())),
            (Topic::VAULT, remote.directory.as_ref().and_then(|seen| seen.as_ref().err())),
            (Topic::CLUSTER, remote.rbac.as_ref().and_then(|seen| seen.as_ref().err())),
            (Topic::GROUP, remote.group.as_ref().and_then(|seen| seen.as_ref().err())),
        ];
        for (subject, problem) in failures.into_iter().filter_map(|(subject, problem)| Some((subject, problem?))) {
            self.said.fail_once(subject, problem.clone());
        }

        // An outage of Vault must not lift a block, so the last verdict stands until there is a new one.
        let before = std::mem::take(&mut self.ledger.shared.frozen);
        for (name, user) in context.wanted() {
            let mismatch = match &remote.entries {
                Some(Ok(entries)) => entries.mismatch(user),
                Some(Err(_)) => before.get(name).cloned(),
                None => None,
            };
            if let Some(problem) = mismatch {
                self.ledger.shared.frozen.insert(name.clone(), problem.clone());
                self.said.fail(name, Topic::VAULT, problem);
                for subject in [Topic::ACCOUNT, Topic::CLUSTER, Topic::GROUP] {
                    self.said.state(name, subject, "blocked");
                }
            } else {
                self.people.push(Grantee { name, user, email: remote.email(user, &self.ledger.shared.saved_entries) });
            }
        }
        self.check_addresses(context, remote);
    }

    /// People can edit their own address in Authentik, and must not gain by taking someone else's.
    fn check_addresses(&mut self, context: &Context, remote: &Remote) {
        let by_address = context.roster.kubernetes.as_ref().is_some_and(|section| section.login == ClusterLogin::Oidc);
        if remote.entries.is_none() && remote.directory.is_none() && (remote.rbac.is_none() || !by_address) {
            return;
        }
        let mut holders: HashMap<String, Vec<&UserName>> = HashMap::new();
        for person in &self.people {
            person.email.iter().for_each(|email| holders.entry(email.to_lowercase()).or_default().push(person.name));
        }
        let all_read = !matches!(remote.entries, Some(Err(_))) && !matches!(remote.group, Some(Err(_)));
        for person in self.people.iter_mut().filter(|person| person.user.email.is_none()) {
            let rival = |email: &Email| holders.get(&email.to_lowercase())?.iter().find(|other| **other != person.name);
            let remedy = "set `email` in their roster entry";
            match person.email.as_ref().map(|email| (email, rival(email))) {
                Some((email, Some(other))) => {
                    self.said.fail(
                        person.name,
                        Topic::CLUSTER,
                        Problem::new(format!("their address, {email}, is also that of {other}"), remedy),
                    );
                    person.email = None;
                }
                None if all_read => self.said.warn(
                    person.name,
                    Topic::CLUSTER,
                    Problem::new("no e-mail address is known, so the cluster and Vault grant nothing yet", remedy),
                ),
                _ => {}
            }
        }
    }

    pub(super) fn plan_shared(&mut self, context: &Context, clients: &Clients<'_>, remote: &Remote) {
        let (roster, people) = (&context.roster, &self.people);
        if let Some(entries) = remote.entries.as_ref().and_then(known) {
            let shared = &mut self.ledger.shared;
            for person in people.iter().filter(|person| entries.get(&person.user.k8s_user).is_some()) {
                shared.saved_entries.remove(person.user.authentik_user.local_part());
            }
            self.shared.entries = self.said.absorb(users::plan(people, entries, &shared.saved_entries));
        }
        // While the entries cannot be asserted, the cluster and Vault grant nothing new.
        let asserted = !matches!(remote.entries, Some(Err(_)));
        if let (Some(directory), Ok(vault), true) =
            (remote.directory.as_ref().and_then(known), required(clients.vault()), asserted)
        {
            let cases = policies::observe(vault, directory, roster, people, &self.ledger.shared.policies);
            self.shared.policies = self.said.absorb(policies::plan(cases, directory, &mut self.ledger.shared.policies));
        }
        if let (Some(observation), Some(section)) = (remote.rbac.as_ref().and_then(known), &roster.kubernetes) {
            self.shared.rbac = self.said.absorb(rbac::plan(section, people, observation));
            self.shared.rbac.retain(|_| asserted);
            if section.login == ClusterLogin::ServiceAccount {
                let has_account = |member: &&Member<'_>| {
                    asserted || observation.accounts.contains_key(&tokens::account_name(&member.user.k8s_user))
                };
                self.shared.tokens =
                    self.said.absorb(plan_tokens(self.members.iter().filter(has_account), observation));
            }
        }
        if let Some(observation) = remote.group.as_ref().and_then(known) {
            let routed: BTreeSet<&UserName> =
                self.members.iter().map(Member::name).filter(|_| self.ledger.routes.is_some()).collect();
            self.shared.group =
                self.said.absorb(group::plan(roster, people, |name| routed.contains(name), observation));
        }
        if context.rehearsal {
            for change in std::mem::take(&mut self.shared).changes() {
                let problem = Problem::new(
                    format!("a rehearsal writes to no service, and does not {}", change.summary),
                    "`apply` does",
                );
                self.said.warn(change.user.as_ref(), change.subject, problem);
            }
        }
    }
}

fn plan_tokens<'m>(members: impl Iterator<Item = &'m Member<'m>>, observation: &rbac::Observation) -> Plan<Renewal> {
    let (mut plan, now) = (Plan::default(), ledger::now());
    for member in members {
        let (name, account) = (member.name(), tokens::account_name(&member.user.k8s_user));
        let found = match member.home {
            HomeStage::New => Some(Entry::Absent),
            _ => home::open(&member.account)
                .ok()
                .and_then(|home| file::observe(Entry::Is(&home), kubeconfig::TOKEN, member.account.uid).ok()),
        };
        let replaces = match found {
            Some(Entry::Absent) => None,
            Some(Entry::Is(token)) => match tokens::state(&token, &account, observation.accounts.get(&account), now) {
                tokens::TokenState::Fresh => continue,
                tokens::TokenState::Due => Some(Digest::of(token)),
                tokens::TokenState::Foreign => {
                    let problem = Problem::new(
                        format!("~/{} is not their ServiceAccount's token", kubeconfig::TOKEN),
                        "delete it, and the next run writes it",
                    );
                    plan.warn(name, Topic::KUBECONFIG, problem);
                    continue;
                }
            },
            Some(Entry::Other(_)) | None => continue,
        };
        plan.step(
            Change::add(name, Topic::KUBECONFIG, format!("write a new token to ~/{}", kubeconfig::TOKEN)),
            Renewal { account, replaces },
        );
    }
    plan
}
