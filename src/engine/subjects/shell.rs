//! The shell layer that every login gets.

use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::{owned, shell};
use crate::model::{Problem, Topic};
use crate::roster::User;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SHELL, occasions: &[Occasion::Setup] };

struct Shell(shell::Observation);

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Shell(shell::observe(&context.roster, context.trust()))))
}

impl<'a> Subject<'a> for Shell {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        plan.steps.add_each(Phase::Machine, shell::plan(&self.0, &mut plan.ledger), owned::apply);
    }

    fn claim_home(&self, _: &User, wanted: &mut crate::home::swap::Wanted) -> Result<(), Problem> {
        wanted.launcher = shell::LAUNCHER.into();
        Ok(())
    }
}
