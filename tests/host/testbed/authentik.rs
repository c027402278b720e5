//! A stateful stand-in for Authentik's API, with its quirks. One test checks its replies against the official models.
//! Each quirk names its file under `authentik/` in Authentik's source.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use super::Host;
use super::tls::Tls;
use super::web::{self, Reply, Request, Web};

const GROUP: &str = "5a1f0c1e-7d2b-4c57-9d0a-3a4f6b8c9e01";
const RUNBOOK: &str = include_str!("../../../runbooks/services.md");
/// The token's own user, who is not in the list.
const OWN_KEY: usize = 99_999;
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
    pub is_superuser: bool,
    /// The token has the permissions that the runbook lists, but for these.
    pub lacks: Vec<&'static str>,
    pub gate: Gate,
    /// Requests that hold this text get a 500.
    pub failing: Option<&'static str>,
}

/// The application `t3`, as the blueprint leaves it.
pub struct Gate {
    pub engine_mode: &'static str,
    pub proxy_mode: &'static str,
    pub expression: String,
    pub bindings: Vec<Value>,
}

impl Gate {
    pub fn binding(policy: &str) -> Value {
        let mut described = described(json!({"pk": GROUP, "name": policy, "bound_to": 1}));
        described["component"] = json!("ak-policy-expression-form");
        json!({
            "pk": GROUP, "policy": GROUP, "policy_obj": described, "group_obj": null, "user_obj": null, "target": GROUP, "order": 0,
            "enabled": true, "negate": false, "failure_result": false, "expires": null, "expiring": false,
        })
    }
}

impl Default for Gate {
    fn default() -> Self {
        let blueprint = include_str!("../../../manifests/authentik-blueprint.yaml");
        let after = |start: &str| blueprint.split_once(start).unwrap().1.split(['\'', '\n']).next().unwrap();
        Self {
            engine_mode: after("policy_engine_mode: "),
            proxy_mode: "forward_single",
            expression: after("!Format ['").replace("%s", "T3 Users"),
            bindings: vec![Self::binding("workstation-members-only")],
        }
    }
}

/// Adds what Authentik says of each policy and provider.
fn described(mut object: Value) -> Value {
    let optional = ["slug", "name"]
        .into_iter()
        .flat_map(|key| [format!("assigned_application_{key}"), format!("assigned_backchannel_application_{key}")]);
    for key in ["verbose_name", "verbose_name_plural", "meta_model_name", "name"]
        .map(str::to_owned)
        .into_iter()
        .chain(optional)
    {
        object.as_object_mut().unwrap().entry(key).or_insert(json!("t3"));
    }
    object["component"] = json!("ak-provider-proxy-form");
    object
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

/// api/pagination.py: `next` is a number, and 0 on the last page.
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

    /// `users_obj` lists no member of a child group: core/api/groups.py.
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
        let provider =
            described(json!({"pk": 1, "authorization_flow": GROUP, "invalidation_flow": GROUP, "redirect_uris": []}));
        json!({"pk": id, "provider": provider, "user": self.user(pk), "is_expired": false, "scope": ["offline_access"], "id_token": "{}"})
    }

    fn may(&self, permission: &str) -> bool {
        self.is_superuser || RUNBOOK.contains(&format!("`{permission}`")) && !self.lacks.contains(&permission)
    }

    /// rbac/permissions.py and rbac/filters.py answer 403, except for a list that has an owner.
    fn permits(&self, method: &str, path: &[&str]) -> bool {
        match (method, path) {
            ("GET", ["core", "users"]) => self.may("view_user"),
            ("GET", ["core", "groups"]) => self.may("view_group"),
            ("POST", ["core", "groups"]) => self.may("add_group"),
            // core/api/groups.py
            ("POST", [.., "add_user"]) => self.may("add_user_to_group"),
            ("POST", [.., "remove_user"]) => self.may("remove_user_from_group"),
            ("DELETE", [_, "authenticated_sessions", _]) => self.may("delete_authenticatedsession"),
            ("GET", ["core", "applications", _]) => self.may("view_application"),
            ("GET", ["policies", "bindings"]) => self.may("view_policybinding"),
            ("GET", ["policies", "expression", _]) => self.may("view_expressionpolicy"),
            ("GET", ["providers", "proxy", _]) => self.may("view_proxyprovider"),
            _ => true,
        }
    }

    fn object(&self, path: &[&str]) -> Option<Value> {
        Some(match path {
            // Its `system_permissions` holds only those of the RBAC app: core/api/users.py.
            ["core", "users", "me"] => json!({"user": {
                "pk": OWN_KEY, "username": "provisioner", "name": "", "is_active": true, "is_superuser": self.is_superuser, "groups": [],
                "roles": [], "avatar": "", "uid": "", "settings": {}, "system_permissions": [], "is_current": true,
            }, "users": []}),
            ["core", "applications", "t3"] => json!({
                "pk": GROUP, "pbm_uuid": GROUP, "name": "t3", "slug": "t3", "provider": 1, "provider_obj": described(json!({"pk": 1})),
                "backchannel_providers_obj": [], "launch_url": null, "meta_icon_url": null, "meta_icon_themed_urls": null,
                "policy_engine_mode": self.gate.engine_mode,
            }),
            ["policies", "expression", GROUP] => {
                described(json!({"pk": GROUP, "bound_to": 1, "expression": self.gate.expression}))
            }
            ["providers", "proxy", "1"] => described(json!({
                "pk": 1, "authorization_flow": GROUP, "invalidation_flow": GROUP, "client_id": "a", "redirect_uris": [], "outpost_set": [],
                "external_host": "https://t3.example.com", "mode": self.gate.proxy_mode,
            })),
            _ => return None,
        })
    }

    fn answer(&mut self, request: &Request) -> Reply {
        let missing = web::json(404, &json!({"detail": "Not found."}));
        // api/authentication.py answers 403, not 401, and also to an app password.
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
        let path: Vec<&str> = path.split('/').collect();
        if !self.permits(&request.method, &path) {
            return web::json(403, &json!({"detail": "You do not have permission to perform this action."}));
        }
        let items: Vec<Value> = match (request.method.as_str(), &path[..]) {
            // Only the token's own: `owner_field` in core/api/authenticated_sessions.py.
            ("GET", ["core", "authenticated_sessions"]) if !self.may("view_authenticatedsession") => Vec::new(),
            // Whatever its permissions: `get_queryset` in providers/oauth2/api/tokens.py.
            ("GET", ["oauth2", "refresh_tokens"]) if !self.is_superuser => Vec::new(),
            ("DELETE", ["oauth2", "refresh_tokens", _]) if !self.is_superuser => return missing,
            ("GET", ["policies", "bindings"]) => self.gate.bindings.clone(),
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
            _ => return self.object(&path).map_or(missing, |object| web::json(200, &object)),
        };
        page(&items, &query)
    }
}
