//! Each user's instances of the roster's services.

use std::collections::BTreeMap;

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::units::{self, Action};
use crate::model::{Plan, Problem, ServiceName, Step, Topic, UserName};
use crate::roster::Service;
use crate::roster::User;
use crate::sys::{files, systemd};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SERVER, occasions: &[Occasion::Cut] };

struct Units<'a> {
    context: &'a Context,
    services: BTreeMap<ServiceName, Service>,
    observation: units::Observation,
}

fn observe(Scope { context, .. }: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    let mut services = context.roster.all_services();
    // A cut also finds the services that have left the roster.
    for name in context.ledger.services().into_iter().filter(|_| occasion.is_some()) {
        services.entry(name.clone()).or_default();
    }
    Some(Box::new(Units { context, observation: units::observe(&services, context.trust()), services }))
}

impl<'a> Subject<'a> for Units<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let context = self.context;
        let is_parked = |(name, user): &(&UserName, &User)| user.parked && plan.ledger.account(name).is_some();
        let parked: Vec<&UserName> = context.users().into_iter().filter(is_parked).map(|(name, _)| name).collect();
        let no_systemd = if context.rehearsal {
            Problem::new("a rehearsal starts no unit, so they are only enabled", "`apply` starts them")
        } else {
            Problem::new("systemd is not running, so units are enabled and not started", "they start at the next boot")
        };
        let wanted = units::Wanted {
            services: &self.services,
            members: &plan.members,
            parked: &parked,
            ports: &plan.ports,
            listeners: &context.listeners().clone().unwrap_or_default(),
            no_systemd: &no_systemd,
            ceiling: context
                .roster
                .capacity
                .as_ref()
                .and_then(|section| section.max_active_users)
                .map(|most| most.0 as usize),
        };
        let (mut steps, servers) = units::plan(&wanted, &self.observation);
        for (name, person) in plan.ledger.people.iter().filter(|(_, person)| person.account().is_some()) {
            for former in self.unused(person.names(name).skip(1)) {
                self.shut_down(name, former, "the account was renamed", &mut steps);
            }
        }
        for (name, state) in &servers {
            steps.state(name, Topic::SERVER, state.as_str());
        }
        plan.servers = servers;
        plan.missing_programs = self.observation.missing_programs();
        plan.steps.add_batch(Phase::Servers, steps, Run::change_units);
    }

    /// Nothing here waits for systemd, since their processes are still to be ended.
    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        if !matches!(goal, Goal::Cut { .. }) {
            return Ok(());
        }
        let (name, mut steps) = (holder.name(), Plan::default());
        self.observation.gaps().for_each(|problem| steps.fail(name, Topic::SERVER, problem));
        for instance in std::iter::once(name).chain(self.unused(holder.person.names(name).skip(1))) {
            self.shut_down(name, instance, "cut", &mut steps);
        }
        for Step { change, action } in excess.procedure.absorb(steps) {
            excess.procedure.add(change, move |_| match action {
                Action::Disable(links) => links.iter().try_for_each(|link| files::remove(link)),
                Action::Stop(unit) => systemd::systemctl(&["stop", "--no-block"], [unit.as_str()]).map(drop),
                Action::Install(..) | Action::Enable { .. } | Action::Start(_) => Ok(()),
            });
        }
        Ok(())
    }
}

impl Units<'_> {
    fn unused<'n>(&self, names: impl Iterator<Item = &'n UserName>) -> impl Iterator<Item = &'n UserName> {
        names.filter(|name| !self.context.database.users.contains_key(&***name))
    }

    fn shut_down(&self, user: &UserName, instance: &UserName, why: &str, steps: &mut Plan<Action>) {
        for service in self.services.keys() {
            self.observation.shut_down(user, &service.unit(instance), why, steps);
        }
    }
}
