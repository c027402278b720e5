//! `import`: a roster for a hand-run host. What cannot be told is marked, and nothing is changed.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};

use super::{Exit, Invocation, Outcome, refusal, require_root};
use crate::engine::Context;
use crate::host::routes;
use crate::ledger::{Ledger, RouteTable};
use crate::model::{Checked, Finding, KubeUser, Login, Problem, Tier, Topic, UserName, listed, quoted};
use crate::roster::{self, Roster};
use crate::services::transport::{text_at, texts_at};
use crate::services::vault::Vault;
use crate::services::vault::users::{self, Entries};
use crate::sys::passwd::{Database, Passwd};

const HEADER: &str = "\
# A roster for this host as it stands, from `provision-users import`. Settle each line marked CHECK, then run `plan`.
# An account that is left out keeps its route, and is reported until it is listed or offboarded.
";

#[derive(Clone, Copy, Debug)]
pub struct VaultFlags<'a> {
    pub address: &'a str,
    pub token_file: &'a Path,
    pub ca_file: Option<&'a Path>,
    /// `MOUNT/PATH#FIELD`.
    pub k8s_users: &'a str,
}

fn parse(text: &str) -> Result<Roster, Vec<Problem>> {
    roster::parse(text, Path::new("import"), Path::new("/"))
}

/// JSON is YAML, and in it no text can be mistaken for anything else.
fn vault_section(flags: VaultFlags<'_>) -> String {
    let (secret, field) = flags.k8s_users.split_once('#').unwrap_or((flags.k8s_users, "k8s_users"));
    let (mount, path) = secret.split_once('/').unwrap_or(("secret", secret));
    let whole = |path: &Path| std::path::absolute(path).unwrap_or_default().to_string_lossy().into_owned();
    let mut section = json!({"address": flags.address, "token_file": whole(flags.token_file), "k8s_users": {"mount": mount, "path": path, "field": field}});
    section
        .as_object_mut()
        .into_iter()
        .for_each(|fields| fields.extend(flags.ca_file.map(|path| ("ca_file".into(), whole(path).into()))));
    format!("vault: {section:#}\n")
}

pub fn run(invocation: &Invocation, flags: Option<VaultFlags<'_>>) -> Outcome {
    require_root()?;
    let (section, mut context) =
        (flags.map(vault_section), invocation.context().or_else(|_| Context::without_roster())?);
    if let Some(section) = &section {
        context.roster =
            parse(&format!("users: {{}}\n{section}")).map_err(|problems| Finding::errors(Topic::ROSTER, problems))?;
    }
    let field = context.roster.vault.as_ref().and_then(|vault| Some((vault, vault.k8s_users.as_ref()?)));
    let entries = field
        .map(|(vault, field)| users::observe(&Vault::connect(vault, context.client_options())?, field))
        .transpose()
        .map_err(refusal(Topic::VAULT))?;
    let table = routes::observe().history(&Ledger::default()).map_err(refusal(Topic::ROUTES))?.published;

    let mut importer = Importer {
        database: &context.database,
        table: &table,
        entries: entries.as_ref(),
        claimed: BTreeSet::new(),
        logins: BTreeSet::new(),
    };
    let mut people: Vec<(&String, &Passwd)> =
        context.database.users.iter().filter(|(_, entry)| !entry.uid.is_system()).collect();
    people.sort_by_key(|(_, entry)| entry.uid);
    let body: String = people.into_iter().map(|(name, entry)| importer.describe(name, entry)).collect();
    let is_empty = body.lines().all(|line| line.trim().starts_with('#'));
    let mut text = format!("{HEADER}\nusers:{}\n{body}", if is_empty { " {}" } else { "" });
    let unclaimed = entries.iter().flat_map(|entries| entries.0.keys()).filter(|key| !importer.claimed.contains(*key));
    for (what, names) in [
        ("k8s_users entries that fit no account here", listed(unclaimed.map(|key| quoted(key)))),
        (
            "routes to accounts that /etc/passwd lacks",
            listed(table.accounts().into_iter().filter(|name| !context.database.users.contains_key(*name)).map(quoted)),
        ),
    ] {
        if !names.is_empty() {
            let _ = writeln!(text, "  # CHECK: {what}: {names}");
        }
    }
    text += &section.map(|section| format!("\n{section}")).unwrap_or_default();
    invocation.print(&json!({"roster": text}), |out| out.write_all(text.as_bytes()));
    Ok(Exit::Done)
}

