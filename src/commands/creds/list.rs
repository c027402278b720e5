//! `creds list`.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::Serialize;

use crate::commands::{Exit, Invocation};
use crate::engine::credentials::private::OWNER_ENTRY;
use crate::model::{Credential, Finding, Kind, Owner, Topic, UserName, listed};
use crate::report::status::table;
use crate::report::text;
use crate::secrets::Contents;

#[derive(Serialize)]
struct Row<'a> {
    name: &'a str,
    /// `None` for a shared one.
    user: Option<&'a UserName>,
    kind: Kind,
    masked: String,
    description: &'a str,
    expires: Option<Timestamp>,
    used_by: Vec<&'a UserName>,
}

/// The end of a long API key, as its provider's console shows it. Of anything else, nothing.
fn masked(Credential { kind, value, .. }: &Credential) -> String {
    let value = value.expose();
    match value.get(value.len().saturating_sub(4)..).filter(|_| value.len() >= 32 && kind.variable().is_some()) {
        _ if value.is_empty() => "(revoked)".to_owned(),
        end => format!("****{}", end.unwrap_or_default()),
    }
}

pub fn show(
    invocation: &Invocation,
    contents: &Contents,
    using: &BTreeMap<(Owner, String), BTreeSet<&UserName>>,
    mut findings: Vec<Finding>,
) -> Exit {
    let mut rows = Vec::new();
    for (owner, bundle) in contents {
        for (name, credential) in bundle.iter().filter(|(name, _)| *name != OWNER_ENTRY) {
            let used_by = using.get(&(owner.clone(), name.clone())).into_iter().flatten().copied().collect();
            match credential {
                Ok(found @ Credential { kind, description, expires, .. }) => {
                    rows.push(Row {
                        name,
                        user: owner.user(),
                        kind: *kind,
                        masked: masked(found),
                        description,
                        expires: *expires,
                        used_by,
                    });
                }
                Err(problem) => findings.push(Finding::error(owner.user(), Topic::CREDENTIALS, problem.clone())),
            }
        }
    }
    invocation.print(&serde_json::json!({"credentials": rows, "findings": findings}), |out| {
        let cells = |row: &Row<'_>| {
            let (owner, expires) = (
                row.user.map_or("(shared)", |user| user),
                row.expires.map_or("-".into(), |time| time.strftime("%F").to_string()),
            );
            [row.name, owner, row.kind.as_str(), &row.masked, &expires, &listed(&row.used_by), row.description]
                .map(str::to_owned)
        };
        table(out, ["NAME", "OWNER", "KIND", "VALUE", "EXPIRES", "USED BY", "DESCRIPTION"], rows.iter().map(cells))?;
        text::refusal(out, &findings)
    });
    Exit::after(&findings)
}
