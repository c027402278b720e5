//! `offboard --due`: cuts everyone who has left the roster or expired. It never takes a later stage.

use super::request::Request;
use super::stage;
use crate::commands::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Context};
use crate::host::routes;
use crate::ledger::{Origin, Stage};
use crate::model::{Finding, Problem, Topic, UserName, listed};
use crate::report::Report;
use crate::report::receipt::Receipt;
use crate::roster::{Placement, User};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub allow_mass_removal: bool,
    /// The timer's: nothing happens unless the roster has `offboard.automatic`.
    pub if_automatic: bool,
}

/// Those to cut, and why any others are not.
fn select(context: &Context, options: Options) -> (Vec<UserName>, Vec<Finding>) {
    let (mut begun, mut new, mut refusals) = (Vec::new(), Vec::new(), Vec::new());
    // A change in DNS must not end anyone's work.
    let is_for_namesake =
        |user: &User| user.placement(&context.host) == Placement::Namesake && !context.has_expired(user);
    for (name, record) in context.leavers() {
        let was_never_made = record.origin == Origin::Unfinished && !context.database.users.contains_key(&**name);
        match &record.offboarding {
            Some(progress) if progress.cut.is_none() => begun.push(name.clone()),
            None if context.roster.users.get(name).is_some_and(is_for_namesake) => {
                let cause = "not cut, and still open: only the domain in their `hosts` differs from this host's";
                let remedy = format!("correct it, or run `provision-users offboard {name} --stage cut`");
                refusals.push(Finding::error(Some(name), Topic::ACCOUNT, Problem::new(cause, remedy)));
            }
            None if !was_never_made => match engine::check_claim(context, name) {
                Ok(()) => new.push(name.clone()),
                // A forgotten `formerly` must not end anyone's work.
                Err(problem) => {
                    refusals.push(Finding::error(Some(name), Topic::ACCOUNT, problem.at("not cut, and still open")));
                }
            },
            _ => {}
        }
    }
    let uncut = context.ledger.workstations().filter(|(_, record)| record.offboarding.is_none()).count();
    if routes::is_mass_removal(new.len(), uncut) && !options.allow_mass_removal {
        let cause = format!("{} of {uncut} accounts are due ({}), so none of them is cut", new.len(), listed(&new));
        let remedy =
            "check that the roster is whole; if it is, run `provision-users offboard --due --allow-mass-removal`";
        refusals.push(Finding::error(None, Topic::ACCOUNT, Problem::new(cause, remedy)));
        new.clear();
    }
    ([begun, new].concat(), refusals)
}

pub fn run(invocation: &Invocation, options: Options) -> Outcome {
    require_root()?;
    if options.if_automatic {
        // The run before has reported a roster that cannot be used.
        let is_on = invocation
            .context()
            .is_ok_and(|context| context.roster.offboard.automatic.is_some() && context.leavers().next().is_some());
        if !is_on {
            return Ok(Exit::Done);
        }
    }
    let (lock, context) = invocation.begin()?;
    let (due, refused) = select(&context, options);
    let mut whole = if invocation.dry_run { Report::planned(Vec::new(), Vec::new()) } else { Report::done() };
    let refusals = context.refusal.iter().map(|problem| problem.clone().at("the last good roster stays in use"));
    refusals.for_each(|problem| whole.note(Finding::warning(None, Topic::ROSTER, problem)));
    for finding in refused {
        whole.note(finding);
    }
    let mut receipts = Vec::new();
    for user in &due {
        let request = Request { user, stage: Stage::Cut, confirm: None, hold: false, end_sessions: false };
        // Each cut changes the ledger and the maps.
        let taken =
            invocation.context().map(|context| stage::take(&context, lock.as_ref(), &request, invocation.dry_run));
        match taken {
            Ok(Ok((mut report, remains))) => {
                if !invocation.dry_run {
                    let filed = Receipt::of(user, "cut", &report, remains).file();
                    report.keep(filed.map(|path| receipts.push(path)));
                }
                whole.merge(report);
            }
            Ok(Err(problem)) => whole.note(Finding::error(Some(user), Topic::ACCOUNT, problem)),
            Err(findings) => findings.into_iter().for_each(|finding| whole.note(finding)),
        }
    }
    let json = serde_json::json!({
        "changes_are": whole.tense, "changes": whole.changes, "findings": whole.findings, "receipts": receipts,
    });
    invocation.print(&json, |out| crate::report::text::report(out, &whole));
    Ok(Exit::after(&whole.findings))
}
