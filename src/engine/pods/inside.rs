//! Inside a pod: what stands in for the accounts subject, ahead of the subjects that fill a home.

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::{Batch, Phase};
use crate::home::worker::Job;
use crate::home::{self, file, kubeconfig};
use crate::ledger::{Origin, Record};
use crate::model::{Account, Change, Digest, Finding, Secret, Topic};
use crate::pod;
use crate::roster::{HomeStage, Member};
use crate::services::kubernetes::tokens;
use crate::sys::dir::{Attributes, Dir, Entry};
use crate::sys::files;

pub fn plan<'a>(context: &'a Context, plan: &mut RunPlan<'a>) {
    let Some(order) = &context.order else { return };
    let Some((name, user)) = context.roster.users.get_key_value(&order.account) else { return };
    let account = Account::in_pod(name);
    let dir = match home::open(&account) {
        Ok(dir) => dir,
        Err(problem) => return plan.steps.fail(name, Topic::ACCOUNT, problem),
    };
    plan.ledger.bases.extend(context.roster.base().map(Into::into));
    let person = plan.ledger.person_mut(name);
    person.set_identity(user.identity(user.email.clone()));
    for (service, port) in context.roster.ports_in_pod(name) {
        person.set_port(&service, port);
    }
    if dir.is_empty().unwrap_or(false) {
        person.set_account(Record::new(&account, Origin::Unfinished));
    } else if person.account().is_none() {
        person.set_account(Record::new(&account, Origin::Adopted));
    }
    let is_new = person.account().is_some_and(|record| record.origin == Origin::Unfinished);
    if is_new {
        let change = Change::add(name, Topic::ACCOUNT, "copy what the home lacks from /etc/skel");
        plan.steps.jobs.push(change.then(Job::Seed("/etc/skel".into())));
    }
    if let Some(edit) = order.cluster_token.as_ref().and_then(|token| renewal(&dir, &account, token)) {
        let change = Change::add(name, Topic::KUBECONFIG, format!("write a new token to ~/{}", kubeconfig::TOKEN));
        plan.steps.jobs.push(change.then(Job::File(edit)));
    }
    // A slow clone keeps nobody from their terminal.
    let carry_out = Box::new(move |run: &mut Run| {
        let has_failed =
            |finding: &Finding| finding.is_error() && matches!(finding.subject, Topic::ACCOUNT | Topic::INHERIT);
        if let Some(record) =
            run.ledger.account_mut(name).filter(|_| is_new && !run.report.findings.iter().any(has_failed))
        {
            record.origin = Origin::Created;
        }
        run.report.keep(files::write(pod::READY.as_ref(), b"", Attributes::PUBLIC));
    });
    plan.steps.batches.push(Batch { phase: Phase::Servers, changes: Vec::new(), carry_out });
    plan.members.push(Member { user, account, home: if is_new { HomeStage::HalfMade } else { HomeStage::Existing } });
}

/// A token that is not of our ServiceAccounts is their own, and stays.
fn renewal(home: &Dir, account: &Account, token: &Secret) -> Option<file::Edit> {
    let replaces = match file::observe(Entry::Is(home), kubeconfig::TOKEN, account.uid).ok()? {
        Entry::Absent => None,
        Entry::Is(old) if old != token.expose().as_bytes() && tokens::is_ours(&old) => Some(Digest::of(old)),
        Entry::Is(_) | Entry::Other(_) => return None,
    };
    Some(file::Edit { path: kubeconfig::TOKEN.into(), content: Some(token.expose().into()), replaces })
}
