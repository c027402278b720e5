//! "Log in once": a user's own logins, between their home and their private part of the store.

use std::collections::{BTreeMap, BTreeSet};

use super::files::HomeFiles;
use super::private::{self, Private};
use crate::home::file::Edit;
use crate::home::logins::variables::{self, OwnVariables, SharedVariable};
use crate::home::logins::{self, Adoption, Login, Logins};
use crate::home::tools::KeyFile;
use crate::home::worker::Job;
use crate::home::{env, tools};
use crate::ledger::Written;
use crate::model::{
    Checked, Credential, CredentialSource, Digest, Kind, Plan, Problem, Provider, Secret, Topic, VariableName,
};
use crate::roster::Member;
use crate::secrets::{Bundle, Edits};
use crate::sys::dir::Entry;

const VARIABLE_PREFIX: &str = "variable:";

/// The store is written first. The jobs follow only if that worked.
#[derive(Debug, Default)]
pub struct Sync {
    pub edits: Edits,
    pub jobs: Vec<Job>,
    /// What it does, in words.
    pub summaries: Vec<String>,
}

fn login_name(kind: Kind) -> String {
    format!("login:{}", kind.as_str())
}

pub fn backup_prefix(host: &str) -> String {
    format!("backup:{host}:")
}

fn entry(kind: Kind, value: Secret, description: &str) -> Credential {
    Credential { kind, value, description: description.to_owned(), expires: None }
}

/// Their own logins, where the store is out of reach.
pub fn as_found(home: &HomeFiles) -> Logins {
    if let Entry::Is(file) = home.get(logins::PATH) {
        Logins::parse(file).unwrap_or_default()
    } else {
        Logins::default()
    }
}

/// Plans all that passes between one home and the store. Gives their own logins as they will then be.
pub fn plan(
    member: &Member<'_>,
    home: &HomeFiles,
    private: &Private,
    (host, is_new): (&str, bool),
    plan: &mut Plan<Edit>,
) -> (Logins, Sync) {
    let (name, source, mut sync) = (member.name(), member.user.credential_source, Sync::default());
    if let Some(problem) = &private.problem {
        plan.fail(name, Topic::CREDENTIALS, problem.clone());
        return (as_found(home), sync);
    }
    if !private.edits.is_empty() {
        sync.summaries.push(format!(
            "note in the store that their private credentials are those of {}",
            member.user.authentik_user
        ));
        sync.edits.clone_from(&private.edits);
    }
    // What a user has done to their own file must not hold up a rotation, or fail the run.
    let own = logins(home, source, &private.bundle, &mut sync)
        .map_err(|problem| plan.warn(name, Topic::CREDENTIALS, problem));
    if own.as_ref().is_ok_and(|own| own.chosen_source.unwrap_or(source) == CredentialSource::Shared) {
        backups(home, host, is_new, &private.bundle, &mut sync);
    }
    if !sync.edits.is_empty() {
        sync.edits.push(private::owner_entry(member.user));
    }
    (own.unwrap_or_default(), sync)
}

/// A key file that holds just their pasted key is derived from `logins.json`, so a run may rewrite it and lose nothing.
pub fn claim_key_files(home: &HomeFiles, written: &mut Written) {
    let Entry::Is(logins) = home.get(logins::PATH) else { return };
    for file in tools::key_files() {
        if let Entry::Is(found) = home.get(file.field.path)
            && let Ok(logins) = Logins::parse(logins)
            && logins.in_force().get(&file.kind).is_some_and(|key| (file.render)(key).as_bytes() == found)
        {
            written.expect(file.field.path, Digest::of(found));
        }
    }
}

/// The tools to which the user has logged in by themselves.
pub fn logged_in(home: &HomeFiles, own: &Logins, written: &Written, restoring: &Sync) -> BTreeSet<Provider> {
    let holds = |path: &str, test: &dyn Fn(&[u8]) -> bool| matches!(home.get(path), Entry::Is(file) if test(file));
    let is_restored = |path: &str| restoring.jobs.iter().any(|job| matches!(job, Job::File(edit) if edit.path == path));
    let mut providers: BTreeSet<Provider> = own.in_force().keys().filter_map(|kind| kind.provider()).collect();
    for tool in tools::ALL {
        let by_flow = tool.own_logins().any(|field| holds(field.path, &|file| field.is_in(file)));
        // A key given to the tool itself is neither what we wrote nor what `auth` derived.
        let by_key = tool.key_file.as_ref().is_some_and(|KeyFile { kind, field, .. }| {
            let is_forgotten =
                || written.is_empty() && holds(env::PATH, &|file| env::Note::read(file).kinds.contains_key(kind));
            holds(field.path, &|file| !written.holds(field.path, &Digest::of(file)) && !is_forgotten())
        });
        if by_flow || by_key || is_restored(tool.login.path) {
            providers.insert(tool.provider);
        }
    }
    providers
}

