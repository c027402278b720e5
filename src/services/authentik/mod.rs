//! Authentik's API.

pub mod gate;
pub mod group;
pub mod sessions;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::transport::{ClientOptions, Connection, PAGE_LIMIT, Reply, Web, excerpt, read_token};
use crate::gated::Permit;
use crate::model::{Problem, Secret};
use crate::roster;

pub struct Authentik {
    web: Web,
    token: Secret,
    group: String,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Account {
    pub pk: u64,
    pub username: String,
    #[serde(default)]
    pub email: Option<String>,
}

#[derive(Debug, Deserialize)]
pub struct Group {
    pub pk: String,
    name: String,
    #[serde(rename = "users_obj")]
    pub members: Vec<Account>,
}

fn escaped(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

impl Authentik {
    pub fn connect(section: &roster::Authentik, options: ClientOptions<'_>) -> Result<Self, Problem> {
        let web = Web::new("Authentik", &section.url.to_string(), section.ca_file.as_deref(), options)?;
        Ok(Self { web, token: read_token(&section.token_file, options.trust)?, group: section.group.to_string() })
    }

    pub fn connection(&self) -> &Connection {
        &self.web.connection
    }

    fn send(&self, method: &str, target: &str, body: Option<&Value>) -> Result<Reply, Problem> {
        let body = body.map(Value::to_string);
        let reply = self.web.send(
            method,
            &format!("/api/v3/{target}"),
            Some(&self.token),
            body.as_deref().map(str::as_bytes),
        )?;
        let remedy = match reply.status {
            200..300 => return Ok(reply),
            // Ending a session can take its tokens along.
            404 if method == "DELETE" => return Ok(reply),
            401 | 403 => {
                "the token has expired or rotated, is an app password, or lacks a permission: see runbooks/services.md"
            }
            404 => "check `authentik.url` and `authentik.application`, and that the token may view this",
            _ => "see Authentik's log, then run again",
        };
        Err(Problem::new(
            format!("Authentik answered {} for {target}: {}", reply.status, excerpt(reply.json().get("detail"))),
            remedy,
        ))
    }

    fn get<T: DeserializeOwned>(&self, target: &str) -> Result<T, Problem> {
        serde_json::from_slice(&self.send("GET", target, None)?.body).map_err(|_| self.connection().garbled())
    }

    /// Every page, or a failure: half a list would pass for a whole one.
    fn list<T: DeserializeOwned>(&self, path: &str, filter: &[(&str, &str)]) -> Result<Vec<T>, Problem> {
        self.list_within(path, filter, PAGE_LIMIT)?.ok_or_else(|| self.connection().garbled())
    }

    /// `None` if there are more pages than `most`.
    fn list_within<T: DeserializeOwned>(
        &self,
        path: &str,
        filter: &[(&str, &str)],
        most: usize,
    ) -> Result<Option<Vec<T>>, Problem> {
        #[derive(Deserialize)]
        struct Page<T> {
            pagination: Pagination,
            results: Vec<T>,
        }
        #[derive(Deserialize)]
        struct Pagination {
            next: usize,
            #[serde(default)]
            total_pages: usize,
        }
        let filter: String =
            filter.iter().flat_map(|(key, value)| ["&".into(), escaped(key), "=".into(), escaped(value)]).collect();
        let mut results = Vec::new();
        for number in 1..=PAGE_LIMIT {
            let page: Page<T> = self.get(&format!("{path}/?page={number}&page_size=100{filter}"))?;
            results.extend(page.results);
            if page.pagination.next == 0 {
                return Ok(Some(results));
            } else if page.pagination.total_pages > most {
                return Ok(None);
            }
        }
        Err(self.connection().garbled())
    }

    pub fn group(&self) -> Result<Option<Group>, Problem> {
        let mut groups: Vec<Group> = self.list("core/groups", &[("name", &self.group), ("include_users", "true")])?;
        groups.retain(|group| group.name == self.group);
        if groups.len() > 1 {
            return Err(Problem::new(
                format!("Authentik has {} groups named `{}`", groups.len(), self.group),
                "rename all but the one that the edge gate uses",
            ));
        }
        Ok(groups.pop())
    }

    fn make_group(&self) -> Result<String, Problem> {
        let made = self.send("POST", "core/groups/", Some(&json!({"name": self.group})))?.json();
        made.get("pk").and_then(Value::as_str).map(str::to_owned).ok_or_else(|| self.connection().garbled())
    }

    /// The accounts whose name or address holds `text`, in any case.
    pub fn search(&self, text: &str) -> Result<Vec<Account>, Problem> {
        self.list("core/users", &[("search", text), ("include_groups", "false")])
    }

    pub fn all_accounts(&self, most_pages: usize) -> Result<Option<Vec<Account>>, Problem> {
        self.list_within("core/users", &[("include_groups", "false")], most_pages)
    }

    fn add_member(&self, group: &str, account: u64) -> Result<(), Problem> {
        self.edit_members("add_user", group, account)
    }

    pub fn remove_member(&self, group: &str, account: u64, _: &Permit) -> Result<(), Problem> {
        self.edit_members("remove_user", group, account)
    }

    fn edit_members(&self, verb: &str, group: &str, account: u64) -> Result<(), Problem> {
        self.send("POST", &format!("core/groups/{}/{verb}/", escaped(group)), Some(&json!({"pk": account}))).map(drop)
    }
}
