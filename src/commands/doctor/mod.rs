//! `doctor`: what each user can and cannot really do. It changes nothing.

mod machine;
mod users;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{Options, Scope, Subjects};
use crate::model::{Finding, Problem, Runtime, Topic};
use crate::report::checks::Checks;
use crate::report::count;

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let context = invocation.context()?;
    let clients = context.clients();
    let subjects = Subjects::observe(Scope { context: &context, clients: &clients }, Runtime::Host);
    let plan = subjects.plan(Options::default());
    let mut checks = Checks { findings: plan.steps.findings.clone(), ..Checks::default() };

    let changes = plan.changes();
    let drift = changes.first().map(|first| {
        Problem::new(
            format!("`apply` has {} to make, starting with: {}", count(changes.len(), "change"), first.summary),
            "run `provision-users apply`",
        )
    });
    // What could not be read may have drifted too.
    if drift.is_some() || !plan.steps.findings.iter().any(Finding::is_error) {
        checks.record(None, Topic::ROSTER, "converged", drift);
    }
    machine::check(&context, &mut checks);
    users::check(&context, &plan, &mut checks);
    clients.begin_writing();
    subjects.all.iter().for_each(|subject| subject.check(&plan, &mut checks));
    invocation.print(&checks, |out| checks.write(out));
    Ok(Exit::after(&checks.findings))
}
