//! The steps that make accounts, and those that workers carry out in their homes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Run;
use crate::home::worker::{self, Job, Outcome};
use crate::host::accounts;
use crate::ledger::Origin;
use crate::model::{Account, Finding, Step, Topic, UserName};
use crate::report::Progress;
use crate::roster::{HomeStage, Member, Repo};
use crate::sys::{pool, process};

/// What became of each user's jobs, before it is recorded.
type Filled = BTreeMap<UserName, Vec<Outcome>>;

fn by_user<A>(steps: &[Step<A>]) -> impl Iterator<Item = &[Step<A>]> {
    steps.chunk_by(|a, b| a.change.user == b.change.user)
}

fn fill(account: &Account, steps: &[Step<Job>]) -> Vec<Outcome> {
    let jobs: Vec<&Job> = steps.iter().map(|step| &step.action).collect();
    worker::run(account, &jobs, process::DEADLINE, |_, _| {})
}

impl<'a> Run<'a> {
    /// Whose steps these are, unless that user is blocked.
    fn account_of<A>(&self, steps: &[Step<A>]) -> Option<&'a Account> {
        let user = steps.first()?.change.user.as_ref()?;
        self.accounts.get(user).copied().filter(|_| !self.blocked.contains(user))
    }

    /// `useradd` takes one account at a time, so each new home is filled while the next account is made.
    pub(super) fn make_accounts(&mut self, steps: &[Step<accounts::Action>], homes: &[Step<Job>]) -> Filled {
        let homes: BTreeMap<&UserName, _> =
            by_user(homes).filter_map(|jobs| Some((&self.account_of(jobs)?.name, jobs))).collect();
        let (mut filled, mut just_made) = (Filled::new(), None::<&Account>);
        for steps in by_user(steps) {
            let mut make = || self.each(steps, accounts::Action::is_foundation, accounts::apply);
            match just_made.and_then(|account| Some((account, homes.get(&account.name)?))) {
                Some((account, jobs)) => {
                    let (outcomes, ()) = pool::both(|| fill(account, jobs), make);
                    filled.insert(account.name.clone(), outcomes);
                }
                None => make(),
            }
            let is_new = steps.iter().any(|step| matches!(step.action, accounts::Action::Create { .. }));
            just_made = self.account_of(steps).filter(|_| is_new);
        }
        filled
    }

    /// One worker for each user whose home is not filled yet.
    pub(super) fn fill_homes(&mut self, steps: &[Step<Job>], mut filled: Filled) {
        let homes: Vec<_> = by_user(steps).filter_map(|jobs| Some((self.account_of(jobs)?, jobs))).collect();
        let outcomes = pool::map(&homes, 2 * pool::cores(), |(account, jobs)| {
            (!filled.contains_key(&account.name)).then(|| fill(account, jobs))
        });
        for ((account, jobs), outcomes) in homes.into_iter().zip(outcomes) {
            let outcomes = outcomes.or_else(|| filled.remove(&account.name)).unwrap_or_default();
            jobs.iter().zip(outcomes).for_each(|(step, outcome)| self.record_job(step, outcome));
        }
    }

    pub(super) fn clone_all(&mut self, steps: &[Step<Job>], repo: &Repo) {
        let steps = self.unblocked(steps);
        let (progress, deadline) = (Progress::new(), Duration::from_secs(repo.timeout_seconds.0.into()));
        let outcomes = pool::map(&steps, repo.parallel.0 as usize, |step| {
            let account = self.account_of(std::slice::from_ref(*step))?;
            let bar = progress.counter(format!("{}: {}", account.name, step.change.summary));
            worker::run(account, &[&step.action], deadline, |done, total| bar.set(done, total)).pop()
        });
        for (step, outcome) in steps.into_iter().zip(outcomes) {
            if let Some(outcome) = outcome {
                self.record_job(step, outcome);
            }
        }
    }

    fn record_job(&mut self, step: &Step<Job>, outcome: Outcome) {
        if outcome == Ok(false) {
            return tracing::info!(
                user = step.change.user.as_deref(),
                "skipped, as its owner got there first: {}",
                step.change.summary
            );
        }
        if self.report.record(&step.change, outcome.map(drop))
            && let Job::File(edit) | Job::FileInClone(_, edit) = &step.action
            && let Some(record) = step.change.user.as_ref().and_then(|user| self.ledger.accounts.get_mut(user))
        {
            edit.record(&mut record.files);
        }
    }

    /// A new account is whole once its home is. Until then the next run takes it up again.
    pub(super) fn finish_accounts(&mut self, members: &[Member<'_>]) {
        let founding =
            |finding: &&Finding| finding.is_error() && matches!(finding.subject, Topic::ACCOUNT | Topic::INHERIT);
        let failed: BTreeSet<&UserName> =
            self.report.findings.iter().filter(founding).filter_map(|finding| finding.user.as_ref()).collect();
        for member in
            members.iter().filter(|member| member.home != HomeStage::Existing && !failed.contains(member.name()))
        {
            self.ledger.accounts.entry(member.name().clone()).and_modify(|record| record.origin = Origin::Created);
        }
    }
}
