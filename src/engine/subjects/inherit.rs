//! The links to the config base, in each home and in the skeleton.

use std::path::Path;

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::inherit::{self, Base, machine};
use crate::home::swap;
use crate::home::worker::Job;
use crate::model::{Problem, Topic};
use crate::roster::User;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::INHERIT, occasions: &[Occasion::Setup] };

struct Inherit<'a> {
    context: &'a Context,
    base: Result<Base, Problem>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Inherit { context, base: Base::read(context.roster.base()?, &context.ledger) }))
}

impl<'a> Subject<'a> for Inherit<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let base = match &self.base {
            Ok(base) => base,
            Err(problem) => return plan.steps.fail(None, Topic::INHERIT, problem.clone()),
        };
        let skeleton = machine::plan(base, &machine::observe(), &mut plan.ledger);
        plan.steps.add_each(Phase::Machine, skeleton, |action, _| machine::apply(action));
        if let Some(problem) = base.barrier(&plan.members, &self.context.database) {
            plan.steps.fail(None, Topic::INHERIT, problem);
        }
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        if let Ok(base) = &self.base
            && let Some(found) = home.seen(Topic::INHERIT, inherit::observe(home.dir))
        {
            home.steps.add_jobs(inherit::plan(home.member, base, found), Job::Links);
        }
    }

    fn claim_home(&self, _: &User, wanted: &mut swap::Wanted) -> Result<(), Problem> {
        let base = self.base.as_ref().map_err(Clone::clone)?;
        let links = base.links.keys().map(|(folder, name)| Path::new(folder).join(name)).collect();
        wanted.base = Some((base.path.canonicalize().unwrap_or_else(|_| base.path.clone()), links));
        Ok(())
    }
}
