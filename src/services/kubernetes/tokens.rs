//! ServiceAccount tokens, for a cluster without working OIDC. They expire, and deleting the account ends them all.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Cluster;
use crate::gated::Permit;
use crate::model::{Digest, KubeUser, Problem, Secret};
use crate::roster::ACCOUNTS_NAMESPACE;
use crate::services::transport::text_at;

const LIFETIME_SECONDS: u32 = 7 * 24 * 3600;

pub(super) fn accounts_path() -> String {
    format!("/api/v1/namespaces/{ACCOUNTS_NAMESPACE}/serviceaccounts")
}

/// `_` and `.` cannot stand everywhere in an account's name. The digest keeps `a_b` apart from `a-b`.
pub fn account_name(user: &KubeUser) -> String {
    let plain = user.replace(['_', '.'], "-");
    if plain == **user { format!("user-{plain}") } else { format!("user.{plain}-{}", Digest::of(&**user).short()) }
}

/// What the API server calls an account.
pub fn user_name(account: &str) -> String {
    format!("system:serviceaccount:{ACCOUNTS_NAMESPACE}:{account}")
}

#[derive(Debug, PartialEq, Eq)]
pub enum TokenState {
    Fresh,
    /// Past half its life, or issued to an account that has since been made anew.
    Due,
    Foreign,
}

fn claims_of(token: &[u8]) -> Value {
    let payload = token.split(|byte| *byte == b'.').nth(1).and_then(|payload| URL_SAFE_NO_PAD.decode(payload).ok());
    payload.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default()
}

pub fn state(token: &[u8], account: &str, uid: Option<&String>, now: Timestamp) -> TokenState {
    let claims = claims_of(token);
    if text_at(&claims, "/sub") != user_name(account) {
        TokenState::Foreign
    } else if uid.is_some_and(|uid| uid == text_at(&claims, "/kubernetes.io/serviceaccount/uid")) && now < due(token) {
        TokenState::Fresh
    } else {
        TokenState::Due
    }
}

pub fn is_ours(token: &[u8]) -> bool {
    text_at(&claims_of(token), "/sub").starts_with(&user_name("user"))
}

/// When a token is past half its life. One that cannot be read is due.
pub fn due(token: &[u8]) -> Timestamp {
    let claims = claims_of(token);
    let time = |claim| claims.get(claim).and_then(Value::as_i64).unwrap_or_default();
    Timestamp::from_second(time("iat").midpoint(time("exp"))).unwrap_or_default()
}

pub fn mint(cluster: &Cluster, account: &str) -> Result<Secret, Problem> {
    mint_at(cluster, &format!("{}/{account}", accounts_path()))
}

/// `path` is that of a ServiceAccount.
pub(super) fn mint_at(cluster: &Cluster, path: &str) -> Result<Secret, Problem> {
    let reply = cluster.post(&format!("{path}/token"), &json!({"spec": {"expirationSeconds": LIFETIME_SECONDS}}))?;
    Some(text_at(&reply, "/status/token"))
        .filter(|token| !token.is_empty())
        .map(Secret::new)
        .ok_or_else(|| cluster.connection.garbled())
}

pub fn delete_account(cluster: &Cluster, account: &str, _: &Permit) -> Result<(), Problem> {
    cluster.delete(&format!("{}/{account}", accounts_path()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_renewed_at_half_its_life_or_when_its_account_is_new() {
        let sub = "system:serviceaccount:workstation-users:user-a";
        let claims = json!({"sub": sub, "iat": 100, "exp": 200, "kubernetes.io": {"serviceaccount": {"uid": "1"}}});
        let token = format!("head.{}.signature", URL_SAFE_NO_PAD.encode(claims.to_string()));
        let at = |account, uid: &str, second| {
            state(token.as_bytes(), account, Some(&uid.to_owned()), Timestamp::from_second(second).unwrap())
        };

        assert_eq!([at("user-a", "1", 149), at("user-a", "1", 150)], [TokenState::Fresh, TokenState::Due]);
        assert_eq!([at("user-a", "2", 100), at("user-b", "1", 100)], [TokenState::Due, TokenState::Foreign]);
    }
}
