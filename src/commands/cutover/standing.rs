//! A user's groups and shared grants: read as they are, and brought to what a tier or a rollback record says.

use std::collections::BTreeSet;

use serde_json::Value;

use super::record::{Rollback, Was};
use crate::commands::procedure::Procedure;
use crate::engine::{Context, Remote};
use crate::home::swap::Made;
use crate::host::accounts;
use crate::ledger;
use crate::model::{Account, Change, Gid, Problem, Topic, UserName, listed};
use crate::roster::{Rbac, User};
use crate::services::kubernetes::bindings::{Binding, Principal};
use crate::services::vault::policies::{self, Policy};
use crate::services::vault::users;
use crate::services::{Clients, required};
use crate::sys::systemd;

pub struct Survey {
    pub now: Rollback,
    /// The same, as the tier would have it.
    pub tier: Rollback,
    /// Bindings beyond the tier that someone else made.
    pub foreign: Vec<Binding>,
}

/// Any service that cannot be read refuses the whole command: half a record could not put everything back.
pub fn survey(context: &Context, clients: &Clients<'_>, account: &Account, user: &User) -> Result<Survey, Problem> {
    let (roster, name, key) = (&context.roster, &account.name, &user.k8s_user);
    let remote = Remote::observe(roster, clients, &[&user.authentik_user]);
    let email = remote.email(user, &context.ledger.shared.saved_entries);
    let groups: BTreeSet<String> = context.database.listed_groups(name).iter().cloned().collect();
    let mut now = Rollback {
        began: ledger::now(),
        finished: false,
        uid: account.uid,
        k8s_user: key.clone(),
        groups,
        places: Vec::new(),
        made: Made::default(),
        entry: None,
        policy: None,
        bindings: None,
    };
    let (mut tier, mut foreign) = (now.clone(), Vec::new());
    let beyond = context.database.groups_beyond(name, &roster.groups_of(user.tier));
    tier.groups.retain(|group| !beyond.contains(&group.as_str()));

    if let Some(entries) = remote.entries.transpose()? {
        let entry = entries.get(key);
        (now.entry, tier.entry) = (
            Some(Was { was: entry.cloned() }),
            Some(Was { was: entry.map(|old| users::aligned(Some(old), user, user.email.as_ref())) }),
        );
    }
    if remote.directory.transpose()?.is_some() {
        let text = required(clients.vault())?.policy_text(&policies::name_for(key))?;
        (tier.policy, now.policy) =
            (Some(Was { was: text.as_ref().map(|_| Policy::for_user(roster, user).text()) }), Some(Was { was: text }));
    }
    if let (Some(observation), Some(section)) = (remote.rbac.transpose()?, &roster.kubernetes) {
        let principal = Principal::of(section.login, key, email.as_ref());
        let principal = principal.ok_or_else(|| {
            Problem::new(format!("no e-mail address is known for {name}"), "set `email` in their roster entry")
        })?;
        let wanted = Binding::wanted(user, &principal);
        let fits = |binding: &Binding| wanted.iter().any(|wanted| wanted.matches(binding));
        let held = observation.bindings.of(key, [&principal]).into_iter().cloned();
        let (ours, others): (Vec<Binding>, _) =
            held.partition(|binding| binding.is_ours() && section.rbac == Rbac::Manage);
        foreign = others.into_iter().filter(|binding| !fits(binding)).collect();
        (tier.bindings, now.bindings) =
            (Some(ours.iter().filter(|binding| fits(binding)).cloned().collect()), Some(ours));
    }
    Ok(Survey { now, tier, foreign })
}

