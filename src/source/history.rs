//! Which version of a file the admins stand behind.
//!
//! A version is blessed when a signed commit makes it out of blessed versions. An edit on top of someone else's
//! blesses neither, and nor does a signed commit that leaves the file alone.

use std::collections::HashMap;
use std::path::Path;

use git2::{Commit, ErrorCode, Oid, Repository, Sort};

/// In a signed commit's message, this line vouches for the files as they then stand, whoever edited them before.
pub const APPROVAL: &str = "Approves-Roster: yes";

/// A blessed version, and the commit that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blessing {
    pub commit: Oid,
    pub blob: Oid,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Blessed(Blessing),
    /// The first commit since the last blessed version that changed the file.
    Unsigned(Oid),
    Missing,
}

#[derive(Clone, Copy, Default)]
struct Lineage {
    blessing: Option<Blessing>,
    /// Two blessed versions met, and no admin chose between them.
    is_torn: bool,
    culprit: Option<Oid>,
}

impl Lineage {
    fn accepts(&self, blob: Option<Oid>) -> bool {
        !self.is_torn && blob == self.blessing.map(|blessing| blessing.blob)
    }
}

/// A link or a folder at the path counts as no file.
fn blob_at(commit: &Commit<'_>, path: &str) -> Result<Option<Oid>, git2::Error> {
    match commit.tree()?.get_path(Path::new(path)) {
        Ok(entry) => Ok((entry.filemode() & 0o170_000 == 0o100_000).then(|| entry.id())),
        Err(error) if error.code() == ErrorCode::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

pub fn contains(repository: &Repository, tip: Oid, commit: Oid) -> bool {
    tip == commit || repository.graph_descendant_of(tip, commit).unwrap_or(false)
}

/// Judges the file at `tip`, from the version that was accepted before, or from the beginning.
pub fn judge(
    repository: &Repository,
    tip: Oid,
    path: &str,
    accepted: Option<Blessing>,
    is_signed: &impl Fn(Oid) -> bool,
) -> Result<Verdict, git2::Error> {
    let start = Lineage { blessing: accepted, ..Lineage::default() };
    let mut walk = repository.revwalk()?;
    walk.set_sorting(Sort::TOPOLOGICAL | Sort::REVERSE)?;
    walk.push(tip)?;
    accepted.map(|accepted| walk.hide(accepted.commit)).transpose()?;

    let mut lineages: HashMap<Oid, Lineage> = HashMap::new();
    for id in walk {
        let commit = repository.find_commit(id?)?;
        let (id, blob) = (commit.id(), blob_at(&commit, path)?);
        let parents = commit
            .parents()
            .map(|parent| Ok((lineages.get(&parent.id()).copied().unwrap_or(start), blob_at(&parent, path)?)));
        let mut parents = parents.collect::<Result<Vec<_>, git2::Error>>()?;
        if parents.is_empty() {
            parents.push((start, None));
        }
        let mut lineage = newest(repository, start, parents.iter().map(|(lineage, _)| *lineage));
        if lineage.accepts(blob) {
            lineage.culprit = None;
        } else {
            let builds_on_blessed = parents.iter().all(|(lineage, blob)| lineage.accepts(*blob));
            // An approval from an abandoned branch, or from another repository, must not be replayed by a merge.
            let approves = || {
                String::from_utf8_lossy(commit.message_bytes())
                    .lines()
                    .any(|line| line.trim().eq_ignore_ascii_case(APPROVAL))
                    && accepted.is_none_or(|accepted| contains(repository, id, accepted.commit))
            };
            match blob.filter(|_| (builds_on_blessed || approves()) && is_signed(id)) {
                Some(blob) => lineage = Lineage { blessing: Some(Blessing { commit: id, blob }), ..Lineage::default() },
                None => {
                    lineage.culprit =
                        lineage.culprit.or(parents.iter().find_map(|(lineage, _)| lineage.culprit)).or(Some(id))
                }
            }
        }
        lineages.insert(id, lineage);
    }
    let (lineage, blob) = (lineages.get(&tip).copied().unwrap_or(start), blob_at(&repository.find_commit(tip)?, path)?);
    Ok(match (blob, lineage.blessing) {
        (None, _) => Verdict::Missing,
        (_, Some(blessing)) if lineage.accepts(blob) => Verdict::Blessed(blessing),
        _ => Verdict::Unsigned(lineage.culprit.unwrap_or(tip)),
    })
}

/// Where lines of history meet, the later blessing counts, so that a merge cannot bring back an older one.
fn newest(repository: &Repository, start: Lineage, parents: impl Iterator<Item = Lineage>) -> Lineage {
    let supersedes = |a: &Lineage, b: &Lineage| {
        b.blessing == start.blessing
            || a.blessing.zip(b.blessing).is_some_and(|(a, b)| contains(repository, a.commit, b.commit))
    };
    let later = |a: Lineage, b: Lineage| match (supersedes(&a, &b), supersedes(&b, &a)) {
        (true, true) => Lineage { is_torn: a.is_torn || b.is_torn, ..a },
        (true, false) => a,
        (false, true) => b,
        (false, false) => Lineage { is_torn: true, ..a },
    };
    parents.reduce(later).unwrap_or(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Commits are signed if their message starts with `signed`.
    struct History(Repository, #[expect(dead_code, reason = "held for its folder")] tempfile::TempDir);

    impl History {
        fn new() -> Self {
            let folder = tempfile::tempdir().unwrap();
            Self(Repository::init_bare(&folder).unwrap(), folder)
        }

        fn commit(&self, message: &str, roster: &str, parents: &[Oid]) -> Oid {
            let mut tree = self.0.treebuilder(None).unwrap();
            tree.insert("roster", self.0.blob(roster.as_bytes()).unwrap(), 0o100_644).unwrap();
            let (tree, who) =
                (self.0.find_tree(tree.write().unwrap()).unwrap(), git2::Signature::now("a", "a@example.com").unwrap());
            let parents: Vec<_> = parents.iter().map(|id| self.0.find_commit(*id).unwrap()).collect();
            self.0.commit(None, &who, &who, message, &tree, &parents.iter().collect::<Vec<_>>()).unwrap()
        }

        /// The commit whose version counts at `tip`, for a host that has accepted `from`.
        fn verdict(&self, from: Option<Oid>, tip: Oid) -> Result<Oid, Oid> {
            let accepted = from.map(|commit| Blessing {
                commit,
                blob: blob_at(&self.0.find_commit(commit).unwrap(), "roster").unwrap().unwrap(),
            });
            let is_signed = |id| self.0.find_commit(id).unwrap().message_bytes().starts_with(b"signed");
            match judge(&self.0, tip, "roster", accepted, &is_signed).unwrap() {
                Verdict::Blessed(blessing) => Ok(blessing.commit),
                Verdict::Unsigned(culprit) => Err(culprit),
                Verdict::Missing => unreachable!(),
            }
        }
    }

    #[test]
    fn someone_elses_edit_is_blessed_by_no_later_commit_but_an_approval() {
        let history = History::new();
        let first = history.commit("signed", "a", &[]);
        let edit = history.commit("mallory", "a+admin", &[first]);
        for from in [None, Some(first)] {
            assert_eq!(history.verdict(from, history.commit("unrelated", "a", &[first])), Ok(first));
            for later in [
                history.commit("signed, unrelated", "a+admin", &[edit]),
                history.commit("signed edit", "b+admin", &[edit]),
                history.commit("signed merge", "a+admin", &[first, edit]),
            ] {
                assert_eq!(history.verdict(from, later), Err(edit));
            }
            assert_eq!(
                history.verdict(from, history.commit(&format!("mallory\n\n{APPROVAL}"), "a+admin", &[edit])),
                Err(edit)
            );
            let approval = history.commit(&format!("signed\n\n{APPROVAL}"), "a+admin", &[edit]);
            assert_eq!(history.verdict(from, approval), Ok(approval));
            let after_revert = history.commit("signed", "b", &[history.commit("revert", "a", &[edit])]);
            assert_eq!(history.verdict(from, after_revert), Ok(after_revert));
        }
    }

    #[test]
    fn no_revert_or_merge_brings_back_an_older_or_a_foreign_version() {
        let history = History::new();
        let old = history.commit("signed", "with mallory", &[]);
        let new = history.commit("signed", "without", &[old]);
        let foreign = history.commit(&format!("signed elsewhere\n\n{APPROVAL}"), "staging", &[]);
        for from in [None, Some(old), Some(new)] {
            for (roster, parents) in [
                ("with mallory", &[new][..]),
                ("with mallory", &[old, new]),
                ("staging", &[new, foreign]),
                ("staging", &[foreign, new]),
            ] {
                assert!(
                    history.verdict(from, history.commit("mallory", roster, parents)).is_err(),
                    "{from:?} {roster}"
                );
            }
        }
    }

    #[test]
    fn a_signed_edit_counts_through_anyones_merge_and_two_of_them_need_an_admins() {
        let history = History::new();
        let first = history.commit("signed", "a", &[]);
        let (left, right) = (history.commit("signed", "b", &[first]), history.commit("signed", "c", &[first]));
        assert_eq!(
            history.verdict(Some(first), history.commit("forge", "b", &[history.commit("other", "a", &[first]), left])),
            Ok(left)
        );
        assert!(history.verdict(Some(first), history.commit("forge", "b", &[left, right])).is_err());
        let merge = history.commit("signed", "bc", &[left, right]);
        assert_eq!(history.verdict(Some(first), merge), Ok(merge));
    }
}
