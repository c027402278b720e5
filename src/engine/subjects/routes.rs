//! The maps that lead a login to its account.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::{Obstacle, RunPlan};
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::routes;
use crate::model::{Problem, ServiceName, Step, Topic, UserName};
use crate::roster::User;
use crate::sys::lock::AccessLock;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::ROUTES, occasions: &[Occasion::Cut] };

struct Routes<'a>(&'a Context);

fn observe(Scope { context, .. }: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    if occasion.is_none() {
        context.maps();
    }
    Some(Box::new(Routes(context)))
}

impl<'a> Subject<'a> for Routes<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (context, no_ports) = (self.0, BTreeMap::new());
        let is_barred = |name: &UserName, user: &User| {
            context.has_expired(user)
                || context.ledger.is_held(name)
                || plan.blocks.get(name).is_some_and(|block| block.obstacle == Obstacle::AnotherPerson)
        };
        let barred = context.roster.users.iter().filter(|(name, user)| is_barred(name, user)).map(|(name, _)| name);
        let wanted = routes::Wanted {
            users: &context.users(),
            members: &plan.members,
            ports: plan.ports.get(&ServiceName::t3()).unwrap_or(&no_ports),
            barred: &barred.collect::<Vec<_>>(),
            allow_mass_removal: plan.options.allow_mass_removal,
        };
        let steps = routes::plan(&wanted, context.maps(), &mut plan.ledger);
        plan.steps.add_batch(Phase::Servers, steps, |run, steps| {
            let (_lock, failed) = (AccessLock::acquire(), run.blocked.clone());
            for Step { change, action } in steps {
                run.attempt(change, |ledger| routes::apply(action, &failed, ledger));
            }
        });
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        if !matches!(goal, Goal::Cut { .. }) {
            return Ok(());
        }
        let lock = Rc::new(AccessLock::acquire_urgently());
        let steps = routes::withdraw(holder.name(), &routes::observe(), &self.0.ledger);
        for Step { change, action } in excess.procedure.absorb(steps) {
            let lock = Rc::clone(&lock);
            excess.procedure.add(change, move |ledger| {
                let _lock = lock;
                routes::apply(&action, &BTreeSet::new(), ledger)
            });
        }
        Ok(())
    }
}
