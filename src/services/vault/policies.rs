//! Each user's policy, and the identity that ties it to their OIDC login.
//!
//! Vault lists policies only by name. One is read when the ledger has not seen it in its wanted form.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vaultrs::api::sys::requests::{
    CreatePolicyRequest, DeletePolicyRequest, ListAuthsRequest, ListPoliciesRequest, ReadPolicyRequest,
};

use super::Vault;
use crate::gated::Permit;
use crate::ledger::Ledger;
use crate::model::{Change, Digest, Email, KubeUser, Plan, Problem, Tier, Topic, UserName, listed};
use crate::roster::{Grantee, Roster, User};
use crate::services::transport::{items_at, text_at, texts_at};

/// The name of a user's policy, and of their entity if we make it.
pub fn name_for(user: &KubeUser) -> String {
    format!("workstation-{user}")
}

/// A policy in Vault's JSON form, in which no name can be mistaken for syntax.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    path: BTreeMap<String, Rule>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    capabilities: BTreeSet<String>,
}

impl Policy {
    pub fn for_user(roster: &Roster, user: &User) -> Self {
        let mut policy = Self::default();
        // Vault refuses a policy without any rule. This one repeats what `default` allows.
        policy.allow("auth/token/lookup-self".into(), "read");
        if user.tier == Tier::Admin {
            policy.allow("*".into(), "create read update patch delete list sudo");
        }
        let (data, metadata) = if user.tier == Tier::NamespaceOwner {
            ("create read update patch delete", "read list delete")
        } else {
            ("read", "read list")
        };
        for (mount, path) in roster.vault_paths(user) {
            for below in ["", "/*"] {
                policy.allow(format!("{mount}/data/{path}{below}"), data);
                policy.allow(format!("{mount}/metadata/{path}{below}"), metadata);
            }
        }
        policy
    }

    fn allow(&mut self, path: String, capabilities: &str) {
        self.path.entry(path).or_default().capabilities.extend(capabilities.split(' ').map(str::to_owned));
    }

    fn beyond(&self, other: &Self) -> Vec<&String> {
        let covered = |path: &String, rule: &Rule| {
            other.path.get(path).is_some_and(|theirs| rule.capabilities.is_subset(&theirs.capabilities))
        };
        self.path.iter().filter(|(path, rule)| !covered(path, rule)).map(|(path, _)| path).collect()
    }

    fn union(mut self, other: &Self) -> Self {
        for (path, rule) in &other.path {
            self.path.entry(path.clone()).or_default().capabilities.extend(rule.capabilities.iter().cloned());
        }
        self
    }

    pub fn text(&self) -> String {
        format!("{:#}\n", json!(self))
    }
}

/// What three list calls show.
#[derive(Debug)]
pub struct Directory {
    accessor: String,
    pub policies: BTreeSet<String>,
    /// Entity IDs by OIDC subject, in lower case as Vault compares them.
    by_email: HashMap<String, String>,
    by_name: HashMap<String, String>,
}

impl Directory {
    pub fn read(vault: &Vault, oidc_mount: &str) -> Result<Self, Problem> {
        let methods = vault.send(&ListAuthsRequest {})?.unwrap_or_default();
        let accessor = methods
            .get("data")
            .and_then(|data| data.get(format!("{oidc_mount}/")))
            .map(|method| text_at(method, "/accessor").to_owned());
        let accessor = accessor.ok_or_else(|| {
            Problem::new(
                format!("Vault has no login at auth/{oidc_mount}"),
                "enable OIDC there, or set `vault.oidc_mount`",
            )
        })?;
        let policies =
            texts_at(&vault.send(&ListPoliciesRequest {})?.unwrap_or_default(), "/data/policies").into_iter().collect();
        let mut directory = Self { accessor, policies, by_email: HashMap::new(), by_name: HashMap::new() };
        let entities = vault.call("GET", "identity/entity/id?list=true", None)?.unwrap_or_default();
        for (id, entity) in entities.pointer("/data/key_info").and_then(Value::as_object).into_iter().flatten() {
            directory.by_name.insert(text_at(entity, "/name").to_owned(), id.clone());
            let aliases = items_at(entity, "/aliases")
                .iter()
                .filter(|alias| text_at(alias, "/mount_accessor") == directory.accessor);
            directory.by_email.extend(aliases.map(|alias| (text_at(alias, "/name").to_lowercase(), id.clone())));
        }
        Ok(directory)
    }

