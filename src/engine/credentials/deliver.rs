//! The files that one user gets. No change shows their content.

use std::collections::{BTreeMap, BTreeSet};

use super::files::HomeFiles;
use super::in_use::Expected;
use super::private::Private;
use super::resolve::{self, Failure, Sources, Tally};
use crate::home::env::{self, Delivered, Env};
use crate::home::file::{self, Edit, Ownership};
use crate::home::logins::Logins;
use crate::home::tools::{self, ServerFile};
use crate::ledger::Written;
use crate::model::{Change, Digest, Kind, Plan, Port, Problem, Provider, Secret, ServiceName, Topic, UserName};
use crate::roster::{Credentials, Item, Member, Reference, includes};
use crate::sys::dir::Entry;

/// Each path's content. With `None` it cannot be known now, and the file stays as it is.
pub type Files = BTreeMap<String, Option<String>>;

pub struct Delivery<'a> {
    section: &'a Credentials,
    sources: &'a Sources,
    private: &'a Private,
    member: &'a Member<'a>,
    plan: &'a mut Plan<Edit>,
    pub tally: Tally,
}

/// What a variable or a file is to hold.
enum Content {
    Is(Secret),
    Nothing,
    /// Nobody can tell, so what was delivered before stays.
    Unknown,
}

impl<'a> Delivery<'a> {
    pub fn new(
        section: &'a Credentials,
        sources: &'a Sources,
        private: &'a Private,
        member: &'a Member<'a>,
        plan: &'a mut Plan<Edit>,
    ) -> Self {
        Self { section, sources, private, member, plan, tally: Tally::default() }
    }

    /// With the time at which it expires.
    fn resolve(&mut self, reference: &Reference, kind: Option<Kind>) -> (Content, Option<jiff::Timestamp>) {
        let name = self.member.name();
        let (problem, content) = match self.sources.resolve(self.private, reference, kind) {
            Ok(resolved) => {
                self.tally.add(name, reference, &resolved);
                return (Content::Is(resolved.value), resolved.expires);
            }
            Err(Failure::Dangling(problem)) => (problem, Content::Nothing),
            Err(Failure::Unreadable(problem)) => (problem, Content::Unknown),
        };
        if self.private.problem.as_ref() != Some(&problem) {
            self.plan.fail(name, Topic::CREDENTIALS, problem);
        }
        (content, None)
    }

    fn content(&mut self, plain: Option<String>, secret: Option<&Reference>) -> Content {
        match (secret, plain) {
            (Some(reference), _) => self.resolve(reference, None).0,
            (None, Some(text)) => Content::Is(Secret::new(text)),
            (None, None) => Content::Nothing,
        }
    }

    fn item(&mut self, item: &Item) -> Content {
        if !includes(item.users.as_ref(), self.member.name()) {
            return Content::Nothing;
        }
        self.content(item.value.clone().map(|text| text.0), item.secret.as_ref())
    }

    /// `logged_in` holds the tools for which the user has a login of their own, which no default overrides.
    pub fn files(
        &mut self,
        own: &Logins,
        logged_in: &BTreeSet<Provider>,
        ports: &BTreeMap<ServiceName, Port>,
        home: &HomeFiles,
    ) -> (Files, Expected) {
        let (section, member) = (self.section, self.member);
        let (mut files, mut is_env_known) = (Files::new(), true);
        let mut env = Env { source: member.user.credential_source, ..Env::default() };
        for (kind, (reference, is_default)) in resolve::by_kind(section, member.user) {
            if is_default && kind.provider().is_some_and(|provider| logged_in.contains(&provider)) {
                continue;
            }
            let (content, expires) = self.resolve(reference, Some(kind));
            for file in tools::key_files().filter(|file| file.kind == kind) {
                add_file(&mut files, file.field.path, &content, file.render);
            }
            match content {
                Content::Is(value) => {
                    env.kinds.insert(kind, (Delivered { name: reference.to_string(), is_default, expires }, value));
                }
                Content::Nothing => {}
                Content::Unknown => is_env_known = false,
            }
        }
        for file in tools::key_files() {
            if let Some(key) = own.in_force().get(&file.kind) {
                files.entry(file.field.path.into()).or_insert_with(|| Some((file.render)(key)));
            }
        }
        let mut variables: Vec<_> =
            section.variables.iter().map(|(name, item)| (name.to_string(), self.item(item))).collect();
        let mut servers = Vec::new();
        for (name, server) in
            section.mcp_servers.iter().filter(|(_, server)| includes(server.users.as_ref(), member.name()))
        {
            let own_port = server.service.as_ref().and_then(|service| ports.get(service));
            let own_address = own_port.map(|port| format!("http://127.0.0.1:{port}/mcp"));
            let url =
                self.content(server.url.as_ref().map(ToString::to_string).or(own_address), server.secret.as_ref());
            if !matches!(url, Content::Nothing) {
                servers.push(name);
            }
            variables.push((tools::mcp_variable(name), url));
        }
        for (name, content) in variables {
            match content {
                Content::Is(value) => drop(env.variables.insert(name, value)),
                Content::Nothing => {}
                Content::Unknown => is_env_known = false,
            }
        }
        for file in tools::server_files().filter(|_| !servers.is_empty()) {
            let entries: serde_json::Map<_, _> =
                servers.iter().map(|name| (name.to_string(), (file.entry)(name))).collect();
            files.insert(file.path.into(), Some(format!("{:#}\n", serde_json::json!({"mcpServers": entries}))));
        }
        for (path, item) in &section.files {
            add_file(&mut files, &path.0, &self.item(item), |value| value.expose().to_owned());
        }
        env.files = digests(&files, home);
        let expected = if is_env_known { Expected::new(&env, own) } else { Expected::default() };
        files.insert(env::PATH.into(), is_env_known.then(|| env.render()));
        (files, expected)
    }
}

