//! Each user's port for each service.

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::ports;
use crate::model::{Step, Topic, Uid};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SERVER, occasions: &[] };

struct Ports<'a> {
    context: &'a Context,
    observation: ports::Observation,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Ports { context, observation: ports::observe(&context.roster.all_services()) }))
}

impl<'a> Subject<'a> for Ports<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (context, services) = (self.context, self.context.roster.all_services());
        if let Err(problem) = context.listeners() {
            plan.steps.fail(None, Topic::SERVER, problem.clone());
        }
        // The gateway's port is never given out, even before it listens.
        let mut listeners = context.listeners().clone();
        if let (Ok(listeners), Some(gateway)) = (&mut listeners, &context.roster.gateway) {
            listeners.entry(gateway.listen.port()).or_insert(Uid::ROOT);
        }
        let in_use = (&context.maps().table, &listeners);
        let (steps, assigned) = ports::plan(&services, &plan.members, &self.observation, in_use, &mut plan.ledger);
        plan.ports = assigned;
        plan.steps.add_batch(Phase::Servers, steps, |run, steps| {
            for Step { change, action } in steps {
                run.require(change, |ledger| ports::apply(action, ledger));
            }
        });
    }
}
