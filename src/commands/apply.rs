//! `apply` and `plan`.

use std::time::Instant;

use super::{Exit, Invocation, Outcome, refusal, require_root};
use crate::engine::{self, Options};
use crate::model::{Finding, Subject};
use crate::report::status::LastRun;
use crate::report::{Report, log};
use crate::sys::lock::Lock;

pub fn apply(invocation: &Invocation, options: Options) -> Outcome {
    require_root()?;
    Ok(invocation.show(&converge(invocation, options)?))
}

pub fn converge(invocation: &Invocation, options: Options) -> Result<Report, Vec<Finding>> {
    let lock = Lock::acquire().map_err(refusal(Subject::Ledger))?;
    let start = Instant::now();
    let ground = invocation.ground().inspect_err(|findings| {
        // A timer that is refused every time must show in `status`. Where no run has ever been, nothing is written.
        if LastRun::load().is_some() {
            let _ = LastRun::after(&Report::planned(Vec::new(), findings.clone()), start.elapsed()).save();
        }
    })?;
    let clients = ground.clients();
    let mut report = engine::apply(&lock, &ground, &clients, engine::plan(&ground, &clients, options));
    if let Err(problem) = LastRun::after(&report, start.elapsed()).save() {
        report.note(Finding::warning(None, Subject::Ledger, problem));
    }
    log::summary(&report);
    Ok(report)
}

pub fn plan(invocation: &Invocation, options: Options, check: bool) -> Outcome {
    require_root()?;
    let ground = invocation.ground()?;
    let blueprint = engine::plan(&ground, &ground.clients(), options);
    let report = Report::planned(blueprint.changes(), blueprint.said.findings);
    Ok(match invocation.show(&report) {
        Exit::Done if check && !report.changes.is_empty() => Exit::ChangesFound,
        exit => exit,
    })
}
