//! What a user's login can really do, asked of Vault with a one-minute token that has the same policies.

use std::collections::BTreeSet;

use serde_json::json;

use super::Vault;
use super::policies::Directory;
use crate::model::{Email, Problem, Secret, Tier};
use crate::roster::{Roster, User};
use crate::services::transport::{text_at, texts_at};

#[derive(Debug)]
struct Question {
    path: String,
    capability: &'static str,
    allowed: bool,
}

/// The policies that a login gets from its entity and that entity's groups.
pub fn policies_of(vault: &Vault, directory: &Directory, email: &Email) -> Result<BTreeSet<String>, Problem> {
    let Some(id) = directory.entity_of(email) else { return Ok(BTreeSet::new()) };
    let entity = vault.entity(id)?;
    let mut policies: BTreeSet<String> = texts_at(&entity, "/data/policies").into_iter().collect();
    for group in texts_at(&entity, "/data/group_ids") {
        policies.extend(texts_at(
            &vault.call("GET", &format!("identity/group/id/{group}"), None)?.unwrap_or_default(),
            "/data/policies",
        ));
    }
    Ok(policies)
}

fn questions(roster: &Roster, user: &User) -> Vec<Question> {
    let is_admin = user.tier == Tier::Admin;
    let own = roster.vault_paths(user);
    let is_own = |mount: &str, path: &str| {
        own.iter().any(|(at, root)| at == mount && format!("{path}/").starts_with(&format!("{root}/")))
    };
    let mut places: BTreeSet<(String, String)> =
        roster.users.values().flat_map(|other| roster.vault_paths(other)).take(100).collect();
    places.extend(
        own.iter().cloned().chain(roster.guarded_vault_paths()).chain([("secret".into(), "any-other-path".into())]),
    );
    let mut questions = vec![Question { path: "sys/policies/acl/any".into(), capability: "update", allowed: is_admin }];
    for (mount, path) in places {
        let reads = is_admin || is_own(&mount, &path);
        let path = format!("{mount}/data/{path}");
        questions.push(Question { path: path.clone(), capability: "read", allowed: reads });
        questions.push(Question { path, capability: "update", allowed: reads && user.tier != Tier::PowerUser });
    }
    questions
}

/// Where a user's access differs from their tier, as words such as "can read secret/data/x".
pub fn surprises(
    vault: &Vault,
    directory: &Directory,
    roster: &Roster,
    user: &User,
    email: &Email,
) -> Result<Vec<String>, Problem> {
    let mut policies = policies_of(vault, directory, email)?;
    policies.insert("default".into());
    let order = json!({"policies": policies, "ttl": "60s", "display_name": "provision-users-doctor"});
    let token = Secret::new(text_at(
        &vault.call("POST", "auth/token/create", Some(&order))?.unwrap_or_default(),
        "/auth/client_token",
    ));
    let questions = questions(roster, user);
    let paths: BTreeSet<&String> = questions.iter().map(|question| &question.path).collect();
    let answers = vault
        .call_as(Some(&token), "POST", "sys/capabilities-self", Some(&json!({"paths": paths})))?
        .unwrap_or_default();
    vault.call_as(Some(&token), "POST", "auth/token/revoke-self", None)?;
    if paths.iter().any(|path| answers.get("data").and_then(|data| data.get(path)).is_none()) {
        return Err(vault.connection().garbled());
    }
    let surprise = |Question { path, capability, allowed }: &Question| {
        let held =
            answers.get("data").and_then(|data| data.get(path)).map(|held| texts_at(held, "")).unwrap_or_default();
        let can = held.iter().any(|held| held == capability || held == "root");
        (can != *allowed).then(|| format!("{} {capability} {path}", if can { "can" } else { "cannot" }))
    };
    Ok(questions.iter().filter_map(surprise).collect())
}
