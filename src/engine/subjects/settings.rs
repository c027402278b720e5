//! Claude Code's machine-wide settings.

use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::{owned, settings};
use crate::model::Topic;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SETTINGS, occasions: &[Occasion::Setup] };

struct Settings(settings::Observation);

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Settings(settings::observe(&context.roster, context.trust())?)))
}

impl<'a> Subject<'a> for Settings {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        plan.steps.add_each(Phase::Machine, settings::plan(&self.0, &mut plan.ledger), owned::apply);
    }
}
