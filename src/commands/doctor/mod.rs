//! `doctor`: what each user can and cannot really do. It changes nothing.

mod machine;
mod remote;
mod users;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Options};
use crate::model::{Problem, Topic};
use crate::report::checks::Checks;
use crate::report::count;

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let context = invocation.context()?;
    let clients = context.clients();
    let plan = engine::plan(&context, &clients, Options::default());
    let mut checks = Checks { findings: plan.said.findings.clone(), ..Checks::default() };

    let changes = plan.changes();
    let drift = changes.first().map(|first| {
        Problem::new(
            format!("`apply` has {} to make, starting with: {}", count(changes.len(), "change"), first.summary),
            "run `provision-users apply`",
        )
    });
    checks.record(None, Topic::ROSTER, "converged", drift);
    machine::check(&context, &mut checks);
    users::check(&context, &plan, &mut checks);
    remote::check(&context, &clients, &plan.people, &mut checks);
    invocation.print(&checks, |out| checks.write(out));
    Ok(Exit::after(&checks.findings))
}
