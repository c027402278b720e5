//! The shell layer that every login gets.

use std::path::Path;

use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::{owned, shell};
use crate::model::{Problem, Topic};
use crate::roster::User;
use crate::sys::passwd::Database;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SHELL, occasions: &[Occasion::Setup] };

struct Shell<'a> {
    layer: shell::Observation,
    database: &'a Database,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Shell { layer: shell::observe(&context.roster, context.trust()), database: &context.database }))
}

impl<'a> Subject<'a> for Shell<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        plan.steps.add_each(Phase::Machine, shell::plan(&self.layer, &mut plan.ledger), owned::apply);
        for member in &plan.members {
            let present = self.database.users.get(&**member.name()).map(|entry| entry.shell.as_path());
            let listed = member.user.shell.as_ref().map(|shell| Path::new(&shell.0));
            if let Some(problem) = present.or(listed).and_then(shell::shortfall) {
                plan.steps.warn(member.name(), Topic::SHELL, problem);
            }
        }
    }

    fn claim_home(&self, _: &User, wanted: &mut crate::home::swap::Wanted) -> Result<(), Problem> {
        wanted.launcher = shell::LAUNCHER.into();
        Ok(())
    }
}
