//! `offboard`: staged removal, from what the ledger knows. The routine run never comes here.

mod credentials;
mod cut;
mod destroy;
mod gate;
pub mod list;
mod revoke;

use self::gate::Leaver;
use super::procedure::Procedure;
use super::{Invocation, Outcome, refusal};
use crate::engine::Context;
use crate::ledger::{self, Ledger, Offboarding, Stage};
use crate::model::{Change, Problem, Topic, UserName};
use crate::report::Report;

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub user: &'a UserName,
    pub stage: Stage,
    pub confirm: Option<&'a str>,
    pub hold: bool,
    pub end_sessions: bool,
}

/// A stage's steps, and what will still be there after them.
#[derive(Default)]
struct Work<'a> {
    procedure: Procedure<'a>,
    remains: Vec<String>,
}

fn progress<'a>(ledger: &'a mut Ledger, name: &UserName) -> Option<&'a mut Offboarding> {
    ledger.accounts.get_mut(name)?.offboarding.as_mut()
}

pub fn run(invocation: &Invocation, request: Request<'_>) -> Outcome {
    let (_lock, context) = invocation.begin()?;
    let (name, mut ledger) = (request.user, context.ledger.clone());
    if request.stage == Stage::Destroy && ledger.was_destroyed(name) && !context.database.users.contains_key(&**name) {
        return Ok(invocation.show(&Report::done()));
    }
    let leaver = Leaver::admit(&context, &request, invocation.dry_run, &mut ledger).map_err(refusal(Topic::ACCOUNT))?;
    let clients = context.clients();
    // What it takes to undo a cut is on disk before the cut begins.
    if !invocation.dry_run && ledger != context.ledger {
        ledger.save().map_err(refusal(Topic::LEDGER))?;
    }
    let (mut report, mut remains) =
        (if invocation.dry_run { Report::planned(Vec::new(), Vec::new()) } else { Report::done() }, Vec::new());
    let mut carry_out = |work: Work<'_>, ledger: &mut Ledger| {
        remains.extend(work.remains);
        clients.begin_writing();
        report.merge(match request.stage {
            _ if invocation.dry_run => work.procedure.describe(),
            Stage::Destroy => work.procedure.until_failure(ledger),
            Stage::Cut | Stage::Revoke => work.procedure.attempt_all(ledger),
        });
    };
    match request.stage {
        // The local part comes first, so that no service can delay it.
        Stage::Cut => {
            carry_out(cut::local(&context, &leaver, &mut ledger), &mut ledger);
            carry_out(cut::shared(&clients, &leaver), &mut ledger);
        }
        Stage::Revoke => {
            carry_out(revoke::plan(&context, &clients, &leaver, request.end_sessions), &mut ledger);
            if !invocation.dry_run {
                carry_out(revoke::confirm(&context, &clients, &leaver), &mut ledger);
            }
        }
        Stage::Destroy => {
            carry_out(destroy::plan(&context, &clients, &leaver).map_err(refusal(Topic::ACCOUNT))?, &mut ledger);
        }
    }
    if !invocation.dry_run {
        if report.errors() == 0
            && let Some(progress) = progress(&mut ledger, name)
        {
            if request.stage == Stage::Cut { &mut progress.cut } else { &mut progress.revoked }
                .get_or_insert_with(ledger::now);
        }
        report.keep(ledger.save());
    }
    Ok(invocation.conclude(name, &request.stage.to_string(), report, remains))
}

/// Lets the roster decide again about a user whom `--hold` cut.
pub fn release(invocation: &Invocation, name: &UserName) -> Outcome {
    let (_lock, Context { mut ledger, .. }) = invocation.begin()?;
    if !ledger.is_held(name) {
        return Err(refusal(Topic::ACCOUNT)(Problem::new(
            format!("{name} is not held"),
            "`provision-users offboard` lists who is",
        )));
    }
    let mut procedure = Procedure::default();
    procedure.add(
        Change::update(
            name,
            Topic::ACCOUNT,
            "release the hold; if the roster lists them, the next `apply` brings them back",
        ),
        |ledger| {
            if let Some(progress) = progress(ledger, name) {
                progress.hold = false;
            }
            ledger.save()
        },
    );
    let report = if invocation.dry_run { procedure.describe() } else { procedure.attempt_all(&mut ledger) };
    Ok(invocation.conclude(name, "release", report, Vec::new()))
}
