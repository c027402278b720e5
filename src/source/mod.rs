//! A roster from git. Anyone may push there, so only what an admin signed is copied out and obeyed.

pub mod base;
mod history;
mod mirror;
pub mod seen;
mod signed;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use git2::{Oid, Repository};
use serde::{Deserialize, Serialize};

use self::history::Blessing;
use self::signed::Branch;
use crate::ledger;
use crate::model::{Digest, Problem};
use crate::roster::{self, Source};
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::lock::Lock;
use crate::sys::passwd::Database;
use crate::sys::trust::Trust;

pub const CONFIG: &str = "/etc/provision-users/source.yaml";
const VERSION: u32 = 1;
const MIRROR: &str = "mirror.git";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    accepted: Option<Accepted>,
    /// Why the branch as it stood at the last fetch is not followed.
    pub refusal: Option<Problem>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Accepted {
    /// The repository and the branch. When root names others, their history is judged afresh.
    origin: String,
    /// The branch may not go back from here. It is never a refused commit, which may be taken off again.
    tip: String,
    roster: String,
    /// Each path's blessing commit and blob.
    files: BTreeMap<String, [String; 2]>,
}

fn place(name: &str) -> PathBuf {
    ledger::state_path("source").join(name)
}

impl Accepted {
    /// Named by its content, so that a new one is whole before the state points to it.
    fn tree(&self) -> PathBuf {
        place("trees").join(Digest::of(serde_json::json!(self.files).to_string()).short())
    }

    fn blessings(&self) -> BTreeMap<&str, Blessing> {
        let parse =
            |[commit, blob]: &[String; 2]| Some(Blessing { commit: commit.parse().ok()?, blob: blob.parse().ok()? });
        self.files.iter().filter_map(|(path, ids)| Some((path.as_str(), parse(ids)?))).collect()
    }
}

impl State {
    pub fn load() -> Result<Self, Problem> {
        Ok(ledger::load(&place("state.json"), VERSION, "delete it: the next run checks the branch's whole history")?
            .unwrap_or_default())
    }

    /// The last good roster.
    pub fn roster(&self) -> Result<PathBuf, Problem> {
        let unfetched = || {
            Problem::new(
                format!("no roster has been fetched for {CONFIG} yet"),
                "run `provision-users apply`, or `rehearse`",
            )
        };
        self.accepted
            .as_ref()
            .map(|accepted| accepted.tree().join(&accepted.roster))
            .ok_or_else(|| self.refusal.clone().unwrap_or_else(unfetched))
    }
}

/// Fetches the branch, accepts the newest that is signed on it, and records why if that is not its tip.
pub fn refresh(_lock: &Lock) -> Result<(), Problem> {
    let before = State::load()?;
    ledger::make_private(&place("trees"))?;
    let fetched = fetch();
    if let Err(problem) = seen::note(fetched.as_ref().ok().map(|fetched| fetched.tip)) {
        tracing::warn!("{}, so a push may be noticed late", problem.cause);
    }
    let after = fetched
        .and_then(|fetched| accept(fetched, before.accepted.as_ref()))
        .unwrap_or_else(|problem| State { refusal: Some(problem), ..before.clone() });
    if after == before {
        return Ok(());
    }
    ledger::save(&place("state.json"), VERSION, &after)?;
    // The tree before stays for one more change, since a `status` may be reading it.
    let kept = [before, after].map(|state| state.accepted.map(|accepted| accepted.tree()));
    let trees = files::list(place("trees"))?.into_iter().map(|name| place("trees").join(name));
    trees.filter(|tree| !kept.iter().flatten().any(|kept| kept == tree)).try_for_each(|tree| files::remove_tree(&tree))
}

/// The commit at which the branch stands on the server.
pub fn remote_head() -> Result<Oid, Problem> {
    mirror::head(&place(MIRROR), &read_config(Trust::Checked(&Database::read()?))?)
}

fn read_config(trust: Trust<'_>) -> Result<Source, Problem> {
    let config = Path::new(CONFIG);
    roster::parse(&trust.read(config)?, config, config.parent().unwrap_or(config)).map_err(signed::first)
}

struct Fetched {
    source: Source,
    repository: Repository,
    tip: Oid,
}

fn fetch() -> Result<Fetched, Problem> {
    let database = Database::read()?;
    let trust = Trust::Checked(&database);
    let source = read_config(trust)?;
    trust.check(&source.allowed_signers)?;
    mirror::require_verifier()?;
    let (repository, tip) = mirror::fetch(&place(MIRROR), &source)?;
    Ok(Fetched { source, repository, tip })
}

fn accept(Fetched { source, repository, tip }: Fetched, before: Option<&Accepted>) -> Result<State, Problem> {
    let origin = format!("{} {}", source.url, source.branch);
    let before = before.filter(|before| before.origin == origin);
    before.map_or(Ok(()), |before| refuse_rewind(&repository, tip, before))?;

    let path = source.path.as_deref().unwrap_or("roster.yaml");
    let accepted = before.map(Accepted::blessings).unwrap_or_default();
    let branch = Branch { repository: &repository, tip, allowed_signers: &source.allowed_signers, accepted };
    let selection = branch.select(path)?;
    let tip = match before {
        _ if selection.refusal.is_none() => tip.to_string(),
        Some(before) if branch.accepted.get(path) == Some(&selection.roster) => before.tip.clone(),
        _ => selection.roster.commit.to_string(),
    };
    let ids = |version: &Blessing| [version.commit.to_string(), version.blob.to_string()];
    let files = selection.files.iter().map(|(path, version)| (path.clone(), ids(version))).collect();
    let accepted = Accepted { origin, tip, roster: path.to_owned(), files };
    for (path, version) in &selection.files {
        let copy = accepted.tree().join(path);
        if !copy.exists() {
            files::write(&copy, &branch.content(path, *version)?, Attributes::PRIVATE)?;
        }
    }
    Ok(State { accepted: Some(accepted), refusal: selection.refusal })
}

/// Others' commits may be rewritten away. The branch may not go back, or lose a commit that blessed a file.
fn refuse_rewind(repository: &Repository, tip: Oid, before: &Accepted) -> Result<(), Problem> {
    let went_back = before.tip.parse().is_ok_and(|old| old != tip && history::contains(repository, old, tip));
    if went_back || before.blessings().values().any(|blessing| !history::contains(repository, tip, blessing.commit)) {
        let cause = format!(
            "the branch was rewound: it stood at {:.12}, and now stands at {:.12}",
            before.tip,
            tip.to_string()
        );
        return Err(Problem::new(
            cause,
            "push the lost commits again; to go back on purpose, sign a commit that reverts them",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_1_state_opens_whole() {
        crate::ledger::assert_opens_whole::<super::State>(include_str!("../../tests/fixtures/source-v1.json"));
    }
}
