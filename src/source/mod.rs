//! A roster from git. Anyone may push there, so only what an admin signed is copied out and obeyed.

mod history;
mod mirror;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use git2::{Oid, Repository};
use serde::{Deserialize, Serialize};

use self::history::{Blessing, Verdict};
use crate::ledger;
use crate::model::{Digest, Problem};
use crate::roster::{self, Source};
use crate::sys::dir::Attributes;
use crate::sys::lock::Lock;
use crate::sys::passwd::Database;
use crate::sys::trust::Trust;
use crate::sys::{files, text};

pub const CONFIG: &str = "/etc/provision-users/source.yaml";
const VERSION: u32 = 1;
/// Stands for the repository's root while a roster's paths are sorted out.
const ROOT: &str = "/(repository)";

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

    fn blessing(&self, path: &str) -> Option<Blessing> {
        let [commit, blob] = self.files.get(path)?;
        Some(Blessing { commit: commit.parse().ok()?, blob: blob.parse().ok()? })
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

/// Fetches the branch and accepts it, or records why not.
pub fn refresh(_lock: &Lock) -> Result<(), Problem> {
    let before = State::load()?;
    ledger::make_private(&place("trees"))?;
    let after = match accept(before.accepted.as_ref()) {
        Ok(accepted) => State { accepted: Some(accepted), refusal: None },
        Err(problem) => State { refusal: Some(problem), ..before.clone() },
    };
    if after == before {
        return Ok(());
    }
    ledger::save(&place("state.json"), VERSION, &after)?;
    // The tree before stays for one more change, since a `status` may be reading it.
    let kept = [before, after].map(|state| state.accepted.map(|accepted| accepted.tree()));
    let trees = files::list(place("trees"))?.into_iter().map(|name| place("trees").join(name));
    trees.filter(|tree| !kept.iter().flatten().any(|kept| kept == tree)).try_for_each(|tree| files::remove_tree(&tree))
}

fn first(mut problems: Vec<Problem>) -> Problem {
    problems.truncate(1);
    problems.pop().unwrap_or_else(|| Problem::new("it cannot be read", "check it with `validate`"))
}

fn accept(before: Option<&Accepted>) -> Result<Accepted, Problem> {
    let (database, config) = (Database::read()?, Path::new(CONFIG));
    let trust = Trust::Checked(&database);
    let source: Source =
        roster::parse(&trust.read(config)?, config, config.parent().unwrap_or(config)).map_err(first)?;
    trust.check(&source.allowed_signers)?;
    mirror::require_verifier()?;
    let (repository, tip) = mirror::fetch(&place("mirror.git"), &source)?;
    let origin = format!("{} {}", source.url, source.branch);
    let before = before.filter(|before| before.origin == origin);
    before.map_or(Ok(()), |before| refuse_rewind(&repository, tip, before))?;

    let path = source.path.as_deref().unwrap_or("roster.yaml");
    let (mut accepted, mut contents) =
        (Accepted { origin, tip: tip.to_string(), roster: path.to_owned(), files: BTreeMap::new() }, BTreeMap::new());
    let mut take = |path: &str| {
        let (blessing, content) =
            verified(&repository, tip, path, before.and_then(|before| before.blessing(path)), &source)?;
        accepted.files.insert(path.to_owned(), [blessing.commit, blessing.blob].map(|id| id.to_string()));
        contents.insert(path.to_owned(), content.clone());
        Ok(content)
    };
    let whole = Path::new(ROOT).join(path);
    let roster: roster::Roster =
        roster::parse(&text::decode(&take(path)?), Path::new(path), whole.parent().unwrap_or(&whole)).map_err(first)?;
    if let Some(folder) = roster.host_places().into_iter().find_map(|place| place.strip_prefix(ROOT).ok()) {
        return Err(Problem::new(
            format!("{path}: {} is a place on the host, not in the repository", folder.display()),
            "write its absolute path",
        ));
    }
    for named in roster.named_files().into_iter().filter(|named| named.starts_with(ROOT)) {
        let outside =
            || Problem::new(format!("{path} names a file above the repository's root"), "write its absolute path");
        take(&files::tidy(named).strip_prefix(ROOT).map_err(|_| outside())?.to_string_lossy())?;
    }
    for (path, content) in
        contents.iter().map(|(path, content)| (accepted.tree().join(path), content)).filter(|(path, _)| !path.exists())
    {
        files::write(&path, content, Attributes::PRIVATE)?;
    }
    Ok(accepted)
}

/// Others' commits may be rewritten away. The branch may not go back, or lose a commit that blessed a file.
fn refuse_rewind(repository: &Repository, tip: Oid, before: &Accepted) -> Result<(), Problem> {
    let went_back = before.tip.parse().is_ok_and(|old| old != tip && history::contains(repository, old, tip));
    let blessings = before.files.keys().filter_map(|path| before.blessing(path));
    if went_back || blessings.into_iter().any(|blessing| !history::contains(repository, tip, blessing.commit)) {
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

fn verified(
    repository: &Repository,
    tip: Oid,
    path: &str,
    accepted: Option<Blessing>,
    source: &Source,
) -> Result<(Blessing, Vec<u8>), Problem> {
    let damaged = |error: git2::Error| {
        Problem::new(
            format!("cannot read the history of {path}: {}", error.message()),
            format!("delete {}, and run again", repository.path().display()),
        )
    };
    match history::judge(repository, tip, path, accepted, &|commit| {
        mirror::is_signed(repository, commit, &source.allowed_signers)
    })
    .map_err(damaged)?
    {
        Verdict::Blessed(blessing) => {
            Ok((blessing, repository.find_blob(blessing.blob).map_err(damaged)?.content().to_vec()))
        }
        Verdict::Missing => {
            Err(Problem::new(format!("the branch has no regular file {path}"), "add it in a signed commit"))
        }
        Verdict::Unsigned { culprit, since, blob } => {
            let review = since.map_or_else(
                || format!("git show {blob}"),
                |since| format!("git diff {:.12} {:.12} -- {path}", since.to_string(), tip.to_string()),
            );
            Err(Problem::new(
                format!("{path} was changed in {:.12}, which no admin signed", culprit.to_string()),
                format!(
                    "revert it; or read `{review}`, and push a signed commit with the line `{}`",
                    history::approval(blob)
                ),
            ))
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_version_1_state_opens_whole() {
        crate::ledger::assert_opens_whole::<super::State>(include_str!("../../tests/fixtures/source-v1.json"));
    }
}