    pub fn entity_of(&self, email: &Email) -> Option<&String> {
        self.by_email.get(&email.to_lowercase())
    }

    pub fn address_of(&self, entity: &str) -> Option<&str> {
        self.by_email.iter().find(|(_, id)| *id == entity).map(|(address, _)| address.as_str())
    }

    /// The entity that we made for a user, if we did.
    pub fn entity_made_for(&self, user: &KubeUser) -> Option<&String> {
        self.by_name.get(&name_for(user))
    }
}

impl Vault {
    pub fn policy_text(&self, name: &str) -> Result<Option<String>, Problem> {
        Ok(self
            .send(&ReadPolicyRequest { name: name.to_owned() })?
            .map(|policy| text_at(&policy, "/data/rules").to_owned()))
    }

    fn write_policy(&self, name: &str, text: &str) -> Result<(), Problem> {
        self.send(&CreatePolicyRequest { name: name.to_owned(), policy: text.to_owned() }).map(drop)
    }

    /// `None` deletes the policy, which takes it from tokens already issued too.
    pub fn replace_policy(&self, name: &str, text: Option<&str>, _: &Permit) -> Result<(), Problem> {
        match text {
            Some(text) => self.write_policy(name, text),
            None => self.send(&DeletePolicyRequest { name: name.to_owned() }).map(drop),
        }
    }

    pub fn entity(&self, id: &str) -> Result<Value, Problem> {
        // Taken for empty, its list of policies would be written back without the others.
        let unseen =
            || Problem::new(format!("Vault does not show the identity {id}"), "a standby may be behind; run again");
        self.call("GET", &format!("identity/entity/id/{id}"), None)?.ok_or_else(unseen)
    }

    pub fn entity_policies(&self, id: &str) -> Result<Vec<String>, Problem> {
        Ok(texts_at(&self.entity(id)?, "/data/policies"))
    }

    pub fn attach(&self, id: &str, policy: &str) -> Result<(), Problem> {
        let mut policies = self.entity_policies(id)?;
        policies.retain(|other| other != policy);
        policies.push(policy.to_owned());
        self.set_entity_policies(id, &policies)
    }

    pub fn detach(&self, id: &str, policy: &str, _: &Permit) -> Result<(), Problem> {
        let mut policies = self.entity_policies(id)?;
        policies.retain(|other| other != policy);
        self.set_entity_policies(id, &policies)
    }

    fn set_entity_policies(&self, id: &str, policies: &[String]) -> Result<(), Problem> {
        self.call("POST", &format!("identity/entity/id/{id}"), Some(&json!({"policies": policies}))).map(drop)
    }

    pub fn rename_entity(&self, id: &str, name: &str) -> Result<(), Problem> {
        self.call("POST", &format!("identity/entity/id/{id}"), Some(&json!({"name": name}))).map(drop)
    }

    pub fn delete_entity(&self, id: &str, _: &Permit) -> Result<(), Problem> {
        self.call("DELETE", &format!("identity/entity/id/{id}"), None).map(drop)
    }
}

/// One user whose policy or identity has to be looked at.
#[derive(Debug)]
pub struct Case<'a> {
    person: &'a Grantee<'a>,
    email: &'a Email,
    wanted: Policy,
    seal: Digest,
    /// The policy's text, and whether their entity holds it.
    found: Result<(Option<String>, bool), Problem>,
}

pub fn observe<'a>(
    vault: &Vault,
    directory: &Directory,
    roster: &Roster,
    people: &'a [Grantee<'a>],
    ledger: &Ledger,
) -> Vec<Case<'a>> {
    let case = |person: &'a Grantee<'a>| {
        let (email, name, wanted) =
            (person.email.as_ref()?, name_for(&person.user.k8s_user), Policy::for_user(roster, person.user));
        let (entity, exists) = (directory.entity_of(email), directory.policies.contains(&name));
        let seal = Digest::of(format!("{name} {email} {} {}", directory.accessor, wanted.text()));
        if exists
            && entity.is_some()
            && ledger.people.get(person.name).and_then(|known| known.policy.as_ref()) == Some(&seal)
        {
            return None;
        }
        let found = || {
            let attached = entity
                .map(|id| vault.entity(id))
                .transpose()?
                .is_some_and(|entity| texts_at(&entity, "/data/policies").contains(&name));
            Ok((if exists { vault.policy_text(&name)? } else { None }, attached))
        };
        Some(Case { person, email, wanted, seal, found: found() })
    };
    people.iter().filter_map(case).collect()
}

