//! The page itself.

use askama::Template;
use http::StatusCode;

use super::visit::Visit;
use super::workstation::{State, Workstation};
use crate::commands::auth::{Row, Source, Status, Summary};
use crate::home::logins::ssh_key;
use crate::home::tools;
use crate::model::{CredentialSource, Problem, Provider, Secret, Tier, listed};
use crate::sys::{files, process};
use crate::web::reply::{self, Offer, Refusal, Reply};
use crate::web::routes::Profile;

const MB: u64 = 1 << 20;
const OWN_HOME: &str = "Work in your own home, without sudo";

#[derive(Template)]
#[template(path = "workstation.html")]
struct Page {
    profile: Profile,
    host: String,
    can_sign_out: bool,
    notice: Option<Result<String, Problem>>,
    workstation: Workstation,
    /// Logins that cannot be read must not keep them from the terminal, where they can mend that.
    logins: Result<Summary, Problem>,
    git_key: Option<String>,
}

pub async fn show(visit: Visit) -> Reply {
    match visit.work(|visit| Ok(reply::page(StatusCode::OK, &Page::gather(visit)))).await {
        Ok(reply) => reply,
        Err(problem) => Refusal::of(StatusCode::INTERNAL_SERVER_ERROR, "Your page failed", problem)
            .offering(Offer::Page)
            .reply(visit.format),
    }
}

impl Page {
    fn gather(visit: &Visit) -> Self {
        let account = &visit.owner.account;
        let (workstation, logins) = crate::sys::pool::both(
            || Workstation::observe(&visit.profile, &account.dir),
            || Status::for_new_shell(account).map(|status| status.summary()),
        );
        // From the private key, since a `.pub` beside it may be missing or stale.
        let key = files::read(&account.dir.join(ssh_key::PATH), 1 << 20).ok().flatten();
        let derived = key.and_then(|key| ssh_key::public_key(&Secret::new(key.text())).ok()?);
        let beside = || {
            Some(
                files::read(&account.dir.join(ssh_key::PATH).with_extension("pub"), 1 << 14).ok()??.text().into_owned(),
            )
        };
        Self {
            profile: visit.profile.clone(),
            host: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
            can_sign_out: visit.can_sign_out,
            notice: visit.owner.swap_notice(None),
            workstation,
            logins,
            git_key: derived
                .or_else(beside)
                .filter(|key| !key.contains("PRIVATE KEY"))
                .map(|key| key.trim().to_owned()),
        }
    }

    fn title(&self) -> &str {
        self.profile.name.as_deref().unwrap_or(&self.profile.user)
    }

    fn allowances(&self) -> Vec<String> {
        let Profile { tier, namespaces, has_cluster, has_vault, .. } = &self.profile;
        let (host, cluster, vault) = match tier {
            Tier::Admin => {
                let host = if self.workstation.pod.is_some() { OWN_HOME } else { "Administer this host, with sudo" };
                (host, "Manage the whole cluster".into(), "Manage all of Vault")
            }
            Tier::PowerUser => {
                (OWN_HOME, "Read the cluster, except its secrets".into(), "Read your tier's secrets in Vault")
            }
            Tier::NamespaceOwner => (
                OWN_HOME,
                format!("Manage your namespaces: {}", listed(namespaces)),
                "Read and write their secrets in Vault",
            ),
        };
        let mut allowances = vec![host.to_owned()];
        if *has_cluster {
            allowances.push(cluster);
        }
        if *has_vault {
            allowances.push(vault.into());
        }
        allowances
    }
}

fn name_of(row: &Row) -> &'static str {
    match row.provider {
        Provider::Factory => "Factory",
        Provider::Github => "GitHub",
        provider => tools::of(provider).map_or(provider.as_str(), |tool| tool.title),
    }
}

fn origin_of(row: &Row) -> &'static str {
    match row.source {
        Some(Source::Roster) => "A key that the admin gave you",
        Some(Source::Default) => "The team's key",
        Some(Source::Shared) => "Your own key, on all your hosts",
        Some(Source::Local) => "Your own key, on this host only",
        Some(Source::Tool) => "The tool's own login",
        None => "Paste a key to use it",
    }
}

fn has_flow(row: &Row) -> bool {
    tools::of(row.provider).is_some_and(|tool| process::is_installed(tool.program))
}

/// Their own login outranks the team's key, and a note tells of one that is passed over.
fn may_have_own(row: &Row) -> bool {
    !matches!(row.source, None | Some(Source::Default)) || !row.notes.is_empty()
}
