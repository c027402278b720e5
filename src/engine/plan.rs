use std::collections::BTreeMap;
use std::convert::Infallible;

use super::Ground;
use super::credentials::sync::Sync;
use super::shared::{self, Remote};
use crate::home::inherit::{self, Base};
use crate::home::kubeconfig::Cluster;
use crate::home::worker::Job;
use crate::home::{self, Contents};
use crate::host::owned::Write;
use crate::host::{accounts, capacity, ports, routes, settings, shell, units};
use crate::ledger::{Identity, Ledger};
use crate::model::{Change, Plan, Problem, ServiceName, Step, Subject, UserName};
use crate::roster::{Member, Person, User};
use crate::services::Clients;
use crate::sys::{pool, sockets};

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub allow_mass_removal: bool,
}

/// Every step of a run, in the order in which they are carried out.
#[derive(Debug, Default)]
pub struct Blueprint<'a> {
    /// The ledger as it must be saved before the first step.
    pub ledger: Ledger,
    pub members: Vec<Member<'a>>,
    /// Everyone, on any host, who may be granted something new.
    pub people: Vec<Person<'a>>,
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

pub fn plan<'a>(ground: &'a Ground, clients: &Clients<'_>, options: Options) -> Blueprint<'a> {
    let users = ground.users();
    let logins: Vec<_> = ground.wanted().map(|(_, user)| &user.authentik_user).collect();
    let remote = Remote::observe(&ground.roster, clients, &logins);
    let mut blueprint = Blueprint::new(ground);
    blueprint.plan_people(ground, &remote);
    blueprint.plan_accounts(ground, &users);
    let base = blueprint.plan_machine(ground);
    let (services, trust) = (ground.roster.all_services(), ground.trust());
    let look = || Servers {
        maps: routes::observe(),
        listeners: sockets::listeners(),
        ports: ports::observe(&services),
        units: units::observe(&services, trust),
    };
    let (servers, ()) = pool::both(look, || blueprint.plan_homes(ground, base.as_ref()));
    blueprint.plan_servers(ground, &users, servers, options);
    blueprint.plan_credentials(ground, clients);
    blueprint.plan_shared(ground, clients, &remote);
    blueprint
}

/// Only the machine-wide layer, which is the same whoever is listed.
pub fn plan_machine(ground: &Ground) -> Blueprint<'_> {
    let mut blueprint = Blueprint::new(ground);
    blueprint.plan_machine(ground);
    blueprint
}

impl<'a> Blueprint<'a> {
    fn new(ground: &Ground) -> Self {
        let mut blueprint = Self { ledger: ground.ledger.clone(), ..Self::default() };
        if let Some(problem) = &ground.distrust {
            blueprint.said.warn(None, Subject::Roster, problem.clone().at("outside a rehearsal"));
        }
        if let Some(problem) = &ground.refusal {
            blueprint.said.fail(None, Subject::Roster, problem.clone().at("the last good roster stays in use"));
        }
        blueprint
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

    fn plan_accounts(&mut self, ground: &Ground, users: &Users<'a>) {
        let mut granted = users.clone();
        granted.retain(|name, _| !self.ledger.shared.frozen.contains_key(*name));
        let observation = accounts::observe(&granted, &ground.database, &self.ledger);
        let (plan, members) = accounts::plan(&ground.roster, &granted, &observation, &mut self.ledger);
        (self.accounts, self.members) = (self.said.absorb(plan), members);
        for Person { name, user, email } in &self.people {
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
            self.said.warn(name, Subject::Account, problem);
        }
    }

    /// Gives the config base, if it can be read.
    fn plan_machine(&mut self, ground: &Ground) -> Option<Base> {
        self.files = self.said.absorb(shell::plan(&shell::observe(&ground.roster, ground.trust()), &mut self.ledger));
        if let Some(observation) = settings::observe(&ground.roster, ground.trust()) {
            self.files.extend(self.said.absorb(settings::plan(&observation, &mut self.ledger)));
        }
        let base = self.usable(Subject::Inherit, ground.roster.base().map(|path| Base::read(path, &ground.ledger)))?;
        self.skel = self.said.absorb(inherit::machine::plan(&base, &inherit::machine::observe(), &mut self.ledger));
        Some(base)
    }

    /// What a source gave, or nothing after reporting why not. Only what depends on it is held up.
    fn usable<T>(&mut self, subject: Subject, source: Option<Result<T, Problem>>) -> Option<T> {
        source?.map_err(|problem| self.said.fail(None, subject, problem)).ok()
    }

    fn plan_homes(&mut self, ground: &Ground, base: Option<&Base>) {
        let roster = &ground.roster;
        if let Some(problem) = base.and_then(|base| base.barrier(&self.members, &ground.database)) {
            self.said.fail(None, Subject::Inherit, problem);
        }
        let cluster = self.usable(
            Subject::Kubeconfig,
            roster.kubernetes.as_ref().map(|section| Cluster::read(section, ground.trust())),
        );
        let contents = Contents { base, cluster: cluster.as_ref(), repo: roster.repo.as_ref() };
        let observations = home::observe(&self.members, contents, &self.ledger);
        let (plan, clones) = home::plan(&self.members, observations, contents, &mut self.ledger);
        (self.homes, self.clones) = (self.said.absorb(plan), clones);
    }

    fn plan_servers(&mut self, ground: &Ground, users: &Users<'_>, seen: Servers, options: Options) {
        let (services, members) = (ground.roster.all_services(), &self.members);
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
        let no_systemd = if ground.rehearsal {
            Problem::new("a rehearsal starts no unit, so they are only enabled", "`apply` starts them")
        } else {
            Problem::new("systemd is not running, so units are enabled and not started", "they start at the next boot")
        };
        let (section, active) =
            (ground.roster.capacity.as_ref(), members.iter().filter(|member| !member.user.parked).count());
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
