//! `auth status`: for each tool, the login that it will really use.

use std::io::Write;
use std::path::Path;

use jiff::Timestamp;
use serde::Serialize;

use crate::commands::Invocation;
use crate::home::env::{self, Note};
use crate::home::logins::disk::{self, Content};
use crate::home::logins::ssh_key::PATH as SSH_KEY;
use crate::home::logins::{Logins, replaced};
use crate::home::tools;
use crate::model::{CredentialSource, Kind, Provider, Secret};
use crate::report::status::table;

#[derive(Serialize)]
struct Row {
    provider: Provider,
    kind: Option<&'static str>,
    /// `roster`, `shared`, `local`, `tool` or `default`, in the order in which they win.
    source: Option<&'static str>,
    name: Option<String>,
    expires: Option<Timestamp>,
    notes: Vec<String>,
}

fn source_word(source: CredentialSource) -> &'static str {
    if source == CredentialSource::Shared { "shared" } else { "local" }
}

/// For a tool that reads a file, why the login that counts on this host is not the one in it.
fn why_unused(provider: Provider, home: &Path, logins: &Logins) -> Option<String> {
    let (in_force, source) = (logins.in_force(), source_word(logins.source()));
    let (path, wanted) = match provider {
        Provider::Git => (SSH_KEY, (*in_force.get(&Kind::SshKey)?).clone()),
        Provider::Codex => (tools::CODEX_AUTH, Secret::new(tools::codex_auth(in_force.get(&Kind::Openai)?))),
        _ => return None,
    };
    match (disk::read(&home.join(path)), provider) {
        (Ok(found), _) if found.is(wanted.expose()) => None,
        (Err(problem), _) => Some(problem.cause),
        (Ok(Content::Absent), Provider::Git) => Some(format!("your {source} key arrives with the next run")),
        (Ok(Content::Absent), _) => Some(format!("~/{path} is missing, so your {source} key is not in use")),
        (Ok(_), Provider::Git) => {
            Some(format!("~/{path} is not your {source} key. Move it away, and the next run brings that one"))
        }
        (Ok(_), _) => Some(format!("~/{path} holds another login than your {source} key")),
    }
}

fn row(provider: Provider, home: &Path, logins: &Logins, note: &Note) -> Row {
    let found = |kind, source, name, expires| Row {
        provider,
        kind: Some(kind),
        source: Some(source),
        name,
        expires,
        notes: Vec::new(),
    };
    let unused = why_unused(provider, home, logins);
    let delivered = |is_default: bool| {
        let (kind, entry) = provider
            .kinds()
            .into_iter()
            .find_map(|kind| Some((kind, note.kinds.get(&kind).filter(|entry| entry.is_default == is_default)?)))?;
        Some(found(
            kind.as_str(),
            if is_default { "default" } else { "roster" },
            Some(entry.name.clone()),
            entry.expires,
        ))
    };
    let pasted = || {
        provider
            .kinds()
            .into_iter()
            .find(|kind| unused.is_none() && logins.in_force().contains_key(kind))
            .map(|kind| found(kind.as_str(), source_word(logins.source()), None, None))
    };
    let by_flow = || {
        let login = tools::LOGINS.iter().find(|login| login.provider == provider)?;
        let file = std::fs::read(home.join(login.path)).ok().filter(|file| login.is_in(file))?;
        Some(found("oauth", "tool", None, login.expiry(&file)))
    };
    let by_hand = || match provider {
        Provider::Git => {
            [SSH_KEY, ".ssh/id_ecdsa", ".ssh/id_rsa"].iter().any(|key| home.join(key).is_file()).then_some(Kind::SshKey)
        }
        Provider::Codex => home.join(tools::CODEX_AUTH).is_file().then_some(Kind::Openai),
        _ => None,
    };
    let row = delivered(false)
        .or_else(pasted)
        .or_else(by_flow)
        .or_else(|| delivered(true))
        .or_else(|| Some(found(by_hand()?.as_str(), "tool", None, None)));
    let mut row =
        row.unwrap_or(Row { provider, kind: None, source: None, name: None, expires: None, notes: Vec::new() });
    // What the roster names outranks their own login, which is then not missed.
    if row.source != Some("roster") {
        row.notes.extend(unused);
    }
    let kept = replaced::path(provider);
    if home.join(&kept).exists() {
        row.notes.push(format!("a login from another host replaced the token that you gave here; that is in ~/{kept}"));
    }
    row
}

pub fn show(invocation: &Invocation, home: &Path, logins: &Logins) {
    let note = Note::read(&std::fs::read(home.join(env::PATH)).unwrap_or_default());
    let rows = Provider::ALL.map(|provider| row(provider, home, logins, &note));
    invocation.print(&serde_json::json!({"source": logins.source(), "providers": rows}), |out| {
        let cells = |row: &Row| {
            let source = [row.source, row.name.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(": ");
            [
                row.provider.as_str().into(),
                row.kind.unwrap_or("not logged in").into(),
                source,
                row.expires.map(|time| time.to_string()).unwrap_or_default(),
            ]
        };
        table(out, ["PROVIDER", "KIND", "SOURCE", "EXPIRES"], rows.iter().map(cells))?;
        writeln!(out, "\nYour own logins are {}.", source_word(logins.source()))?;
        for row in &rows {
            row.notes.iter().try_for_each(|note| writeln!(out, "{}: {note}.", row.provider.as_str()))?;
        }
        Ok(())
    });
}
