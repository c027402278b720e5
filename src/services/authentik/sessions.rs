//! An account's sessions and refresh tokens. A token that may not see them gets an empty list, and no error.

use serde_json::Value;

use super::{Account, Authentik, escaped};
use crate::gated::Permit;
use crate::model::Problem;
use crate::services::transport::items_at;

#[derive(Debug)]
pub struct Kind {
    pub name: &'static str,
    pub remedy: &'static str,
    path: &'static str,
    /// Where an item has its user's key, and its own.
    owner: &'static str,
    key: &'static str,
    filter: fn(&Account) -> (&'static str, String),
}

pub const KINDS: [Kind; 2] = [
    Kind {
        name: "sessions",
        remedy: "end them on the user's page in Authentik, or let the token view and delete authenticated sessions",
        path: "core/authenticated_sessions",
        owner: "/user",
        key: "uuid",
        filter: |account| ("user__username", account.username.clone()),
    },
    Kind {
        name: "refresh tokens",
        remedy: "deactivate the user in Authentik, which deletes them; only a superuser's token is shown them",
        path: "oauth2/refresh_tokens",
        owner: "/user/pk",
        key: "pk",
        filter: |account| ("user", account.pk.to_string()),
    },
];

impl Authentik {
    /// The paths of an account's items, or `None` if the token may be blind to them.
    pub fn held(&self, kind: &Kind, account: &Account) -> Result<Option<Vec<String>>, Problem> {
        let (key, value) = (kind.filter)(account);
        let items = self.list::<Value>(kind.path, &[(key, &value)])?;
        // Whose each is gets checked here, not left to the filter.
        let theirs = items.iter().filter(|item| item.pointer(kind.owner) == Some(&account.pk.into()));
        let path = |item: &Value| {
            Some(format!("{}/{}/", kind.path, escaped(item.get(kind.key)?.to_string().trim_matches('"'))))
        };
        let paths = theirs.map(path).collect::<Option<Vec<_>>>().ok_or_else(|| self.connection().garbled())?;
        Ok((!paths.is_empty() || self.sees_others(kind)?).then_some(paths))
    }

    /// Authentik does not tell a token its permissions, so the proof is someone else's item.
    fn sees_others(&self, kind: &Kind) -> Result<bool, Problem> {
        let me: Value = self.get("core/users/me/")?;
        if me.pointer("/user/is_superuser") == Some(&Value::Bool(true)) {
            return Ok(true);
        }
        let own = me.pointer("/user/pk").ok_or_else(|| self.connection().garbled())?;
        let page: Value = self.get(&format!("{}/?page_size=20", kind.path))?;
        Ok(items_at(&page, "/results").iter().any(|item| item.pointer(kind.owner).is_some_and(|owner| owner != own)))
    }

    pub fn end(&self, path: &str, _: &Permit) -> Result<(), Problem> {
        self.send("DELETE", path, None).map(drop)
    }
}
