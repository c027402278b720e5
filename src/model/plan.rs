use serde::Serialize;
use similar::TextDiff;

use super::{Finding, Problem, Topic, UserName};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    Add,
    Update,
    Remove,
}

/// One change, described for the admin. `user` is `None` for the machine as a whole.
#[derive(Clone, Debug, Serialize)]
pub struct Change {
    pub user: Option<UserName>,
    pub subject: Topic,
    pub effect: Effect,
    pub summary: String,
    pub diff: Option<String>,
}

impl Change {
    pub fn new(effect: Effect, user: Option<&UserName>, subject: Topic, summary: impl Into<String>) -> Self {
        Self { user: user.cloned(), subject, effect, summary: summary.into(), diff: None }
    }

    pub fn add(user: &UserName, subject: Topic, summary: impl Into<String>) -> Self {
        Self::new(Effect::Add, Some(user), subject, summary)
    }

    pub fn update(user: &UserName, subject: Topic, summary: impl Into<String>) -> Self {
        Self::new(Effect::Update, Some(user), subject, summary)
    }

    pub fn remove(user: &UserName, subject: Topic, summary: impl Into<String>) -> Self {
        Self::new(Effect::Remove, Some(user), subject, summary)
    }

    /// Only for text that is known to hold no secret, on both sides.
    #[must_use]
    pub fn with_diff(mut self, old: &str, new: &str) -> Self {
        let diff = TextDiff::from_lines(old, new).unified_diff().context_radius(1).to_string();
        self.diff = Some(diff).filter(|diff| !diff.is_empty());
        self
    }

    pub fn then<A>(self, action: A) -> Step<A> {
        Step { change: self, action }
    }
}

/// A change and the action that carries it out.
#[derive(Debug)]
pub struct Step<A> {
    pub change: Change,
    pub action: A,
}

impl<A> Step<A> {
    pub fn changes(steps: &[Self]) -> Vec<Change> {
        steps.iter().map(|step| step.change.clone()).collect()
    }

    pub fn map<B>(self, wrap: impl FnOnce(A) -> B) -> Step<B> {
        Step { change: self.change, action: wrap(self.action) }
    }
}

/// How one part of a user's workstation stands now, in a word: a cell of `status`.
#[derive(Debug)]
pub struct State {
    pub user: UserName,
    pub subject: Topic,
    pub word: &'static str,
}

/// What one subject would do, and what it has to say.
#[derive(Debug)]
pub struct Plan<A> {
    pub steps: Vec<Step<A>>,
    pub findings: Vec<Finding>,
    pub states: Vec<State>,
}

impl<A> Default for Plan<A> {
    fn default() -> Self {
        Self { steps: Vec::new(), findings: Vec::new(), states: Vec::new() }
    }
}

impl<A> Plan<A> {
    pub fn step(&mut self, change: Change, action: A) {
        self.steps.push(change.then(action));
    }

    pub fn fail<'a>(&mut self, user: impl Into<Option<&'a UserName>>, subject: Topic, problem: Problem) {
        self.findings.push(Finding::error(user.into(), subject, problem));
    }

    pub fn warn<'a>(&mut self, user: impl Into<Option<&'a UserName>>, subject: Topic, problem: Problem) {
        self.findings.push(Finding::warning(user.into(), subject, problem));
    }

    pub fn state(&mut self, user: &UserName, subject: Topic, word: &'static str) {
        self.states.push(State { user: user.clone(), subject, word });
    }

    /// Takes over all of another plan.
    pub fn include<B>(&mut self, other: Plan<B>, wrap: impl Fn(B) -> A) {
        let steps = self.absorb(other);
        self.steps.extend(steps.into_iter().map(|step| step.map(&wrap)));
    }

    /// Takes over what another plan has to say, and hands back its steps.
    pub fn absorb<B>(&mut self, other: Plan<B>) -> Vec<Step<B>> {
        self.findings.extend(other.findings);
        self.states.extend(other.states);
        other.steps
    }
}