struct Importer<'a> {
    database: &'a Database,
    table: &'a RouteTable,
    entries: Option<&'a Entries>,
    /// The `k8s_user` names and the logins that have been given out.
    claimed: BTreeSet<String>,
    logins: BTreeSet<String>,
}

impl Importer<'_> {
    fn describe(&mut self, name: &str, entry: &Passwd) -> String {
        match self.person(name, entry) {
            Ok((fields, doubts)) => {
                doubts.iter().flat_map(|doubt| ["  # CHECK: ", name, ": ", doubt, "\n"]).collect::<String>()
                    + &format!("  {name}: {{{fields}}}\n")
            }
            Err(why) => format!("  # CHECK: {} is left out: {why}\n", quoted(name)),
        }
    }

    /// The only entry whose key or address names the account or its login.
    fn entry_for(&self, name: &str, login: &Login) -> Option<(&String, &Value)> {
        let fits = |(key, entry): &(&String, &Value)| {
            [key.as_str(), text_at(entry, "/email").split('@').next().unwrap_or_default()]
                .iter()
                .any(|known| [name, login].contains(known))
        };
        let mut fitting = self.entries?.0.iter().filter(|(key, _)| !self.claimed.contains(*key)).filter(fits);
        fitting.next().filter(|_| fitting.next().is_none())
    }

    fn person(&mut self, name: &str, account: &Passwd) -> Result<(String, Vec<String>), String> {
        UserName::parse(name).map_err(|_| "the roster cannot hold that name")?;
        let routes = self.table.routes();
        let login = match routes.iter().filter(|(_, to)| *to == name).map(|(login, _)| *login).collect::<Vec<_>>()[..] {
            [] => return Err("no route leads to it, so its Authentik name is not known".into()),
            [login] => Login::parse(login)
                .ok()
                .filter(|login| login.local_part() == &**login)
                .ok_or("the maps cannot hold its login as it is")?,
            ref several => {
                return Err(format!(
                    "several logins lead to it, and a roster holds one: {}",
                    listed(several.iter().map(|login| quoted(login)))
                ));
            }
        };
        if !self.logins.insert(login.to_lowercase()) {
            return Err("its login also leads to another account".into());
        }
        let (mut doubts, found) =
            (Vec::new(), self.entry_for(name, &login).map(|(key, entry)| (key.clone(), entry.clone())));
        let (key, entry) = found.unwrap_or_else(|| {
            doubts.push("no k8s_users entry was found, so k8s_user and the tier are guesses".into());
            (name.trim_matches(['_', '-']).to_owned(), Value::Null)
        });
        let listed_tier = Tier::ALL.into_iter().find(|tier| tier.as_str() == text_at(&entry, "/role"));
        let is_host_admin =
            self.table.admins.contains(name) || listed_tier.is_none() && self.database.is_in_sudo_group(name);
        let tier = if is_host_admin { Tier::Admin } else { listed_tier.unwrap_or(Tier::PowerUser) };
        if !entry.is_null() && listed_tier != Some(tier) {
            doubts.push(format!("the host says {tier}, and k8s_users says {}", quoted(text_at(&entry, "/role"))));
        } else if tier == Tier::Admin && !self.database.is_in_sudo_group(name) {
            doubts.push("as an admin they would get sudo, which they lack now".into());
        }
        if tier != Tier::NamespaceOwner && !texts_at(&entry, "/namespaces").is_empty() {
            doubts.push(format!(
                "k8s_users gives them namespaces, which the {tier} tier has not; that blocks them until `cutover`"
            ));
        }
        let mut fields = vec![("authentik_user", json!(login)), ("k8s_user", json!(key)), ("tier", json!(tier))];
        fields.extend((tier == Tier::NamespaceOwner).then(|| ("namespaces", json!(texts_at(&entry, "/namespaces")))));
        fields.extend(users::email_in(&entry).map(|email| ("email", json!(email))));
        fields.push(("uid", json!(account.uid)));
        fields.extend(
            account
                .shell
                .to_str()
                .filter(|shell| !["/bin/bash", ""].contains(shell))
                .map(|shell| ("shell", json!(shell))),
        );
        let fields = fields.iter().map(|(key, value)| format!("{key}: {value}")).collect::<Vec<_>>().join(", ");
        if let Some(problem) = parse(&format!("users:\n  {name}: {{{fields}}}")).err().into_iter().flatten().next() {
            return Err(problem.cause.trim_start_matches("import:2: ").to_owned());
        }
        if KubeUser::parse(&key).is_ok() && !self.claimed.insert(key) {
            return Err("the k8s_user that it would get is taken".into());
        }
        Ok((fields, doubts))
    }
}
