//! The files that one user gets. No change shows their content.

use std::collections::{BTreeMap, BTreeSet};

use super::Home;
use super::resolve::{self, Failure, Resolved, Sources};
use crate::home::env::{self, Delivered, Env};
use crate::home::file::{self, Edit, Ownership};
use crate::home::tools::{self, CLAUDE_JSON, CODEX_AUTH};
use crate::ledger::{Ledger, Record, Written};
use crate::model::{Change, Digest, Kind, Plan, Problem, Provider, Secret, Topic, UserName};
use crate::roster::{Credentials, Item, Member, Reference, includes};
use crate::sys::dir::Entry;

/// Each path's content. With `None` it cannot be known now, and the file stays as it is.
pub type Files = BTreeMap<String, Option<String>>;

pub struct Delivery<'a> {
    pub section: &'a Credentials,
    pub sources: &'a Sources,
    pub member: &'a Member<'a>,
    pub plan: &'a mut Plan<Edit>,
    /// The shared credentials that go out.
    pub held: BTreeSet<String>,
    pub expiring: &'a mut BTreeMap<String, jiff::Timestamp>,
}

impl Delivery<'_> {
    /// `Err` if nobody can tell, and `None` if there is no such credential.
    fn resolve(&mut self, reference: &Reference, kind: Option<Kind>) -> Result<Option<Resolved>, ()> {
        let name = self.member.name();
        let (problem, result) = match self.sources.resolve(name, reference, kind) {
            Ok(resolved) => {
                self.held.extend(resolved.is_shared.then(|| reference.to_string()));
                let label = if resolved.is_shared { reference.to_string() } else { format!("{name}/{reference}") };
                self.expiring.extend(resolved.expires.map(|time| (label, time)));
                return Ok(Some(resolved));
            }
            Err(Failure::Dangling(problem)) => (problem, Ok(None)),
            Err(Failure::Unreadable(problem)) => (problem, Err(())),
        };
        self.plan.fail(name, Topic::CREDENTIALS, problem);
        result
    }

    fn content(&mut self, plain: Option<String>, secret: Option<&Reference>) -> Result<Option<Secret>, ()> {
        secret.map_or(Ok(plain.map(Secret::new)), |reference| {
            Ok(self.resolve(reference, None)?.map(|resolved| resolved.value))
        })
    }

    fn item(&mut self, item: &Item) -> Result<Option<Secret>, ()> {
        if includes(item.users.as_ref(), self.member.name()) {
            self.content(item.value.clone().map(|text| text.0), item.secret.as_ref())
        } else {
            Ok(None)
        }
    }

    /// `logged_in` holds the tools for which the user has a login of their own, which no default overrides.
    pub fn files(&mut self, logged_in: &BTreeSet<Provider>, ledger: &Ledger) -> Files {
        let (section, member) = (self.section, self.member);
        let (mut files, mut env, mut env_is_known) =
            (Files::new(), Env { source: member.user.credential_source, ..Env::default() }, true);
        for (kind, (reference, is_default)) in resolve::by_kind(section, member.user) {
            if is_default && kind.provider().is_some_and(|provider| logged_in.contains(&provider)) {
                continue;
            }
            let Some(resolved) = self.resolve(reference, Some(kind)).transpose() else { continue };
            env_is_known &= resolved.is_ok();
            files.extend((kind == Kind::Openai).then(|| {
                (CODEX_AUTH.into(), resolved.as_ref().ok().map(|resolved| tools::codex_auth(&resolved.value)))
            }));
            env.kinds.extend(resolved.map(|Resolved { value, expires, .. }| {
                (kind, (Delivered { name: reference.to_string(), is_default, expires }, value))
            }));
        }
        let mut variables: Vec<_> =
            section.variables.iter().map(|(name, item)| (name.to_string(), self.item(item))).collect();
        let mut servers = serde_json::Map::new();
        for (name, server) in
            section.mcp_servers.iter().filter(|(_, server)| includes(server.users.as_ref(), member.name()))
        {
            let own_port = server
                .service
                .as_ref()
                .and_then(|service| ledger.port(service, member.name()))
                .map(|port| format!("http://127.0.0.1:{port}/mcp"));
            let url = self.content(server.url.as_ref().map(ToString::to_string).or(own_port), server.secret.as_ref());
            servers.extend((url != Ok(None)).then(|| (name.to_string(), tools::mcp_entry(name))));
            variables.push((tools::mcp_variable(name), url));
        }
        env_is_known &= variables.iter().all(|(_, value)| value.is_ok());
        env.variables = variables.into_iter().filter_map(|(name, value)| Some((name, value.ok()??))).collect();
        files.insert(env::PATH.into(), env_is_known.then(|| env.render()));
        files.extend(
            (!servers.is_empty())
                .then(|| (CLAUDE_JSON.into(), Some(format!("{:#}\n", serde_json::json!({"mcpServers": servers}))))),
        );
        for (path, item) in &section.files {
            files.extend(
                self.item(item)
                    .transpose()
                    .map(|content| (path.to_string(), content.ok().map(|content| content.expose().to_owned()))),
            );
        }
        files
    }
}

