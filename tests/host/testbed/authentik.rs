//! A stateful stand-in for Authentik's API, with its quirks. One test checks its replies against the official models.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use super::Host;
use super::tls::Tls;
use super::web::{self, Reply, Request, Web};

const GROUP: &str = "5a1f0c1e-7d2b-4c57-9d0a-3a4f6b8c9e01";
const TIME: &str = "2026-01-01T00:00:00Z";

#[derive(Default)]
pub struct State {
    /// A user's key is their place in this list, from 1.
    pub usernames: Vec<String>,
    pub group: Option<(String, BTreeSet<usize>)>,
    /// The sessions and refresh tokens, each with its user's key.
    pub sessions: BTreeMap<usize, usize>,
    pub refresh_tokens: BTreeMap<usize, usize>,
    pub token_expired: bool,
    /// Requests that hold this text get a 500.
    pub failing: Option<&'static str>,
}

pub struct Authentik {
    pub web: Web,
    state: Arc<Mutex<State>>,
}

impl Authentik {
    pub fn start(host: &Host, usernames: impl IntoIterator<Item = impl ToString>) -> Self {
        let state = Arc::new(Mutex::new(State {
            usernames: usernames.into_iter().map(|name| name.to_string()).collect(),
            ..State::default()
        }));
        let (tls, shared) = (Tls::new(), state.clone());
        host.write("/etc/provision-users/authentik-ca.pem", tls.read("ca.pem"));
        host.write_secret("/etc/provision-users/authentik-token", "MARKER-authentik\r\n");
        Self { web: Web::start(Some(&tls), move |request| shared.lock().unwrap().answer(request)), state }
    }

    pub fn section(&self) -> String {
        format!(
            "authentik: {{url: '{}', ca_file: authentik-ca.pem, token_file: authentik-token, group: T3 Users}}\n",
            self.web.url
        )
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn members(&self) -> Vec<String> {
        let state = self.state();
        state.group.iter().flat_map(|(_, members)| members).map(|pk| state.usernames[pk - 1].clone()).collect()
    }
}

fn page(items: &[Value], query: &BTreeMap<String, String>) -> Reply {
    let number = |key: &str, default: usize| query.get(key).map_or(default, |text| text.parse().unwrap());
    let (current, size) = (number("page", 1), number("page_size", 20).min(100));
    let pages = items.len().div_ceil(size).max(1);
    if current > pages {
        return web::json(404, &json!({"detail": "Invalid page."}));
    }
    let results = &items[(current - 1) * size..items.len().min(current * size)];
    let pagination = json!({
        "next": if current < pages { current + 1 } else { 0 }, "previous": current - 1, "count": items.len(), "current": current,
        "total_pages": pages, "start_index": (current - 1) * size + 1, "end_index": (current - 1) * size + results.len(),
    });
    web::json(200, &json!({"pagination": pagination, "results": results, "autocomplete": {}}))
}

impl State {
    fn user(&self, pk: usize) -> Value {
        let username = &self.usernames[pk - 1];
        let email = if username.contains('@') { username.clone() } else { format!("{username}@example.com") };
        json!({
            "pk": pk, "username": username, "name": username, "email": email, "is_active": true, "uid": pk.to_string(), "uuid": GROUP,
            "date_joined": TIME, "is_superuser": false, "groups_obj": null, "roles_obj": null, "avatar": "",
            "password_change_date": TIME, "last_updated": TIME,
        })
    }

    fn group(&self) -> Option<Value> {
        let (name, members) = self.group.as_ref()?;
        let users: Vec<Value> = members.iter().map(|pk| self.user(*pk)).collect();
        Some(json!({
            "pk": GROUP, "num_pk": 1, "name": name, "users": members, "users_obj": users, "parents_obj": null, "roles_obj": [],
            "inherited_roles_obj": null, "children": [], "children_obj": null,
        }))
    }

    fn session(id: usize, pk: usize) -> Value {
        let version = json!({"family": "Other", "major": "", "minor": "", "patch": "", "patch_minor": ""});
        let agent = json!({"device": {"brand": "", "family": "Other", "model": ""}, "os": version, "user_agent": version, "string": ""});
        json!({
            "uuid": format!("00000000-0000-4000-8000-{id:012}"), "current": false, "user_agent": agent, "geo_ip": null, "asn": null, "user": pk,
            "last_ip": "127.0.0.1", "last_user_agent": "", "last_used": TIME, "expires": TIME,
        })
    }

