use std::collections::BTreeMap;
use std::convert::Infallible;

use super::Context;
use super::credentials::sync::Sync;
use super::shared::{self, Remote};
use crate::home::inherit::{self, Base};
use crate::home::kubeconfig::Cluster;
use crate::home::worker::Job;
use crate::home::{self, Contents};
use crate::host::owned::Write;
use crate::host::{accounts, capacity, ports, routes, settings, shell, units};
use crate::ledger::{Identity, Ledger};
use crate::model::{Change, Plan, Problem, ServiceName, Step, Topic, UserName};
use crate::roster::{Grantee, Member, User};
use crate::services::Clients;
use crate::sys::{pool, sockets};

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub allow_mass_removal: bool,
}

/// Every step of a run, in the order in which they are carried out.
#[derive(Debug, Default)]
pub struct RunPlan<'a> {
    /// The ledger as it must be saved before the first step.
    pub ledger: Ledger,
    pub members: Vec<Member<'a>>,
    /// Everyone, on any host, who may be granted something new.
    pub people: Vec<Grantee<'a>>,
    /// The findings and states of all subjects.
    pub said: Plan<Infallible>,
    /// How many delivered credentials are near their expiry, or past it.
    pub expiring: usize,
    pub(super) skel: Vec<Step<inherit::machine::Action>>,
    pub(super) files: Vec<Step<Write>>,
    pub(super) accounts: Vec<Step<accounts::Action>>,
    pub(super) homes: Vec<Step<Job>>,
    pub(super) syncs: Vec<Step<Sync>>,
    pub(super) ports: Vec<Step<Write>>,
    pub(super) budgets: Vec<Step<capacity::Action>>,
    pub(super) routes: Vec<Step<routes::Publish>>,
    pub(super) units: Vec<Step<units::Action>>,
    pub(super) shared: shared::Steps,
    pub(super) clones: Vec<Step<Job>>,
    /// Files inside the clones.
    pub(super) late_files: Vec<Step<Job>>,
}

type Users<'a> = BTreeMap<&'a UserName, &'a User>;

/// What is read about the servers, while the homes are.
struct Servers {
    maps: routes::Observation,
    listeners: Result<sockets::Listeners, Problem>,
    ports: ports::Observation,
    units: units::Observation,
}

pub fn plan<'a>(context: &'a Context, clients: &Clients<'_>, options: Options) -> RunPlan<'a> {
    let users = context.users();
    let logins: Vec<_> = context.wanted().map(|(_, user)| &user.authentik_user).collect();
    let remote = Remote::observe(&context.roster, clients, &logins);
    let mut plan = RunPlan::new(context);
    plan.plan_people(context, &remote);
    plan.plan_accounts(context, &users);
    let base = plan.plan_machine(context);
    let (services, trust) = (context.roster.all_services(), context.trust());
    let look = || Servers {
        maps: routes::observe(),
        listeners: sockets::listeners(),
        ports: ports::observe(&services),
        units: units::observe(&services, trust),
    };
    let (servers, ()) = pool::both(look, || plan.plan_homes(context, base.as_ref()));
    plan.plan_servers(context, &users, servers, options);
    plan.plan_credentials(context, clients);
    plan.plan_shared(context, clients, &remote);
    plan
}

/// Only the machine-wide layer, which is the same whoever is listed.
pub fn plan_machine(context: &Context) -> RunPlan<'_> {
    let mut plan = RunPlan::new(context);
    plan.plan_machine(context);
    plan
}

impl<'a> RunPlan<'a> {
    fn new(context: &Context) -> Self {
        let mut plan = Self { ledger: context.ledger.clone(), ..Self::default() };
        if let Some(problem) = &context.distrust {
            plan.said.warn(None, Topic::ROSTER, problem.clone().at("outside a rehearsal"));
        }
        if let Some(problem) = &context.refusal {
            plan.said.fail(None, Topic::ROSTER, problem.clone().at("the last good roster stays in use"));
        }
        plan
    }

    pub fn changes(&self) -> Vec<Change> {
        let Self {
            skel,
            accounts,
            files,
            homes,
            ports,
            budgets,
            routes,
            units,
            shared,
            clones,
            syncs,
            late_files,
            expiring: _,
            ledger: _,
            members: _,
            people: _,
            said: _,
        } = self;
        let host = [
            Step::changes(skel),
            Step::changes(files),
            Step::changes(accounts),
            Step::changes(homes),
            Step::changes(syncs),
        ];
        let servers = [Step::changes(ports), Step::changes(routes), Step::changes(budgets), Step::changes(units)];
        [host.concat(), servers.concat(), shared.changes(), Step::changes(clones), Step::changes(late_files)].concat()
    }