/// The files in a record that a delivery wrote.
pub fn delivered(record: &Record) -> impl Iterator<Item = &str> {
    record.files.paths().filter(|path| ![crate::home::ssh::PATH, crate::home::kubeconfig::PATH].contains(path))
}

/// Plans one file, or with `None` its withdrawal. One that its owner has changed stays.
pub fn plan_file(
    name: &UserName,
    path: &str,
    wanted: Option<String>,
    home: &Home,
    written: &mut Written,
    plan: &mut Plan<Edit>,
) {
    let found = home.get(path);
    // `auth` writes an empty env file when it comes before the first run.
    if let Entry::Is(content) = found
        && path == env::PATH
        && *content == Env::default().render().as_bytes()
    {
        written.expect(path, Digest::of(content));
    }
    let (change, old) = match (file::ownership(path, found, wanted.as_deref(), written), &wanted) {
        (Ownership::Absent, Some(_)) => (Change::add(name, Topic::CREDENTIALS, format!("write ~/{path}")), None),
        (Ownership::Ours(old), Some(new)) if old != new.as_bytes() => {
            (Change::update(name, Topic::CREDENTIALS, format!("update ~/{path}")), Some(old))
        }
        (Ownership::Ours(old), None) => {
            (Change::remove(name, Topic::CREDENTIALS, format!("withdraw ~/{path}")), Some(old))
        }
        (Ownership::Theirs(theirs), Some(wanted)) if path == CLAUDE_JSON => {
            return warn_of_servers(name, theirs, wanted, plan);
        }
        (Ownership::Theirs(_) | Ownership::Blocked(_), Some(_)) if path != CODEX_AUTH => {
            let cause = format!("~/{path} is their own, so nothing is delivered to it");
            return plan.warn(name, Topic::CREDENTIALS, Problem::new(cause, "delete it, and the next run writes it"));
        }
        (Ownership::Theirs(_) | Ownership::Blocked(_), None) => return written.forget(path),
        _ => return,
    };
    plan.step(change, Edit::new(path, old, wanted, written));
}

fn warn_of_servers(name: &UserName, theirs: &[u8], wanted: &str, plan: &mut Plan<Edit>) {
    let (theirs, wanted) =
        (String::from_utf8_lossy(theirs), serde_json::from_str::<serde_json::Value>(wanted).unwrap_or_default());
    let servers = wanted.get("mcpServers").and_then(serde_json::Value::as_object).into_iter().flatten();
    for (server, entry) in servers.filter(|(server, _)| !theirs.contains(&format!("\"{server}\""))) {
        let cause = format!("~/{CLAUDE_JSON} is their own, and lacks the MCP server {server}");
        plan.warn(
            name,
            Topic::CREDENTIALS,
            Problem::new(cause, format!("they can run: claude mcp add-json --scope user {server} '{entry}'")),
        );
    }
}