    fn refresh_token(&self, id: usize, pk: usize) -> Value {
        let names = ["component", "verbose_name", "verbose_name_plural", "meta_model_name", "name"];
        let optional = ["slug", "name"]
            .into_iter()
            .flat_map(|key| [format!("assigned_application_{key}"), format!("assigned_backchannel_application_{key}")]);
        let mut provider =
            json!({"pk": 1, "authorization_flow": GROUP, "invalidation_flow": GROUP, "redirect_uris": []});
        provider
            .as_object_mut()
            .unwrap()
            .extend(names.map(str::to_owned).into_iter().chain(optional).map(|key| (key, json!("t3"))));
        json!({"pk": id, "provider": provider, "user": self.user(pk), "is_expired": false, "scope": ["offline_access"], "id_token": "{}"})
    }

    fn answer(&mut self, request: &Request) -> Reply {
        let missing = web::json(404, &json!({"detail": "Not found."}));
        if self.token_expired || request.header("Authorization") != "Bearer MARKER-authentik" {
            return web::json(403, &json!({"detail": "Token invalid/expired"}));
        }
        if self.failing.is_some_and(|text| request.target.contains(text)) {
            return (500, b"<h1>Server Error</h1>".into());
        }
        let Some(path) = request.path().strip_prefix("/api/v3/").and_then(|path| path.strip_suffix('/')) else {
            return missing;
        };
        let query: BTreeMap<String, String> =
            url::form_urlencoded::parse(request.target.split_once('?').unwrap_or_default().1.as_bytes())
                .into_owned()
                .collect();
        let fits = |key: &str, value: &str| query.get(key).is_none_or(|wanted| wanted == value);
        let body: Value = serde_json::from_str(&request.body).unwrap_or_default();
        let items: Vec<Value> = match (request.method.as_str(), &path.split('/').collect::<Vec<_>>()[..]) {
            ("GET", ["core", "groups"]) => {
                self.group().filter(|group| fits("name", group["name"].as_str().unwrap())).into_iter().collect()
            }
            ("GET", ["core", "users"]) => {
                let search = query.get("search").map(|text| text.to_lowercase()).unwrap_or_default();
                (1..=self.usernames.len())
                    .filter(|pk| self.usernames[pk - 1].to_lowercase().contains(&search))
                    .map(|pk| self.user(pk))
                    .collect()
            }
            ("GET", ["core", "authenticated_sessions"]) => self
                .sessions
                .iter()
                .filter(|(_, pk)| fits("user__username", &self.usernames[**pk - 1]))
                .map(|(id, pk)| Self::session(*id, *pk))
                .collect(),
            ("GET", ["oauth2", "refresh_tokens"]) => self
                .refresh_tokens
                .iter()
                .filter(|(_, pk)| fits("user", &pk.to_string()))
                .map(|(id, pk)| self.refresh_token(*id, *pk))
                .collect(),
            ("POST", ["core", "groups"]) => {
                self.group = Some((body["name"].as_str().unwrap().to_owned(), BTreeSet::new()));
                return web::json(201, &self.group().unwrap());
            }
            ("POST", ["core", "groups", GROUP, verb @ ("add_user" | "remove_user")]) => {
                let pk = usize::try_from(body["pk"].as_u64().unwrap()).unwrap();
                let Some((_, members)) = self.group.as_mut().filter(|_| (1..=self.usernames.len()).contains(&pk))
                else {
                    return missing;
                };
                _ = if *verb == "add_user" { members.insert(pk) } else { members.remove(&pk) };
                return (204, Vec::new());
            }
            ("DELETE", [_, kind @ ("authenticated_sessions" | "refresh_tokens"), id]) => {
                let held = if *kind == "refresh_tokens" { &mut self.refresh_tokens } else { &mut self.sessions };
                return held
                    .remove(&id.rsplit('-').next().unwrap().parse().unwrap())
                    .map_or(missing, |_| (204, Vec::new()));
            }
            _ => return missing,
        };
        page(&items, &query)
    }
}