/// Plans the way from one standing to another.
pub fn plan<'a>(
    context: &'a Context,
    clients: &'a Clients<'_>,
    name: &'a UserName,
    (from, to): (&'a Rollback, &'a Rollback),
    procedure: &mut Procedure<'a>,
) {
    for group in from.groups.symmetric_difference(&to.groups) {
        let joins = to.groups.contains(group);
        let change = if joins {
            Change::add(name, Topic::ACCOUNT, format!("join group {group}"))
        } else {
            Change::remove(name, Topic::ACCOUNT, format!("leave group {group}"))
        };
        procedure.add(change, move |_| accounts::set_member(name, group, joins));
    }
    let (key, field) = (&to.k8s_user, context.roster.vault.as_ref().and_then(|vault| vault.k8s_users.as_ref()));
    if let (Some(field), Some(old), Some(new)) = (field, &from.entry, &to.entry)
        && old != new
    {
        let shown = |entry: &Was<Value>| {
            entry
                .was
                .iter()
                .flat_map(|entry| {
                    ["role", "namespaces", "email"]
                        .map(|key| format!("{key}: {}\n", entry.get(key).unwrap_or(&Value::Null)))
                })
                .collect::<String>()
        };
        procedure.add(
            Change::update(name, Topic::VAULT, format!("set `{key}` in k8s_users")).with_diff(&shown(old), &shown(new)),
            move |_| {
                users::edit(required(clients.vault())?, field, |entries| match &new.was {
                    Some(entry) => drop(entries.insert(key.to_string(), entry.clone())),
                    None => drop(entries.shift_remove(&**key)),
                })
            },
        );
    }
    if let (Some(old), Some(new)) = (&from.policy, &to.policy)
        && old != new
    {
        let policy = policies::name_for(key);
        procedure.add(Change::update(name, Topic::VAULT, format!("set the policy {policy}")), move |ledger| {
            ledger.shared.policies.remove(name);
            required(clients.vault())?.set_policy(&policy, new.was.as_deref())
        });
    }
    if let (Some(old), Some(new)) = (&from.bindings, &to.bindings) {
        let lacking = |these: &'a [Binding], those: &'a [Binding]| {
            these.iter().filter(|binding| !those.iter().any(|other| other.matches(binding)))
        };
        for binding in lacking(old, new) {
            procedure.add(Change::remove(name, Topic::CLUSTER, format!("delete {binding}")), |_| {
                binding.delete(required(clients.cluster())?)
            });
        }
        for binding in lacking(new, old) {
            procedure.add(Change::add(name, Topic::CLUSTER, format!("apply {binding}")), |_| {
                binding.create(required(clients.cluster())?)
            });
        }
    }
}

/// A process keeps the groups that it started with. Plans a restart of the user's units if any holds more than `groups`.
pub fn plan_restart(context: &Context, account: &Account, groups: &BTreeSet<String>, procedure: &mut Procedure<'_>) {
    let name = &account.name;
    let allowed: Vec<Gid> =
        groups.iter().filter_map(|group| context.database.groups.get(group).copied()).chain([account.gid]).collect();
    let running = crate::host::accounts::presence(account)
        .processes()
        .map_err(|problem| procedure.warn(name, Topic::ACCOUNT, problem))
        .unwrap_or_default();
    let (units, mut restarts, mut loose) =
        (super::idle::own_units(&context.roster, account), BTreeSet::new(), Vec::new());
    for process in running.into_iter().filter(|process| process.groups.iter().any(|gid| !allowed.contains(gid))) {
        match units.iter().find(|unit| process.is_in(unit)).filter(|_| systemd::is_running()) {
            Some(unit) => drop(restarts.insert(unit.clone())),
            None => loose.push(process),
        }
    }
    for unit in restarts {
        let change = Change::update(name, Topic::SERVER, format!("restart {unit}, which holds the old groups"));
        procedure.add(change, move |_| systemd::systemctl(&["try-restart"], [unit.as_str()]).map(drop));
    }
    if !loose.is_empty() {
        procedure.warn(
            name,
            Topic::ACCOUNT,
            Problem::new(format!("these keep the old groups until they end: {}", listed(loose)), "have them log out"),
        );
    }
}

/// What is beyond the tier, and not for `cutover` to take.
pub fn leftovers(context: &Context, account: &Account, user: &User, foreign: &[Binding]) -> Vec<(Topic, Problem)> {
    let name = &account.name;
    let beyond = context.database.groups_beyond(name, &context.roster.groups_of(user.tier));
    let primary = context.database.group_name(account.gid).filter(|group| beyond.contains(group));
    let primary = primary.map(|group| {
        Problem::new(
            format!("their primary group, {group}, is beyond the tier"),
            format!("change it with `usermod --gid GROUP {name}`"),
        )
    });
    let bindings = (!foreign.is_empty()).then(|| {
        Problem::new(
            format!("these go beyond the tier, and are not ours: {}", listed(foreign)),
            "remove them with the tool that made them",
        )
    });
    [(Topic::ACCOUNT, primary), (Topic::CLUSTER, bindings)]
        .into_iter()
        .filter_map(|(subject, problem)| Some((subject, problem?)))
        .collect()
}
