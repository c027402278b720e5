//! The steps of a routine run. None is given a [`Permit`](crate::gated::Permit), so none can take anything away.

use super::run::Run;
use crate::home::worker::Job;
use crate::ledger::Ledger;
use crate::model::{Change, Finding, Plan, Problem, State, Step, Topic, UserName};

/// In the order of a run. Within one, the subjects go in the order of their list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Machine,
    Accounts,
    /// After the jobs in the homes.
    Homes,
    Servers,
    /// Writes to the shared services. A rehearsal leaves them out.
    Services,
}

/// Steps that one subject carries out together.
pub struct Batch<'a> {
    pub phase: Phase,
    pub changes: Vec<Change>,
    pub carry_out: Box<dyn FnOnce(&mut Run) + Send + 'a>,
}

/// What the subjects would do, and what they have to say.
#[derive(Default)]
pub struct Steps<'a> {
    pub findings: Vec<Finding>,
    pub states: Vec<State>,
    pub batches: Vec<Batch<'a>>,
    /// A worker does these in each home, as its user.
    pub jobs: Vec<Step<Job>>,
    /// These come last, so that a slow git server keeps nobody from their account or their server.
    pub clones: Vec<Step<Job>>,
    pub jobs_in_clones: Vec<Step<Job>>,
}

impl<'a> Steps<'a> {
    /// Takes over what a plan has to say, and hands back its steps.
    pub fn absorb<A>(&mut self, plan: Plan<A>) -> Vec<Step<A>> {
        self.findings.extend(plan.findings);
        self.states.extend(plan.states);
        plan.steps
    }

    /// Steps that stand alone: one that fails spares the others.
    pub fn add_each<A: Send + 'a>(
        &mut self,
        phase: Phase,
        plan: Plan<A>,
        mut apply: impl FnMut(&A, &mut Ledger) -> Result<(), Problem> + Send + 'a,
    ) {
        self.add_batch(phase, plan, move |run, steps| {
            for Step { change, action } in steps {
                run.attempt(change, |ledger| apply(action, ledger));
            }
        });
    }

    /// `carry_out` is called only if there is a step.
    pub fn add_batch<A: Send + 'a>(
        &mut self,
        phase: Phase,
        plan: Plan<A>,
        carry_out: impl FnOnce(&mut Run, &[Step<A>]) + Send + 'a,
    ) {
        let steps = self.absorb(plan);
        if !steps.is_empty() {
            let changes = Step::changes(&steps);
            self.batches.push(Batch { phase, changes, carry_out: Box::new(move |run| carry_out(run, &steps)) });
        }
    }

    pub fn add_jobs<A>(&mut self, plan: Plan<A>, job: impl Fn(A) -> Job) {
        let steps = self.absorb(plan);
        self.jobs.extend(steps.into_iter().map(|step| step.map(&job)));
    }

    pub fn fail<'n>(&mut self, user: impl Into<Option<&'n UserName>>, topic: Topic, problem: Problem) {
        self.findings.push(Finding::error(user.into(), topic, problem));
    }

    /// For a failure of the whole machine that several subjects may run into.
    pub fn fail_once(&mut self, topic: Topic, problem: &Problem) {
        if !self.findings.iter().any(|finding| finding.problem == *problem) {
            self.fail(None, topic, problem.clone());
        }
    }

    pub fn warn<'n>(&mut self, user: impl Into<Option<&'n UserName>>, topic: Topic, problem: Problem) {
        self.findings.push(Finding::warning(user.into(), topic, problem));
    }

    pub fn state(&mut self, user: &UserName, topic: Topic, word: &'static str) {
        self.states.push(State { user: user.clone(), subject: topic, word });
    }

    pub fn append(&mut self, mut other: Self) {
        self.findings.append(&mut other.findings);
        self.states.append(&mut other.states);
        self.batches.append(&mut other.batches);
        self.jobs.append(&mut other.jobs);
        self.clones.append(&mut other.clones);
        self.jobs_in_clones.append(&mut other.jobs_in_clones);
    }

    /// In the order in which they are made.
    pub fn changes(&self) -> Vec<Change> {
        let mut batches: Vec<&Batch<'_>> = self.batches.iter().collect();
        batches.sort_by_key(|batch| batch.phase);
        let (early, late): (Vec<_>, Vec<_>) = batches.into_iter().partition(|batch| batch.phase < Phase::Homes);
        let [early, late] =
            [early, late].map(|batches| batches.iter().flat_map(|batch| batch.changes.clone()).collect());
        [early, Step::changes(&self.jobs), late, Step::changes(&self.clones), Step::changes(&self.jobs_in_clones)]
            .concat()
    }
}
