//! Each user's memory budget.

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::capacity;
use crate::model::{Finding, ServiceName, Step, Topic};
use crate::sys::systemd;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::CAPACITY, occasions: &[] };

struct Budgets<'a> {
    context: &'a Context,
    observation: capacity::Observation,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Budgets { context, observation: capacity::observe(context.roster.capacity.as_ref()) }))
}

impl<'a> Subject<'a> for Budgets<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (section, services) = (self.context.roster.capacity.as_ref(), self.context.roster.all_services());
        let active = plan.members.iter().filter(|member| !member.user.parked).count();
        let page = self.context.roster.gateway.as_ref().map(|_| ServiceName::page());
        let steps = capacity::plan(
            section,
            &services.keys().chain(&page).collect::<Vec<_>>(),
            active,
            &self.observation,
            &plan.ledger,
        );
        plan.steps.add_batch(Phase::Servers, steps, |run, steps| {
            for Step { change, action } in steps {
                run.attempt(change, |_| capacity::apply(action));
            }
            if let Err(problem) = systemd::reload() {
                run.report.note(Finding::error(None, Topic::CAPACITY, problem));
            }
        });
    }
}
