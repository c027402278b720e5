//! A subject is one kind of thing that a person can hold. It knows what they hold and what they should; the commands
//! only walk the list. Every method is optional.

use std::io;

use super::context::Context;
use super::holder::{Excess, Goal, Holder, Snapshot};
use super::plan::RunPlan;
use super::steps::Steps;
use crate::gated::Procedure;
use crate::home::{self, swap};
use crate::ledger::Person;
use crate::model::{Finding, KubeUser, Problem, Topic};
use crate::report::checks::Checks;
use crate::roster::{Member, User};
use crate::services::Clients;
use crate::sys::dir::{Dir, Entry};

#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub context: &'a Context,
    pub clients: &'a Clients<'a>,
}

/// A command that walks only some of the subjects. The routine run, `cutover` and `doctor` walk them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Setup,
    Cut,
    Revoke,
    /// `destroy`, before the archive is written: nothing of theirs may run meanwhile.
    Archive,
    /// `destroy`, once the archive has been checked.
    Destroy,
    /// The run inside a pod, for its one home.
    PodHome,
}

pub type Boxed<'a> = Box<dyn Subject<'a> + 'a>;

/// A line in the list of subjects.
pub struct Registration {
    /// Reads the subject, side by side with the others. `None` if the roster has it off.
    pub observe: for<'a> fn(Scope<'a>, Option<Occasion>) -> Option<Boxed<'a>>,
    pub topic: Topic,
    pub occasions: &'static [Occasion],
}

/// Who something that was granted under a `k8s_user` reaches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recipient {
    Address(String),
    /// Whoever has a ServiceAccount's token, or an entry that names nobody.
    Unnamed,
}

/// One member's home, while the subjects plan it.
pub struct Home<'v, 'a> {
    pub member: &'v Member<'a>,
    /// Absent if this run makes it.
    pub dir: Entry<&'v Dir>,
    pub person: &'v mut Person,
    pub steps: Steps<'a>,
    pub withholds_grants: bool,
}

impl Home<'_, '_> {
    /// What was found, or nothing after reporting why not.
    pub fn seen<T>(&mut self, topic: Topic, found: io::Result<T>) -> Option<T> {
        let member = self.member;
        found.map_err(|error| self.steps.fail(member.name(), topic, home::unreadable(&member.account, &error))).ok()
    }
}

#[allow(unused_variables, reason = "the names say what a subject is given")]
pub trait Subject<'a>: Send + Sync {
    /// Says what it knows of people before anything is planned: an address, or a reason to block someone.
    fn identify(&self, plan: &mut RunPlan<'a>) {}

    /// Who all that it holds under a `k8s_user` reaches.
    fn recipients(&self, key: &KubeUser) -> Result<Vec<Recipient>, Problem> {
        Ok(Vec::new())
    }

    /// Plans what is missing, for everyone.
    fn plan(&self, plan: &mut RunPlan<'a>) {}

    /// Plans what one home lacks. This comes after every [`Subject::plan`], for several homes at a time.
    fn plan_home(&self, home: &mut Home<'_, 'a>) {}

    /// Says what it has gathered from all the homes.
    fn conclude(&self, plan: &mut RunPlan<'a>) {}

    /// Plans the removal of all that `holder` has beyond `goal`.
    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        Ok(())
    }

    /// Asks afresh whether the goal was reached.
    fn confirm(&self, holder: &Holder, goal: Goal<'_>) -> Vec<Finding> {
        Vec::new()
    }

    /// Names the places in a home that a cutover clears for it.
    fn claim_home(&self, user: &User, wanted: &mut swap::Wanted) -> Result<(), Problem> {
        Ok(())
    }

    /// Notes all that [`Subject::excess`] may take in a cutover.
    fn snapshot(&self, holder: &Holder, snapshot: &mut Snapshot) -> Result<(), Problem> {
        Ok(())
    }

    /// Plans the way back to a snapshot.
    fn roll_back(&self, holder: &'a Holder, snapshot: &Snapshot, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        Ok(())
    }

    /// Compares what each user can really do with their tier.
    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {}
}

/// Turns a service's list of surprises into the verdict of a check.
pub fn verdict(surprises: Result<Vec<String>, Problem>, place: &str, remedy: String) -> Option<Problem> {
    match surprises {
        Ok(found) if found.is_empty() => None,
        Ok(found) => {
            Some(Problem::new(format!("against their tier, in {place}: {}", crate::model::listed(found)), remedy))
        }
        Err(problem) => Some(problem),
    }
}