/// Plans the exchange of the long-lived logins, and gives them as they will then be.
fn logins(
    home: &HomeFiles,
    roster_source: CredentialSource,
    bundle: &Bundle,
    sync: &mut Sync,
) -> Result<Logins, Problem> {
    let file = match home.get(logins::PATH) {
        Entry::Is(file) => Some(file),
        Entry::Absent => None,
        Entry::Other(_) => return Ok(Logins::default()),
    };
    let found = file.map(|file| Logins::parse(file)).transpose()?;
    let mut next = Logins { roster_source, ..found.clone().unwrap_or_default() };
    let mut stored = BTreeMap::new();
    for (name, credential) in bundle.iter().filter(|(name, _)| name.starts_with("login:")) {
        let Credential { kind, value, .. } = credential.clone()?;
        stored.extend((*name == login_name(kind) && kind.provider().is_some()).then_some((kind, value)));
    }

    let is_shared = next.source() == CredentialSource::Shared;
    // What was given while the logins were shared still goes out after the user has switched.
    let may_collect = is_shared || roster_source == CredentialSource::Shared;
    for (kind, Login { value, pending }) in next.shared.iter().filter(|_| may_collect) {
        // One that the store has never heard of goes out too, so that a lost store loses no login.
        if stored.get(kind).map_or(!value.expose().is_empty(), |known| *pending && known != value) {
            sync.summaries.push(format!(
                "{} their {} login in the store",
                if value.expose().is_empty() { "revoke" } else { "keep" },
                kind.as_str()
            ));
            sync.edits.push((login_name(*kind), Some(entry(*kind, value.clone(), "their own login"))));
            stored.insert(*kind, value.clone());
        }
    }
    if is_shared {
        next.shared = stored
            .into_iter()
            .filter(|(_, value)| !value.expose().is_empty())
            .map(|(kind, value)| (kind, Login { value, pending: false }))
            .collect();
    } else {
        next.shared.retain(|_, _| !may_collect);
    }
    if may_collect {
        let shared = variables(&next.variables, bundle, sync)?;
        next.variables.shared = if is_shared { shared } else { BTreeMap::new() };
    }
    // A key of their own may have stood in the shared one's place until now.
    let lacks_key = next.in_force().contains_key(&Kind::SshKey) && *home.get(logins::ssh_key::PATH) == Entry::Absent;
    if lacks_key || found.as_ref().map_or(!next.shared.is_empty() || !next.variables.is_empty(), |found| *found != next)
    {
        sync.summaries.push("bring their logins here up to date".into());
        sync.jobs.push(Job::Logins(Adoption { seen: file.map(Digest::of), logins: next.clone() }));
    }
    Ok(next)
}

/// Plans to store the variables that were set or unset here, and gives the shared ones as they will then be.
fn variables(
    own: &OwnVariables,
    bundle: &Bundle,
    sync: &mut Sync,
) -> Result<BTreeMap<VariableName, SharedVariable>, Problem> {
    let mut stored = BTreeMap::new();
    for (entry, credential) in bundle {
        let name = entry.strip_prefix(VARIABLE_PREFIX).and_then(|name| VariableName::parse(name).ok());
        if let Some(name) = name.filter(|name| variables::check_name(name).is_ok()) {
            stored.insert(name, credential.clone()?.value);
        }
    }
    // The file is the user's to edit, so what it adds to the store is bounded here too.
    if own.shared.values().any(|variable| variable.pending && !variable.value.expose().is_empty()) {
        own.check_size()?;
    }
    for (name, SharedVariable { value, pending, .. }) in &own.shared {
        if stored.get(name).map_or(!value.expose().is_empty(), |known| *pending && known != value) {
            let verb = if value.expose().is_empty() { "unset" } else { "keep" };
            sync.summaries.push(format!("{verb} their variable {name} in the store"));
            let credential = entry(Kind::Other, value.clone(), "their own variable");
            sync.edits.push((format!("{VARIABLE_PREFIX}{name}"), Some(credential)));
            stored.insert(name.clone(), value.clone());
        }
    }
    stored.retain(|_, value| !value.expose().is_empty());
    let settled = stored.into_iter().map(|(name, value)| {
        let is_given_here = own.shared.get(&name).is_some_and(|was| was.is_given_here && was.value == value);
        (name, SharedVariable { value, pending: false, is_given_here })
    });
    Ok(settled.collect())
}

/// Logins whose refresh token works once are backed up for this host alone, and come back only into a new account.
fn backups(home: &HomeFiles, host: &str, is_new: bool, bundle: &Bundle, sync: &mut Sync) {
    for tools::Tool { provider, login, .. } in tools::ALL {
        let (tool, name) = (provider.as_str(), backup_prefix(host) + provider.as_str());
        let kept =
            bundle.get(&name).and_then(|credential| credential.as_ref().ok()).map(|credential| &credential.value);
        match (home.get(login.path), kept) {
            (Entry::Is(file), _) if login.is_in(file) => {
                let value = str::from_utf8(file).ok().map(Secret::new).filter(Credential::can_hold);
                if let Some(value) = value.filter(|value| {
                    kept != Some(value) && serde_json::from_str::<serde::de::IgnoredAny>(value.expose()).is_ok()
                }) {
                    sync.summaries.push(format!("back up their {tool} login"));
                    sync.edits.push((name, Some(entry(Kind::Other, value, "a login of one host"))));
                }
            }
            (Entry::Absent, Some(kept)) if is_new => {
                sync.summaries.push(format!("restore their {tool} login"));
                sync.jobs.push(Job::File(Edit {
                    path: login.path.into(),
                    content: Some(kept.expose().into()),
                    replaces: None,
                }));
            }
            (Entry::Absent | Entry::Is(_), Some(_)) => {
                sync.summaries.push(format!("drop the backup of their {tool} login, as they have logged out"));
                sync.edits.push((name, None));
            }
            _ => {}
        }
    }
}
