//! The JSON form that `creds import` reads. No message quotes a value from it.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use crate::model::{Checked, Credential, CredentialName, Kind, Problem, Secret, quoted};
use crate::sys::json;

const SECTIONS: [&str; 3] = ["factory", "github", "providers"];

#[derive(Debug, Default)]
pub struct Import {
    pub credentials: BTreeMap<CredentialName, Credential>,
    pub defaults: BTreeMap<Kind, CredentialName>,
}

fn object(value: Option<&Value>) -> Result<Map<String, Value>, Problem> {
    match value {
        None | Some(Value::Null) => Ok(Map::new()),
        Some(Value::Object(fields)) => Ok(fields.clone()),
        Some(_) => Err(Problem::new("this is not a JSON object", "write it inside `{ }`")),
    }
}

fn credential(section: &str, entry: &Value) -> Result<Credential, Problem> {
    let text = |key: &str| entry.get(key).and_then(Value::as_str).map(str::trim).filter(|text| !text.is_empty());
    let kind = match text("provider").filter(|_| section == "providers").unwrap_or(section).to_lowercase().as_str() {
        "claude" => Kind::Anthropic,
        "codex" => Kind::Openai,
        other => Kind::parse(other)
            .map_err(|problem| Problem::new("its `provider` is missing, or is not known", problem.remedy))?,
    };
    let value = match (text("api_key"), text("token")) {
        (Some(key), Some(token)) if key != token => {
            return Err(Problem::new("it has both an `api_key` and a `token`", "keep one of them"));
        }
        (key, token) => Secret::new(
            key.or(token).ok_or_else(|| Problem::new("it has no `api_key` or `token`", "add one, in quotes"))?,
        ),
    };
    if !Credential::can_hold(&value) {
        return Err(Problem::new("its value is over 64 KB, or holds a NUL", "check that it is a key"));
    }
    Ok(Credential { kind, value, description: text("description").unwrap_or_default().to_owned(), expires: None })
}

/// A name that stands in two sections gets its kind in front.
pub fn parse(text: &str) -> Result<Import, Vec<Problem>> {
    let root = json::parse(text).and_then(|root| object(Some(&root))).map_err(|problem| vec![problem])?;
    let unknown = root.keys().filter(|key| !SECTIONS.contains(&key.as_str()) && !key.starts_with(['_', '$']));
    let mut problems: Vec<Problem> = unknown
        .map(|key| Problem::new(format!("unknown section {}", quoted(key)), "use factory, github and providers"))
        .collect();
    let mut import = Import::default();
    for section in SECTIONS {
        let entries = |section: &str| object(root.get(section)).and_then(|fields| object(fields.get("credentials")));
        let own = entries(section).map_err(|problem| problems.push(problem.at(section))).unwrap_or_default();
        let default = root
            .get(section)
            .and_then(|fields| fields.get("default"))
            .and_then(Value::as_str)
            .filter(|name| !name.is_empty());
        if own.is_empty()
            && object(root.get(section))
                .is_ok_and(|fields| fields.keys().any(|key| key != "credentials" && key != "default"))
        {
            problems.push(Problem::new("it has no `credentials`", "put its entries under that key").at(section));
        } else if default.is_some_and(|name| !own.contains_key(name)) {
            problems.push(Problem::new("its `default` names none of its credentials", "correct the name").at(section));
        }
        for (given, entry) in &own {
            let is_shared = SECTIONS
                .iter()
                .any(|other| *other != section && entries(other).is_ok_and(|theirs| theirs.contains_key(given)));
            let named = credential(section, entry).and_then(|credential| {
                let name = CredentialName::parse(&if is_shared {
                    format!("{}-{given}", credential.kind.as_str())
                } else {
                    given.clone()
                })?;
                if import.credentials.contains_key(&name) {
                    Err(Problem::new(format!("the name {name} is taken"), "rename it"))
                } else {
                    Ok((name, credential))
                }
            });
            match named {
                Ok((name, credential)) => {
                    import.defaults.extend((default == Some(given)).then(|| (credential.kind, name.clone())));
                    import.credentials.insert(name, credential);
                }
                Err(problem) => problems.push(problem.at(format_args!("{section}, {}", quoted(given)))),
            }
        }
    }
    if problems.is_empty() { Ok(import) } else { Err(problems) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_section_gives_its_kind_and_a_name_in_two_of_them_stays_apart() {
        let import = parse(include_str!("../../tests/fixtures/import.json")).unwrap();
        let seen: Vec<_> = import
            .credentials
            .iter()
            .map(|(name, found)| format!("{name} {} {}", found.kind.as_str(), found.value.expose()))
            .collect();
        assert_eq!(seen, ["factory-work factory MARKER-1", "github-work github MARKER-2", "team anthropic MARKER-3"]);
        assert_eq!(&*import.defaults[&Kind::Github], "github-work");
    }

    #[test]
    fn every_fault_is_named_and_no_value_is() {
        let json = r#"{"gitlab": {}, "github": {"credentials": {"a": {"token": 1}}, "default": "b"}, "providers": {"credentials": {"c": {"api_key": "MARKER", "provider": "MARKER"}}}}"#;
        let message = format!("{:?}", parse(json).unwrap_err());
        assert!(
            ["`gitlab`", "`default`", "no `api_key`", "`provider`"].iter().all(|fault| message.contains(fault))
                && !message.to_uppercase().contains("MARKER"),
            "{message}"
        );
    }
}
