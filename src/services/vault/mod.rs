//! Vault. vaultrs describes the requests, and our transport sends them: its own client has no bound on a reply.

pub mod access;
pub mod kv;
pub mod policies;
pub mod store;
pub mod token;
pub mod users;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use rustify::endpoint::Endpoint;
use rustify::enums::RequestMethod;
use serde_json::Value;
use vaultrs::api::auth::approle::requests::LoginWithApproleRequest;

use super::transport::{ClientOptions, Connection, Reply, Web, excerpt, read_token, text_at};
use crate::model::{Problem, Secret, VaultPath};
use crate::roster;

const INDEX: &str = "X-Vault-Index";
const FORWARD: (&str, &str) = ("X-Vault-Inconsistent", "forward-active-node");

pub struct Vault {
    web: Web,
    namespace: Option<VaultPath>,
    token: Option<Secret>,
    has_logged_in: bool,
    /// Names our last write. A standby that has not seen it yet passes the request on, instead of answering stale.
    index: Mutex<Option<String>>,
    refuses_forwarding: AtomicBool,
    checked_mounts: Mutex<BTreeSet<String>>,
}

impl Vault {
    pub fn connect(section: &roster::Vault, options: ClientOptions<'_>) -> Result<Self, Problem> {
        let web = Web::new("Vault", &section.address.to_string(), section.ca_file.as_deref(), options)?;
        let token = section.token_file.as_ref().map(|path| read_token(path, options.trust)).transpose()?;
        let mut vault = Self {
            web,
            namespace: section.namespace.clone().map(|name| name.0),
            token,
            has_logged_in: false,
            index: Mutex::default(),
            refuses_forwarding: false.into(),
            checked_mounts: Mutex::default(),
        };
        if let Some(role) = &section.approle {
            let read = |path| read_token(path, options.trust).map(|id| id.expose().to_owned());
            let login = LoginWithApproleRequest {
                mount: role.mount.to_string(),
                role_id: read(&role.role_id_file)?,
                secret_id: read(&role.secret_id_file)?,
            };
            let (path, reply) = vault.exchange(&login)?;
            if matches!(reply.status, 400 | 403) {
                return Err(Problem::new(
                    "Vault refuses the AppRole's IDs",
                    "make a new secret ID, and check the role ID, the mount and `vault.namespace`",
                ));
            }
            vault.token =
                Some(Secret::new(text_at(&vault.settle(&path, &reply)?.unwrap_or_default(), "/auth/client_token")));
            vault.has_logged_in = true;
        }
        Ok(vault)
    }

    pub fn connection(&self) -> &Connection {
        &self.web.connection
    }

    fn request(&self, token: Option<&Secret>, method: &str, path: &str, body: Option<&[u8]>) -> Result<Reply, Problem> {
        let mut index = self.index.lock().unwrap_or_else(PoisonError::into_inner);
        let mut headers = Vec::from_iter(self.namespace.as_deref().map(|name| ("X-Vault-Namespace", name)));
        if let Some(index) = index.as_deref() {
            headers.push((INDEX, index));
        }
        let send = |headers: &[(&str, &str)]| self.web.send_with(method, &format!("/v1/{path}"), token, body, headers);
        let forwards = index.is_some() && !self.refuses_forwarding.load(Ordering::Relaxed);
        let mut reply = if forwards { send(&[&headers[..], &[FORWARD]].concat()) } else { send(&headers) }?;
        // Vault Enterprise refuses that header unless it is allowed. Without it, a node that is behind answers 412.
        if forwards && reply.status == 400 && String::from_utf8_lossy(&reply.body).contains("forwarding via header") {
            self.refuses_forwarding.store(true, Ordering::Relaxed);
            reply = send(&headers)?;
        }
        if let Some(new) = reply.headers.get(INDEX).and_then(|value| value.to_str().ok()) {
            *index = Some(new.to_owned());
        }
        Ok(reply)
    }

    fn exchange(&self, request: &impl Endpoint) -> Result<(String, Reply), Problem> {
        let (method, query) = match request.method() {
            RequestMethod::GET => ("GET", ""),
            // Some proxies refuse Vault's own LIST method.
            RequestMethod::LIST => ("GET", "?list=true"),
            RequestMethod::DELETE => ("DELETE", ""),
            _ => ("POST", ""),
        };
        let (path, body) = (
            request.path().trim_start_matches('/').to_owned(),
            request.body().map_err(|_| self.connection().garbled())?,
        );
        let body = body.as_deref().filter(|_| method == "POST");
        let reply = self.request(self.token.as_ref(), method, &format!("{path}{query}"), body)?;
        Ok((path, reply))
    }

    /// `None` if nothing is there.
    fn send(&self, request: &impl Endpoint) -> Result<Option<Value>, Problem> {
        self.exchange(request).and_then(|(path, reply)| self.settle(&path, &reply))
    }

    /// For the requests that vaultrs lacks.
    fn call(&self, method: &str, path: &str, body: Option<&Value>) -> Result<Option<Value>, Problem> {
        self.call_as(self.token.as_ref(), method, path, body)
    }

    fn call_as(
        &self,
        token: Option<&Secret>,
        method: &str,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Option<Value>, Problem> {
        let body = body.map(Value::to_string);
        self.settle(path, &self.request(token, method, path, body.as_deref().map(str::as_bytes))?)
    }

    fn settle(&self, path: &str, reply: &Reply) -> Result<Option<Value>, Problem> {
        let json = reply.json();
        let message = excerpt(json.pointer("/errors/0"));
        match reply.status {
            204 => Ok(Some(json)),
            200..300 | 404 if !json.is_object() => Err(self.connection().garbled()),
            200..300 => Ok(Some(json)),
            404 if json.pointer("/errors/0").is_none() => Ok(None),
            404 => Err(Problem::new(
                format!("Vault has nothing mounted for {path}"),
                "correct the mount's name in the roster, or `vault.namespace`",
            )),
            403 => Err(Problem::new(
                format!("Vault forbids {path}: the token has expired, or lacks the permission"),
                "renew the token, compare its policy with manifests/vault-policy.hcl, and check `vault.namespace`",
            )),
            307 => Err(Problem::new(
                format!("this Vault is a standby that sends {path} elsewhere, and the token is not sent after it"),
                "turn on request forwarding, or set `vault.address` to the active node",
            )),
            503 if message.contains("sealed") => {
                Err(Problem::new("Vault is sealed", "unseal it with `vault operator unseal`; the next run catches up"))
            }
            status => Err(Problem::new(
                format!("Vault answered {status} for {path}: {message}"),
                "see Vault's log; the next run tries again",
            )),
        }
    }
}
