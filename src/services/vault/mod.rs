//! Vault. vaultrs describes the requests, and our transport sends them: its own client has no bound on a reply.

pub mod access;
pub mod kv;
pub mod policies;
pub mod store;
pub mod users;

use rustify::endpoint::Endpoint;
use rustify::enums::RequestMethod;
use serde_json::Value;
use vaultrs::api::auth::approle::requests::LoginWithApproleRequest;

use super::transport::{ClientOptions, Connection, Reply, Web, excerpt, read_token, text_at};
use crate::model::{Problem, Secret};
use crate::roster;

pub struct Vault {
    web: Web,
    token: Option<Secret>,
}

impl Vault {
    pub fn connect(section: &roster::Vault, options: ClientOptions<'_>) -> Result<Self, Problem> {
        let web = Web::new("Vault", &section.address.to_string(), section.ca_file.as_deref(), options)?;
        let mut vault =
            Self { web, token: section.token_file.as_ref().map(|path| read_token(path, options.trust)).transpose()? };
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
                    "make a new secret ID, and check the role ID and the mount",
                ));
            }
            vault.token =
                Some(Secret::new(text_at(&vault.settle(&path, &reply)?.unwrap_or_default(), "/auth/client_token")));
        }
        Ok(vault)
    }

    pub fn connection(&self) -> &Connection {
        &self.web.connection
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
        let reply = self.web.send(
            method,
            &format!("/v1/{path}{query}"),
            self.token.as_ref(),
            body.as_deref().filter(|_| method == "POST"),
        )?;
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
        self.settle(path, &self.web.send(method, &format!("/v1/{path}"), token, body.as_deref().map(str::as_bytes))?)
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
                "correct the mount's name in the roster",
            )),
            403 => Err(Problem::new(
                format!("Vault forbids {path}: the token has expired, or lacks the permission"),
                "renew the token, and compare its policy with manifests/vault-policy.hcl",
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