    fn plan_accounts(&mut self, context: &Context, users: &Users<'a>) {
        let mut granted = users.clone();
        granted.retain(|name, _| !self.ledger.shared.frozen.contains_key(*name));
        let observation = accounts::observe(&granted, &context.database, &self.ledger);
        let (plan, members) = accounts::plan(&context.roster, &granted, &observation, &mut self.ledger);
        (self.accounts, self.members) = (self.said.absorb(plan), members);
        for Grantee { name, user, email } in &self.people {
            let is_member = self.members.binary_search_by_key(name, Member::name).is_ok();
            if let Some(record) = self.ledger.accounts.get_mut(*name).filter(|_| is_member) {
                let email = email.clone().or_else(|| record.identity.take()?.email);
                let (login, k8s_user) = (user.authentik_user.clone(), Some(user.k8s_user.clone()));
                record.identity =
                    Some(Identity { login, tier: user.tier, k8s_user, email, namespaces: user.namespaces.clone() });
            }
        }
        for (name, record) in self.ledger.accounts.iter().filter(|(name, _)| !users.contains_key(name)) {
            let problem = match &record.offboarding {
                Some(progress) if progress.hold => Problem::new(
                    "is held: the cut outranks the roster",
                    format!("`provision-users offboard {name} --release` ends that"),
                ),
                Some(_) => Problem::new(
                    "is partly offboarded: offboarding is pending",
                    "`provision-users offboard` shows what is due",
                ),
                None => Problem::new(
                    "is no longer in the roster, and can still log in: offboarding is pending",
                    format!("run `provision-users offboard {name} --stage cut`, or put their entry back"),
                ),
            };
            self.said.warn(name, Topic::ACCOUNT, problem);
        }
    }

    /// Gives the config base, if it can be read.
    fn plan_machine(&mut self, context: &Context) -> Option<Base> {
        self.files = self.said.absorb(shell::plan(&shell::observe(&context.roster, context.trust()), &mut self.ledger));
        if let Some(observation) = settings::observe(&context.roster, context.trust()) {
            self.files.extend(self.said.absorb(settings::plan(&observation, &mut self.ledger)));
        }
        let base = self.usable(Topic::INHERIT, context.roster.base().map(|path| Base::read(path, &context.ledger)))?;
        self.skel = self.said.absorb(inherit::machine::plan(&base, &inherit::machine::observe(), &mut self.ledger));
        Some(base)
    }

    /// What a source gave, or nothing after reporting why not. Only what depends on it is held up.
    fn usable<T>(&mut self, subject: Topic, source: Option<Result<T, Problem>>) -> Option<T> {
        source?.map_err(|problem| self.said.fail(None, subject, problem)).ok()
    }

    fn plan_homes(&mut self, context: &Context, base: Option<&Base>) {
        let roster = &context.roster;
        if let Some(problem) = base.and_then(|base| base.barrier(&self.members, &context.database)) {
            self.said.fail(None, Topic::INHERIT, problem);
        }
        let cluster = self.usable(
            Topic::KUBECONFIG,
            roster.kubernetes.as_ref().map(|section| Cluster::read(section, context.trust())),
        );
        let contents = Contents { base, cluster: cluster.as_ref(), repo: roster.repo.as_ref() };
        let observations = home::observe(&self.members, contents, &self.ledger);
        let (plan, clones) = home::plan(&self.members, observations, contents, &mut self.ledger);
        (self.homes, self.clones) = (self.said.absorb(plan), clones);
    }

    fn plan_servers(&mut self, context: &Context, users: &Users<'_>, seen: Servers, options: Options) {
        let (services, members) = (context.roster.all_services(), &self.members);
        let Servers { maps, listeners, .. } = seen;
        let (plan, assigned) =
            ports::plan(&services, members, &seen.ports, (&maps.table, &listeners), &mut self.ledger);
        self.ports = self.said.absorb(plan);

        let no_ports = BTreeMap::new();
        let ports = assigned.get(&ServiceName::t3()).unwrap_or(&no_ports);
        let wanted = routes::Wanted { users, members, ports, allow_mass_removal: options.allow_mass_removal };
        self.routes = self.said.absorb(routes::plan(&wanted, &maps, &mut self.ledger));

        let parked: Vec<&UserName> = users
            .iter()
            .filter(|(name, user)| user.parked && self.ledger.accounts.contains_key(**name))
            .map(|(name, _)| *name)
            .collect();
        let no_systemd = if context.rehearsal {
            Problem::new("a rehearsal starts no unit, so they are only enabled", "`apply` starts them")
        } else {
            Problem::new("systemd is not running, so units are enabled and not started", "they start at the next boot")
        };
        let (section, active) =
            (context.roster.capacity.as_ref(), members.iter().filter(|member| !member.user.parked).count());
        let budgets = capacity::plan(
            section,
            &services.keys().collect::<Vec<_>>(),
            active,
            &capacity::observe(section),
            &self.ledger,
        );
        self.budgets = self.said.absorb(budgets);

        let listeners = listeners.unwrap_or_default();
        let wanted = units::Wanted {
            services: &services,
            members,
            parked: &parked,
            ports: &assigned,
            listeners: &listeners,
            no_systemd: &no_systemd,
            ceiling: section.and_then(|section| section.max_active_users).map(|most| most.0 as usize),
        };
        self.units = self.said.absorb(units::plan(&wanted, &seen.units));
    }
}
