//! A run in progress: what its steps share.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::home::worker::{self, Ending, Job, Outcome};
use crate::host::units;
use crate::ledger::{Ledger, holds};
use crate::model::{Account, Change, Finding, Problem, Step, UserName};
use crate::report::{Progress, Report};
use crate::roster::Repo;
use crate::sys::lock::AccessLock;
use crate::sys::{pool, process};

/// Each user's jobs, in order.
pub type Jobs = BTreeMap<UserName, Vec<Step<Job>>>;

pub struct Run {
    pub ledger: Ledger,
    pub report: Report,
    pub accounts: BTreeMap<UserName, Account>,
    /// Users whose remaining steps have nothing to stand on.
    pub blocked: BTreeSet<UserName>,
    /// What is still to be done in the homes, before the clones.
    pub jobs: Jobs,
}

fn work(account: &Account, steps: &[Step<Job>]) -> Vec<Outcome> {
    let jobs: Vec<&Job> = steps.iter().map(|step| &step.action).collect();
    worker::run(account, &jobs, process::DEADLINE, |_, _| {})
}

impl Run {
    /// A hold does not wait for this run to end, so each step looks for one.
    pub fn may_serve(&self, user: &UserName) -> bool {
        !self.blocked.contains(user)
            && !self.ledger.workstation(user).is_some_and(|record| holds::exists(user, record.uid))
    }

    pub fn may_make(&self, change: &Change) -> bool {
        change.user.as_ref().is_none_or(|user| self.may_serve(user))
    }

    pub fn unblocked<'s, A>(&self, steps: &'s [Step<A>]) -> Vec<&'s Step<A>> {
        steps.iter().filter(|step| self.may_make(&step.change)).collect()
    }

    /// Takes one step, unless its user is blocked. Tells whether it failed.
    pub fn attempt(&mut self, change: &Change, action: impl FnOnce(&mut Ledger) -> Result<(), Problem>) -> bool {
        self.may_make(change) && !self.report.record(change, action(&mut self.ledger))
    }

    /// Like [`Self::attempt`], for a step on which the user's later ones stand.
    pub fn require(&mut self, change: &Change, action: impl FnOnce(&mut Ledger) -> Result<(), Problem>) {
        if self.attempt(change, action) {
            self.blocked.extend(change.user.clone());
        }
    }

    pub fn change_units(&mut self, steps: &[Step<units::Action>]) {
        let _lock = AccessLock::acquire();
        let steps = self.unblocked(steps);
        let results = units::apply(&steps.iter().map(|step| &step.action).collect::<Vec<_>>());
        steps.iter().zip(results).for_each(|(step, result)| _ = self.report.record(&step.change, result));
    }

    fn account_to_serve(&self, user: &UserName) -> Option<&Account> {
        self.accounts.get(user).filter(|_| self.may_serve(user))
    }

    /// Does one user's jobs on another core, while `other` runs.
    pub fn fill_home_during(&mut self, user: &UserName, other: impl FnOnce(&mut Self)) {
        let Some((account, steps)) = self.account_to_serve(user).cloned().zip(self.jobs.remove(user)) else {
            return other(self);
        };
        let (outcomes, ()) = pool::both(|| work(&account, &steps), || other(self));
        steps.iter().zip(outcomes).for_each(|(step, outcome)| self.record_job(step, outcome));
    }

    /// One worker for each user.
    pub fn fill_homes(&mut self, jobs: Jobs) {
        let homes: Vec<_> = jobs.into_iter().collect();
        let outcomes = pool::map(&homes, 2 * pool::cores(), |(user, steps)| {
            self.account_to_serve(user).map(|account| work(account, steps)).unwrap_or_default()
        });
        for ((_, steps), outcomes) in homes.iter().zip(outcomes) {
            steps.iter().zip(outcomes).for_each(|(step, outcome)| self.record_job(step, outcome));
        }
    }

    /// One worker for each clone.
    pub fn clone_all(&mut self, steps: &[Step<Job>], repo: &Repo) {
        let (progress, deadline) = (Progress::new(), Duration::from_secs(repo.timeout_seconds.0.into()));
        let outcomes = pool::map(steps, repo.parallel.0 as usize, |step| {
            let account = self.account_to_serve(step.change.user.as_ref()?)?;
            let bar = progress.counter(format!("{}: {}", account.name, step.change.summary));
            worker::run(account, &[&step.action], deadline, |done, total| bar.set(done, total)).pop()
        });
        for (step, outcome) in steps.iter().zip(outcomes) {
            if let Some(outcome) = outcome {
                self.record_job(step, outcome);
            }
        }
    }

    fn record_job(&mut self, Step { change, action }: &Step<Job>, outcome: Outcome) {
        if outcome == Ok(Ending::Preempted) {
            let user = change.user.as_deref();
            return tracing::info!(user, "skipped, as its owner got there first: {}", change.summary);
        }
        if let Ok(Ending::Lacking(problem)) = &outcome {
            self.report.note(Finding::warning(change.user.as_ref(), change.subject, problem.clone()));
        }
        if self.report.record(change, outcome.map(drop))
            && let Some(record) = change.user.as_ref().and_then(|user| self.ledger.account_mut(user))
        {
            action.record(record);
        }
    }
}
