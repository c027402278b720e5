//! Who is at which stage, and what is due.

use std::io::Write;

use crate::commands::{Exit, Invocation, Outcome, require_root};
use crate::engine::Context;
use crate::ledger::Stage;
use crate::report::status::{Pending, table};

pub fn pending(context: &Context) -> Vec<Pending> {
    let row = |(name, record): (&crate::model::UserName, &crate::ledger::Record)| {
        let progress = record.offboarding.clone().unwrap_or_default();
        let next = match progress.finished() {
            None => Stage::Cut,
            Some(Stage::Cut) => Stage::Revoke,
            Some(_) => Stage::Destroy,
        };
        let not_before = progress
            .destroyable_from(context.roster.offboard.grace_days.0)
            .filter(|due| next == Stage::Destroy && *due > crate::ledger::now());
        Pending { user: name.clone(), finished: progress.finished(), held: progress.hold, next, not_before }
    };
    context.leavers().map(row).collect()
}

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let pending = pending(&invocation.context()?);
    invocation.print(&serde_json::json!({"pending_offboardings": pending}), |out| {
        if pending.is_empty() {
            return writeln!(out, "Nobody is being offboarded.");
        }
        let row = |row: &Pending| {
            let finished = row.finished.map_or("-".to_owned(), |stage| stage.to_string());
            let due = row.not_before.map_or("now".to_owned(), |time| time.to_string());
            [row.user.to_string(), finished, if row.held { "yes" } else { "no" }.to_owned(), row.next.to_string(), due]
        };
        table(out, ["USER", "FINISHED", "HELD", "NEXT", "DUE"], pending.iter().map(row))
    });
    Ok(Exit::Done)
}
