//! `doctor`: what each user can and cannot really do. It changes nothing.

mod machine;
mod remote;
mod users;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Options};
use crate::model::{Problem, Subject};
use crate::report::checks::Checks;
use crate::report::count;

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let ground = invocation.ground()?;
    let clients = ground.clients();
    let blueprint = engine::plan(&ground, &clients, Options::default());
    let mut checks = Checks { findings: blueprint.said.findings.clone(), ..Checks::default() };

    let changes = blueprint.changes();
    let drift = changes.first().map(|first| {
        Problem::new(
            format!("`apply` has {} to make, starting with: {}", count(changes.len(), "change"), first.summary),
            "run `provision-users apply`",
        )
    });
    checks.record(None, Subject::Roster, "converged", drift);
    machine::check(&ground, &mut checks);
    users::check(&ground, &blueprint, &mut checks);
    remote::check(&ground, &clients, &blueprint.people, &mut checks);
    invocation.print(&checks, |out| checks.write(out));
    Ok(Exit::after(&checks.findings))
}