#[derive(Debug)]
pub struct Grant {
    name: String,
    text: Option<String>,
    tie: Tie,
    seal: Option<(UserName, Digest)>,
}

#[derive(Debug)]
enum Tie {
    Held,
    Attach { entity: String },
    Introduce { email: Email, accessor: String },
}

/// A policy only grows here. What it holds beyond the tier is for `cutover` to take.
pub fn plan(cases: Vec<Case<'_>>, directory: &Directory, ledger: &mut Ledger) -> Plan<Grant> {
    let mut plan = Plan::default();
    for Case { person, email, wanted, seal, found } in cases {
        let (user, name) = (person.name, name_for(&person.user.k8s_user));
        ledger.person_mut(user).policy = None;
        let made =
            directory.entity_made_for(&person.user.k8s_user).filter(|made| directory.entity_of(email) != Some(made));
        if let Some(old) = made.and_then(|made| directory.address_of(made)) {
            let cause = format!("the Vault identity {name} belongs to {old}, not to {email}");
            let remedy = if ledger.person_mut(user).has_had_address(old) {
                format!("run `provision-users cutover {user} --confirm {user}`, which moves it to the new address")
            } else {
                format!("run `vault delete identity/entity/name/{name}`, and the next run ties the new address")
            };
            plan.fail(user, Topic::VAULT, Problem::new(cause, remedy));
            continue;
        }
        let foreign = |_| {
            Problem::new(
                format!("someone else wrote the Vault policy {name}, so it is left alone"),
                "delete it, and the next run writes it",
            )
        };
        let found = found.and_then(|(text, attached)| {
            Ok((text.map(|text| serde_json::from_str::<Policy>(&text).map_err(foreign)).transpose()?, attached))
        });
        let (old, attached) = match found {
            Ok(found) => found,
            Err(problem) => {
                plan.fail(user, Topic::VAULT, problem);
                continue;
            }
        };
        let new = old.clone().unwrap_or_default().union(&wanted);
        let seal = (new == wanted).then(|| (user.clone(), seal));
        if seal.is_none() {
            let cause = format!("the Vault policy {name} reaches beyond the tier: {}", listed(new.beyond(&wanted)));
            plan.warn(
                user,
                Topic::VAULT,
                Problem::new(cause, format!("it stays; `provision-users cutover {user}` takes it away")),
            );
        }
        let tie = match directory.entity_of(email) {
            Some(_) if attached => Tie::Held,
            Some(entity) => Tie::Attach { entity: entity.clone() },
            None => Tie::Introduce { email: email.clone(), accessor: directory.accessor.clone() },
        };
        let text = (old.as_ref() != Some(&new)).then(|| new.text());
        if text.is_some() || !attached {
            plan.step(
                Change::add(user, Topic::VAULT, format!("give the policy {name} to {email}")),
                Grant { name, text, tie, seal },
            );
        } else {
            ledger.person_mut(user).policy = seal.map(|(_, seal)| seal);
        }
    }
    plan
}

pub fn apply(vault: &Vault, grant: &Grant, ledger: &mut Ledger) -> Result<(), Problem> {
    write(vault, grant)?;
    if let Some((user, seal)) = &grant.seal {
        ledger.person_mut(user).policy = Some(seal.clone());
    }
    Ok(())
}

fn write(vault: &Vault, Grant { name, text, tie, .. }: &Grant) -> Result<(), Problem> {
    if let Some(text) = text {
        vault.write_policy(name, text)?;
    }
    match tie {
        Tie::Held => Ok(()),
        Tie::Attach { entity } => vault.attach(entity, name),
        Tie::Introduce { email, accessor } => {
            let path = format!("identity/entity/name/{name}");
            let made = vault.call("POST", &path, Some(&json!({})))?.unwrap_or_default();
            // Only a new one comes back with its ID, and a standby may not show it yet.
            let new = made.pointer("/data/id").and_then(Value::as_str);
            let found = if new.is_none() { vault.call("GET", &path, None)?.unwrap_or_default() } else { Value::Null };
            let id = new.unwrap_or(text_at(&found, "/data/id"));
            match new {
                Some(_) => vault.set_entity_policies(id, std::slice::from_ref(name))?,
                None => vault.attach(id, name)?,
            }
            let alias = json!({"name": email, "canonical_id": id, "mount_accessor": accessor});
            vault.call("POST", "identity/entity-alias", Some(&alias)).map(drop)
        }
    }
}
