//! The newest signed roster on a fetched branch, with the newest signed version of each file that it names.
//!
//! Each file is judged alone, so that nobody holds off a change to one by spoiling another.

use std::collections::BTreeMap;
use std::path::Path;

use git2::{Oid, Repository};

use super::history::{self, Blessing, Judgement, Verdict};
use super::mirror;
use crate::model::Problem;
use crate::roster::{self, Roster};
use crate::sys::{files, text};

/// Stands for the repository's root while a roster's paths are sorted out.
const ROOT: &str = "/(repository)";

pub struct Branch<'a> {
    pub repository: &'a Repository,
    pub tip: Oid,
    pub allowed_signers: &'a Path,
    /// By path, the versions behind which this host does not go.
    pub accepted: BTreeMap<&'a str, Blessing>,
}

pub struct Selection {
    pub roster: Blessing,
    /// By path, with the roster. A file of which no version is signed is left out, and fails only what needs it.
    pub files: BTreeMap<String, Blessing>,
    /// The first reason why these are not the files at the tip.
    pub refusal: Option<Problem>,
}

impl Branch<'_> {
    /// Fails if no signed version of the roster can be used.
    pub fn select(&self, path: &str) -> Result<Selection, Problem> {
        let judgement = self.judge(path)?;
        let mut refusal = self.refusal(path, &judgement.verdict);
        for roster in judgement.usable(self.repository) {
            let roster = roster.map_err(|error| self.unreadable(path, &error))?;
            match named_paths(path, &self.content(path, roster)?) {
                Ok(named) => {
                    let mut selection = Selection { roster, files: BTreeMap::from([(path.into(), roster)]), refusal };
                    for named in named.iter().filter(|named| *named != path) {
                        self.add_named(named, &mut selection)?;
                    }
                    return Ok(selection);
                }
                Err(problem) => refusal = refusal.or(Some(problem)),
            }
        }
        Err(refusal.unwrap_or_else(|| missing(path)))
    }

    pub fn content(&self, path: &str, version: Blessing) -> Result<Vec<u8>, Problem> {
        let blob = self.repository.find_blob(version.blob).map_err(|error| self.unreadable(path, &error))?;
        Ok(blob.content().to_vec())
    }

    fn add_named(&self, path: &str, selection: &mut Selection) -> Result<(), Problem> {
        let judgement = self.judge(path)?;
        if selection.refusal.is_none() {
            selection.refusal = self.refusal(path, &judgement.verdict);
        }
        if let Some(newest) = judgement.usable(self.repository).next() {
            selection.files.insert(path.to_owned(), newest.map_err(|error| self.unreadable(path, &error))?);
        }
        Ok(())
    }

    fn judge(&self, path: &str) -> Result<Judgement, Problem> {
        let is_signed = |commit| mirror::is_signed(self.repository, commit, self.allowed_signers);
        history::judge(self.repository, self.tip, path, self.accepted.get(path).copied(), &is_signed)
            .map_err(|error| self.unreadable(path, &error))
    }

    fn unreadable(&self, path: &str, error: &impl std::fmt::Display) -> Problem {
        Problem::new(
            format!("cannot check the history of {path}: {error:#}"),
            format!("check that the disk has room, delete {}, and run again", self.repository.path().display()),
        )
    }

    fn refusal(&self, path: &str, verdict: &Verdict) -> Option<Problem> {
        match *verdict {
            Verdict::Blessed(_) => None,
            Verdict::Missing => Some(missing(path)),
            Verdict::Unsigned { culprit, since, blob } => {
                let review = match since {
                    Some(since) => format!("git diff {:.12} {:.12} -- {path}", since.to_string(), self.tip.to_string()),
                    None => format!("git show {blob}"),
                };
                Some(Problem::new(
                    format!("{path} was changed in {:.12}, which no admin signed", culprit.to_string()),
                    format!(
                        "revert it; or read `{review}`, and push a signed commit with the line `{}`",
                        history::approval(blob)
                    ),
                ))
            }
        }
    }
}

fn missing(path: &str) -> Problem {
    Problem::new(format!("the branch has no regular file {path}"), "add it in a signed commit")
}

pub fn first(problems: Vec<Problem>) -> Problem {
    problems.into_iter().next().unwrap_or_else(|| Problem::new("it cannot be read", "check it with `validate`"))
}

/// The files of the repository that the roster at `path` names.
fn named_paths(path: &str, content: &[u8]) -> Result<Vec<String>, Problem> {
    let whole = Path::new(ROOT).join(path);
    let roster: Roster =
        roster::parse(&text::decode(content), Path::new(path), whole.parent().unwrap_or(&whole)).map_err(first)?;
    if let Some(folder) = roster.host_places().into_iter().find_map(|place| place.strip_prefix(ROOT).ok()) {
        return Err(Problem::new(
            format!("{path}: {} is a place on the host, not in the repository", folder.display()),
            "write its absolute path",
        ));
    }
    let in_repository = |named: &Path| match files::tidy(named).strip_prefix(ROOT) {
        Ok(inner) => Ok(inner.to_string_lossy().into_owned()),
        Err(_) => {
            Err(Problem::new(format!("{path} names a file above the repository's root"), "write its absolute path"))
        }
    };
    roster.named_files().into_iter().filter(|named| named.starts_with(ROOT)).map(in_repository).collect()
}
