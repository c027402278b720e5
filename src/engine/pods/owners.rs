//! Whose each volume is, and which host manages it. The volumes say both, so a lost ledger learns from them.

use crate::engine::context::Context;
use crate::engine::plan::{Obstacle, PodMember, RunPlan};
use crate::ledger::{Offboarding, Origin, Person, Record};
use crate::model::{Mark, Problem, Runtime, Topic, UserName};
use crate::pod::order::Handed;
use crate::roster::{Placement, User};
use crate::services::kubernetes::pods::{Observation, Volume, object_name};

fn is_theirs(volume: &Volume, name: &UserName, user: &User, person: Option<&Person>) -> bool {
    volume.account == *name && volume.owner.is(user.claim()) || person.is_some_and(|person| volume.is_of(name, person))
}

/// Fills in `plan.pods`.
pub fn identify<'a>(context: &'a Context, seen: &Observation, plan: &mut RunPlan<'a>) {
    let host = &context.host.name;
    for volume in
        seen.volumes().filter(|volume| !volume.is_ending && (volume.host == *host || volume.cuts.contains(host)))
    {
        recall(context, volume, seen, plan);
    }
    plan.ending_volumes = seen.volumes().filter(|it| it.is_ending).map(|volume| volume.account.clone()).collect();
    for (name, _) in context.leavers().filter(|(_, record)| record.runtime() == Runtime::Pod) {
        if let Some(volume) = seen.volume(name).ok().flatten().filter(|volume| volume.is_ending) {
            plan.steps.warn(name, Topic::POD, volume.ending());
        }
    }
    for (name, user) in context.pod_users() {
        let person = plan.ledger.people.get(name);
        let record = person.and_then(|person| person.pod.as_deref());
        let member = match seen.volume(name) {
            _ if plan.blocks.get(name).is_some_and(|block| block.obstacle >= Obstacle::AnotherPerson) => continue,
            // The accounts subject says why.
            _ if record.is_none() && user.placement(&context.host) != Placement::Here => continue,
            Ok(Some(volume)) if !is_theirs(volume, name, user, person) => {
                plan.block(name, Obstacle::AnotherPerson, Topic::POD, volume.passing());
                continue;
            }
            Ok(Some(volume)) if volume.is_ending => Err(volume.ending()),
            Ok(Some(volume)) => Ok((volume.mark.clone(), volume.host == *host)),
            Ok(None) if record.is_none_or(|record| record.origin == Origin::Unfinished) => {
                // A rehearsal makes no volume, and its second pass must still find the same route.
                if context.rehearsal { Ok(Mark(String::new())) } else { Mark::new() }.map(|mark| (mark, true))
            }
            Ok(None)
                if user.runtime == Runtime::Host && record.is_some_and(|record| record.origin == Origin::Adopted) =>
            {
                plan.ledger.person_mut(name).close_pod();
                let problem = Problem::new(
                    "another host has moved them out of their pod",
                    "the next run gives them an account here",
                );
                plan.steps.warn(name, Topic::POD, problem);
                continue;
            }
            Ok(None) => Err(Problem::new(
                format!("their volume {} is gone, and no empty one is made in its place", object_name(name)),
                format!(
                    "correct `pods.namespace`, or make a new one with `provision-users cutover {name} --confirm {name}`; \
                     it is empty, unless you first keep their disk for it, as \"Storage\" in docs/pods.md shows"
                ),
            )),
            Err(problem) => Err(problem),
        };
        match member {
            Ok((mark, is_managed)) => {
                plan.pods
                    .insert(name, PodMember { mark, is_managed, handed: Handed::default(), lacks_credentials: false });
            }
            Err(problem) => plan.steps.fail(name, Topic::POD, problem),
        }
    }
}

/// Enters a volume that this host manages or has cut, if the ledger lacks that.
fn recall<'a>(context: &'a Context, volume: &Volume, seen: &Observation, plan: &mut RunPlan<'a>) {
    let (name, is_cut) = (&volume.account, volume.cuts.contains(&context.host.name));
    let person = plan.ledger.people.get(name);
    let is_another = person.is_some_and(|person| person.identity().is_some() && !volume.is_of(name, person));
    let is_on_host = person.is_some_and(|person| person.account().is_some() || person.moving().is_some());
    if is_another || is_on_host || context.database.ordinary_user(name).is_some() {
        return;
    }
    let entry = context.roster.users.get_key_value(name).filter(|(_, user)| user.is_on(&context.host));
    let own_entry = entry.filter(|(_, user)| is_theirs(volume, name, user, person));
    // Someone whom only other hosts serve, and whom this one has let go.
    let is_elsewhere = entry.is_none() && context.roster.users.contains_key(name);
    if is_elsewhere && person.is_some_and(|person| person.pod.is_none()) {
        return;
    }
    let person = plan.ledger.person_mut(name);
    if person.identity().is_none() {
        person.set_identity(volume.owner.clone());
    }
    let was_unknown = person.pod.is_none();
    let record = person.pod.get_or_insert_with(|| Box::new(Record::of_pod(name)));
    if record.origin == Origin::Unfinished {
        record.origin = Origin::Created;
    }
    let is_cut_forgotten = is_cut && record.offboarding.is_none();
    if is_cut_forgotten {
        let cut = seen.of(name).is_ok_and(|found| found.is_halted_by(&context.host.name)).then_some(context.now);
        record.offboarding = Some(Offboarding { hold: own_entry.is_some(), cut, ..Offboarding::default() });
    }
    match (entry, own_entry) {
        (Some((name, _)), None) => {
            plan.grantees.retain(|grantee| grantee.name != name);
            plan.block(name, Obstacle::AnotherPerson, Topic::POD, volume.passing());
        }
        (_, Some((name, _))) if is_cut_forgotten => {
            let cause = "their pod bears a cut that the ledger had forgotten, so they are held";
            let problem = Problem::new(cause, format!("`provision-users offboard {name} --release` ends that"));
            plan.block(name, Obstacle::Recalled, Topic::POD, problem);
        }
        (_, Some((name, user))) if was_unknown && user.runtime == Runtime::Host => {
            let cause = "they have a pod that the ledger had forgotten, so no account is made";
            plan.block(name, Obstacle::Recalled, Topic::POD, Problem::new(cause, "run again"));
        }
        _ => {}
    }
}
