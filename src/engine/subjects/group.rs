//! Membership of the Authentik group, and the sessions there.

use std::collections::BTreeSet;

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::gated::Procedure;
use crate::model::{Change, Finding, Problem, Step, Topic, UserName};
use crate::report::checks::Checks;
use crate::roster::{Grantee, Member};
use crate::services::authentik::{Authentik, group, sessions};

pub const SUBJECT: Registration =
    Registration { observe, topic: Topic::GROUP, occasions: &[Occasion::Cut, Occasion::Revoke] };

struct Group<'a> {
    context: &'a Context,
    authentik: Result<&'a Authentik, Problem>,
    /// Of the whole roster. For a leaver, only their own logins are asked about.
    observation: Option<Result<group::Observation, Problem>>,
}

fn observe(Scope { context, clients }: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    let (authentik, logins) = (clients.authentik()?, context.wanted().map(|(_, user)| &user.authentik_user));
    let observation =
        occasion.is_none().then(|| authentik.clone().and_then(|authentik| group::observe(authentik, logins)));
    Some(Box::new(Group { context, authentik, observation }))
}

impl<'a> Subject<'a> for Group<'a> {
    fn identify(&self, plan: &mut RunPlan<'a>) {
        match &self.observation {
            // The address in `k8s_users` comes first, and one that cannot be read is not a missing one.
            Some(Ok(_)) if plan.lacks_addresses => {}
            Some(Ok(observation)) => {
                for grantee in plan.grantees.iter_mut().filter(|grantee| grantee.email.is_none()) {
                    grantee.email = observation.email(&grantee.user.authentik_user);
                }
            }
            Some(Err(problem)) => {
                plan.steps.fail_once(Topic::GROUP, problem);
                plan.lacks_addresses = true;
            }
            None => {}
        }
    }

    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (Ok(authentik), Some(Ok(observation))) = (self.authentik.clone(), &self.observation) else { return };
        let members: BTreeSet<&UserName> = plan.members.iter().map(Member::name).collect();
        let is_routed =
            |name: &UserName| plan.ledger.routes.is_some() && members.contains(name) || plan.pods.contains_key(name);
        let steps = group::plan(&self.context.roster, &plan.grantees, is_routed, observation);
        plan.steps.add_batch(Phase::Services, steps, move |run, steps| {
            // Nobody joins the group before their route is on disk.
            let published = run.ledger.routes.iter().flat_map(|routes| routes.published.routes());
            let with_pod = run.ledger.people.iter().filter(|(_, person)| person.pod.is_some()).map(|(name, _)| &**name);
            let routed: BTreeSet<String> =
                published.map(|(_, account)| account).chain(with_pod).map(str::to_owned).collect();
            let mut made = None;
            for Step { change, action } in steps {
                if change.user.as_deref().is_none_or(|user| routed.contains(user)) {
                    run.attempt(change, |_| group::apply(authentik, action, &mut made));
                }
            }
        });
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        match goal {
            Goal::Tier(Grantee { user, .. }) => {
                let former = holder.logins.iter().filter(|login| !login.overlaps(&user.authentik_user));
                self.remove_members(holder, &former.collect::<Vec<_>>(), &mut excess.procedure)
            }
            Goal::Cut { .. } if holder.logins.is_empty() => {
                excess
                    .remains
                    .push("their Authentik membership: the roster still wants that login, or it is not known".into());
                Ok(())
            }
            Goal::Cut { .. } => {
                self.remove_members(holder, &holder.logins.iter().collect::<Vec<_>>(), &mut excess.procedure)
            }
            Goal::Revoked { end_sessions: true } => self.end_sessions(holder, excess),
            Goal::Revoked { end_sessions: false } => {
                excess.remains.push(
                    "their Authentik sessions and refresh tokens, which --end-sessions ends in every application"
                        .into(),
                );
                Ok(())
            }
            Goal::Destroyed => Ok(()),
        }
    }

    fn check(&self, _: &RunPlan<'a>, checks: &mut Checks) {
        if let (Ok(authentik), Some(section)) = (&self.authentik, &self.context.roster.authentik) {
            let found = authentik.check_gate(&section.application);
            if let Ok(Some(problem)) = &found {
                checks.findings.push(Finding::warning(None, Topic::GROUP, problem.clone()));
            }
            checks.record(None, Topic::GROUP, "gate-closed", found.err());
        }
    }
}

impl<'a> Group<'a> {
    fn remove_members(
        &self,
        holder: &Holder,
        logins: &[&crate::model::Login],
        procedure: &mut Procedure<'a>,
    ) -> Result<(), Problem> {
        if logins.is_empty() {
            return Ok(());
        }
        let authentik = self.authentik.clone()?;
        let members = group::observe(authentik, std::iter::empty())?;
        for login in logins {
            let Some((account, group)) = members.account(login)?.cloned().zip(members.group.clone()) else { continue };
            let change = Change::remove(
                holder.name(),
                Topic::GROUP,
                format!("remove {} from the Authentik group", account.username),
            );
            procedure.add_removal(change, move |_, permit| authentik.remove_member(&group, account.pk, permit));
        }
        Ok(())
    }

    fn end_sessions(&self, holder: &Holder, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let (authentik, procedure, mut sessions) = (self.authentik.clone()?, &mut excess.procedure, Vec::new());
        let observation = group::observe(authentik, holder.logins.iter())?;
        for login in &holder.logins {
            let Some(account) = observation.account(login)? else {
                excess.remains.push(format!("any Authentik session of theirs: the token sees no user `{login}`"));
                continue;
            };
            for kind in &sessions::KINDS {
                if let Some(paths) = authentik.held(kind, account)? {
                    sessions.extend(paths);
                    continue;
                }
                let cause = format!("Authentik shows the token nobody's {}, so theirs may remain", kind.name);
                procedure.warn(holder.name(), Topic::GROUP, Problem::new(cause, kind.remedy));
                excess.remains.push(format!("any Authentik {} of {}", kind.name, account.username));
            }
        }
        if !sessions.is_empty() {
            let summary =
                format!("end the Authentik sessions and refresh tokens that it shows, {} in all", sessions.len());
            procedure.add_removal(Change::remove(holder.name(), Topic::GROUP, summary), move |_, permit| {
                sessions.iter().try_for_each(|session| authentik.end(session, permit))
            });
        }
        Ok(())
    }
}
