//! Each person's entry in Vault's `k8s_users`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::engine::holder::{Excess, Goal, Holder, Snapshot};
use crate::engine::plan::{Obstacle, RunPlan};
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Recipient, Registration, Scope, Subject};
use crate::gated::Procedure;
use crate::ledger::Ledger;
use crate::model::{Change, KubeUser, Problem, Topic};
use crate::roster::{Grantee, KvField};
use crate::services::Clients;
use crate::services::required;
use crate::services::vault::users::{self, Entries};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::VAULT, occasions: &[Occasion::Revoke] };

const SNAPSHOT_KEY: &str = "entries";

/// Under each of a person's keys.
type Held = BTreeMap<KubeUser, Option<Value>>;

struct K8sUsers<'a> {
    clients: &'a Clients<'a>,
    /// `None` if the roster names no field, which also lifts a block that one had caused.
    field: Option<(&'a KvField, Result<Entries, Problem>)>,
}

fn observe(Scope { context, clients }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let read = |field| Some((field, clients.vault()?.and_then(|vault| users::observe(vault, field))));
    let field = context.roster.vault.as_ref().and_then(|section| section.k8s_users.as_ref()).and_then(read);
    Some(Box::new(K8sUsers { clients, field }))
}

impl<'a> Subject<'a> for K8sUsers<'a> {
    fn identify(&self, plan: &mut RunPlan<'a>) {
        let entries = self.field.as_ref().map(|(_, entries)| entries);
        plan.needs_addresses |= entries.is_some();
        if let Some(Err(problem)) = entries {
            plan.steps.fail_once(Topic::VAULT, problem);
            (plan.lacks_addresses, plan.withholds_grants) = (true, true);
        }
        let mut mismatches = Vec::new();
        for grantee in &mut plan.grantees {
            let Some(person) = plan.ledger.people.get_mut(grantee.name) else { continue };
            match entries {
                Some(Ok(entries)) => {
                    let key = &grantee.user.k8s_user;
                    let entry = entries.get(key).or_else(|| entries.earlier(key, person));
                    grantee.email = grantee.email.take().or_else(|| users::email_in(entry?));
                    person.mismatch = entries.mismatch(grantee.user);
                }
                // An outage of Vault must not lift a block, so the last verdict stands until there is a new one.
                Some(Err(_)) => {}
                None => person.mismatch = None,
            }
            mismatches.extend(person.mismatch.clone().map(|problem| (grantee.name, problem)));
        }
        for (name, problem) in mismatches {
            plan.block(name, Obstacle::Mismatch, Topic::VAULT, problem);
        }
    }

    fn recipients(&self, key: &KubeUser) -> Result<Vec<Recipient>, Problem> {
        let entry = self.entries()?.and_then(|entries| entries.get(key));
        let recipient =
            |entry| users::email_in(entry).map_or(Recipient::Unnamed, |email| Recipient::Address(email.to_string()));
        Ok(entry.map(recipient).into_iter().collect())
    }

    fn plan(&self, plan: &mut RunPlan<'a>) {
        let Some((field, Ok(entries))) = &self.field else { return };
        for Grantee { name, user, .. } in
            plan.grantees.iter().filter(|grantee| entries.get(&grantee.user.k8s_user).is_some())
        {
            if let Some(person) = plan.ledger.people.get_mut(*name) {
                person.saved_entries.remove(&*user.k8s_user);
            }
        }
        let (clients, field) = (self.clients, *field);
        plan.steps.add_batch(Phase::Services, users::plan(&plan.grantees, entries, &plan.ledger), move |run, steps| {
            let (steps, Ok(vault)) = (run.unblocked(steps), required(clients.vault())) else { return };
            let results = users::apply(vault, field, &steps.iter().map(|step| &step.action).collect::<Vec<_>>());
            for (step, result) in steps.iter().zip(results) {
                if !run.report.record(&step.change, result) {
                    run.blocked.extend(step.change.user.clone());
                }
            }
        });
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let mut wanted = self.held(holder)?.unwrap_or_default();
        for (key, entry) in &mut wanted {
            *entry = match goal {
                Goal::Tier(Grantee { user, .. }) if user.k8s_user == *key => {
                    entry.as_ref().map(|old| users::aligned(Some(old), user, user.email.as_ref()))
                }
                _ => None,
            };
        }
        self.bring_to(holder, wanted, &mut excess.procedure)
    }

    fn snapshot(&self, holder: &Holder, snapshot: &mut Snapshot) -> Result<(), Problem> {
        snapshot.set(SNAPSHOT_KEY, &self.held(holder)?);
        Ok(())
    }

    fn roll_back(&self, holder: &'a Holder, snapshot: &Snapshot, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        self.bring_to(holder, snapshot.get(SNAPSHOT_KEY)?.unwrap_or_default(), procedure)
    }
}

impl<'a> K8sUsers<'a> {
    fn entries(&self) -> Result<Option<&Entries>, Problem> {
        self.field.as_ref().map(|(_, entries)| entries.as_ref().map_err(Clone::clone)).transpose()
    }

    fn held(&self, holder: &Holder) -> Result<Option<Held>, Problem> {
        let held =
            |entries: &Entries| holder.k8s_users.iter().map(|key| (key.clone(), entries.get(key).cloned())).collect();
        Ok(self.entries()?.map(held))
    }

    /// A key that has become someone else's is left alone.
    fn bring_to(&self, holder: &'a Holder, wanted: Held, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let (Some((field, _)), Some(held)) = (&self.field, self.held(holder)?) else { return Ok(()) };
        let (name, clients, field) = (holder.name(), self.clients, *field);
        for (key, new) in wanted {
            let Some(old) = held.get(&key).filter(|old| **old != new).cloned() else { continue };
            let change = match &new {
                Some(_) => Change::update(name, Topic::VAULT, format!("set `{key}` in k8s_users"))
                    .with_diff(&shown(old.as_ref()), &shown(new.as_ref())),
                None => Change::remove(name, Topic::VAULT, format!("remove `{key}` from k8s_users, keeping a copy")),
            };
            procedure.add_removal(change, move |ledger, permit| {
                let keep = |ledger: &mut Ledger, entry: Option<Value>| {
                    let copy = entry.filter(|_| new.is_none()).map(|entry| (key.to_string(), entry));
                    ledger.person_mut(name).saved_entries.extend(copy);
                };
                keep(ledger, old);
                ledger.save()?;
                let latest = users::replace(required(clients.vault())?, field, &key, new.as_ref(), permit)?;
                keep(ledger, latest);
                Ok(())
            });
        }
        Ok(())
    }
}

/// The other keys of an entry are someone else's, and could hold anything.
fn shown(entry: Option<&Value>) -> String {
    let line = |entry: &Value, key| format!("{key}: {}\n", entry.get(key).unwrap_or(&Value::Null));
    entry.into_iter().flat_map(|entry| ["role", "namespaces", "email"].map(|key| line(entry, key))).collect()
}
