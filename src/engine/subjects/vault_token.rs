//! The token in `vault.token_file`, which is renewed at half its period.

use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::model::{Change, Effect, Plan, Problem, Topic};
use crate::services::vault::Vault;
use crate::services::vault::token::Lease;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::VAULT, occasions: &[] };

struct Token<'a>(Result<(&'a Vault, Option<Lease>), Problem>);

fn observe(Scope { context, clients }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    context.roster.vault.as_ref()?.token_file.as_ref()?;
    Some(Box::new(Token(clients.vault()?.and_then(|vault| Ok((vault, vault.lease()?))))))
}

impl<'a> Subject<'a> for Token<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (vault, lease) = match &self.0 {
            Ok((vault, Some(lease))) => (*vault, lease),
            Ok((_, None)) => return,
            Err(problem) => return plan.steps.fail_once(Topic::VAULT, problem),
        };
        let mut steps = Plan::default();
        if lease.is_due() {
            steps.step(Change::new(Effect::Update, None, Topic::VAULT, "renew the provisioner's token"), ());
        }
        if let Some(problem) = lease.warning() {
            steps.warn(None, Topic::VAULT, problem);
        }
        plan.steps.add_each(Phase::Services, steps, move |(), _| vault.renew());
    }
}