fn add_file(files: &mut Files, path: &str, content: &Content, render: impl Fn(&Secret) -> String) {
    match content {
        Content::Is(value) => drop(files.insert(path.to_owned(), Some(render(value)))),
        Content::Unknown => drop(files.insert(path.to_owned(), None)),
        Content::Nothing => {}
    }
}

/// A file whose content cannot be known now keeps the digest that it had.
fn digests(files: &Files, home: &HomeFiles) -> BTreeMap<String, Digest> {
    let noted = |path: &str| {
        if let Entry::Is(file) = home.get(env::PATH) { env::Note::read(file).files.remove(path) } else { None }
    };
    let digest = |(path, content): (&String, &Option<String>)| {
        Some((path.clone(), content.as_ref().map(Digest::of).or_else(|| noted(path))?))
    };
    files.iter().filter_map(digest).collect()
}

/// Plans one file, or with `None` its withdrawal. One that its owner has changed stays.
pub fn plan_file(
    name: &UserName,
    path: &str,
    wanted: Option<String>,
    home: &HomeFiles,
    written: &mut Written,
    plan: &mut Plan<Edit>,
) {
    let found = home.get(path);
    // A login of their own in a key file is no fault. `Expected` speaks up if it outranks a key.
    let is_key_file = tools::key_files().any(|file| file.field.path == path);
    let (change, old) = match (file::ownership(path, found, wanted.as_deref(), written), &wanted) {
        (Ownership::Absent, Some(_)) => (Change::add(name, Topic::CREDENTIALS, format!("write ~/{path}")), None),
        (Ownership::Ours(old), Some(new)) if old != new.as_bytes() => {
            (Change::update(name, Topic::CREDENTIALS, format!("update ~/{path}")), Some(old))
        }
        (Ownership::Ours(old), None) => {
            (Change::remove(name, Topic::CREDENTIALS, format!("withdraw ~/{path}")), Some(old))
        }
        (Ownership::Theirs(theirs), Some(wanted)) if tools::server_files().any(|file| file.path == path) => {
            let files = tools::server_files().filter(|file| file.path == path);
            return files.for_each(|file| warn_of_servers(name, file, theirs, wanted, plan));
        }
        (Ownership::Theirs(_) | Ownership::Blocked(_), Some(_)) if !is_key_file => {
            let cause = format!("~/{path} is their own, so nothing is delivered to it");
            return plan.warn(name, Topic::CREDENTIALS, Problem::new(cause, "delete it, and the next run writes it"));
        }
        (Ownership::Theirs(_) | Ownership::Blocked(_), None) => return written.forget(path),
        _ => return,
    };
    plan.step(change, Edit::new(path, old, wanted, written));
}

fn warn_of_servers(name: &UserName, file: &ServerFile, theirs: &[u8], wanted: &str, plan: &mut Plan<Edit>) {
    let (theirs, wanted) =
        (String::from_utf8_lossy(theirs), serde_json::from_str::<serde_json::Value>(wanted).unwrap_or_default());
    let servers = wanted.get("mcpServers").and_then(serde_json::Value::as_object).into_iter().flatten();
    for (server, entry) in servers.filter(|(server, _)| !theirs.contains(&format!("\"{server}\""))) {
        let cause = format!("~/{} is their own, and lacks the MCP server {server}", file.path);
        plan.warn(
            name,
            Topic::CREDENTIALS,
            Problem::new(cause, format!("they can run: {} {server} '{entry}'", file.add)),
        );
    }
}
