//! `offboard`: staged removal, from what the ledger knows. The routine run never comes here.

pub mod destroy;
pub mod due;
mod gate;
pub mod list;
mod request;
mod stage;
pub mod volume;

pub use self::request::Request;
use super::{Invocation, Outcome, refusal, require_root};
use crate::engine::Context;
use crate::gated::Procedure;
use crate::ledger::{Stage, holds};
use crate::model::{Change, Problem, Topic, UserName};
use crate::report::Report;
use crate::sys::lock::Lock;

pub fn run(invocation: &Invocation, request: Request<'_>) -> Outcome {
    let (lock, context) = if request.hold && request.stage == Stage::Cut && !invocation.dry_run {
        // An emergency waits for no run. Without the lock, the hold's own file is its only record.
        require_root()?;
        let lock = Lock::try_acquire().unwrap_or_default();
        match invocation.context() {
            Ok(context) => (lock, context),
            Err(failures) => {
                let roster = invocation.roster_in_use().ok().map(|(path, _)| path);
                (None, Context::salvage(roster.as_deref(), failures)?)
            }
        }
    } else {
        invocation.begin()?
    };
    let name = request.user;
    if request.stage == Stage::Destroy
        && context.ledger.was_destroyed(name)
        && !context.database.users.contains_key(&**name)
    {
        return Ok(invocation.show(&Report::done()));
    }
    let (report, remains) =
        stage::take(&context, lock.as_ref(), &request, invocation.dry_run).map_err(refusal(Topic::ACCOUNT))?;
    if lock.is_some() {
        super::status::publish_departures(invocation);
    }
    Ok(invocation.conclude(name, &request.stage.to_string(), report, remains))
}

/// Lets the roster decide again about a user who is held.
pub fn release(invocation: &Invocation, name: &UserName) -> Outcome {
    let (_lock, Context { mut ledger, .. }) = invocation.begin()?;
    if !ledger.is_held(name) {
        let problem = Problem::new(format!("{name} is not held"), "`provision-users offboard` lists who is");
        return Err(refusal(Topic::ACCOUNT)(problem));
    }
    let summary = "release the hold; if the roster lists them, the next `apply` brings them back";
    let mut procedure = Procedure::default();
    procedure.add(Change::update(name, Topic::ACCOUNT, summary), |ledger| {
        if let Some(progress) = ledger.offboarding_mut(name) {
            progress.hold = false;
        }
        ledger.save()?;
        holds::remove(name, ledger.person_mut(name))
    });
    let report = if invocation.dry_run { procedure.describe() } else { procedure.attempt_all(&mut ledger) };
    Ok(invocation.conclude(name, "release", report, Vec::new()))
}
