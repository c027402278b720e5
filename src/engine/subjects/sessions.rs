//! What runs as a person: sessions, processes, jobs and other units. The routine run leaves all of it alone.

use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::home::worker;
use crate::host::presence::Survey;
use crate::model::{Change, Finding, Problem, Topic, UserName, listed};

pub const SUBJECT: Registration =
    Registration { observe, topic: Topic::ACCOUNT, occasions: &[Occasion::Cut, Occasion::Archive] };

struct Sessions;

fn observe(_: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Sessions))
}

fn spared(name: &UserName, survey: &Result<Survey, Problem>) -> Option<Finding> {
    let spared = &survey.as_ref().ok().filter(|survey| !survey.spared.is_empty())?.spared;
    let cause = format!("these only share a number with them, and are left running: {}", listed(spared));
    Some(Finding::warning(Some(name), Topic::ACCOUNT, Problem::new(cause, "end by hand any that is theirs after all")))
}

impl<'a> Subject<'a> for Sessions {
    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let (name, presence) = (holder.name(), holder.presence());
        let mut summary = "end their sessions, jobs and processes".to_owned();
        match goal {
            Goal::Tier(_) | Goal::Revoked { .. } => return Ok(()),
            Goal::Cut { is_urgent: true } => {}
            Goal::Cut { is_urgent: false } | Goal::Destroyed => {
                let survey = presence.survey();
                excess.procedure.findings.extend(spared(name, &survey));
                // A process that forks fast enough can slip past a survey, so a first cut does not go by it.
                let was_cut = holder.record.offboarding.as_ref().is_some_and(|progress| progress.cut.is_some());
                match survey {
                    Ok(survey) if survey.is_empty() && was_cut => return Ok(()),
                    Ok(survey) => summary = survey.summary(),
                    Err(_) => {}
                }
            }
        }
        let change = Change::remove(name, Topic::ACCOUNT, summary);
        excess
            .procedure
            .add_removal(change, move |_, permit| presence.end(|| worker::kill_all(&presence.account), permit));
        Ok(())
    }

    fn confirm(&self, holder: &Holder, goal: Goal<'_>) -> Vec<Finding> {
        match goal {
            Goal::Cut { is_urgent: true } => spared(holder.name(), &holder.presence().survey()).into_iter().collect(),
            _ => Vec::new(),
        }
    }
}
