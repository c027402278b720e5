//! Which version of a file the admins stand behind.
//!
//! A version is blessed when a signed commit makes it out of blessed versions. An edit on top of someone else's
//! blesses neither, and nor does a signed commit that leaves the file alone.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use git2::{Commit, ErrorCode, Oid, Repository, Sort};

/// In a signed commit's message, this line vouches for one version of a file, whoever edited it before.
pub fn approval(blob: Oid) -> String {
    format!("Approves-Roster: {blob}")
}

/// As a path, this stands for all files together. Their version is the commit's tree.
pub const WHOLE_TREE: &str = "";

pub fn approval_of(path: &str, version: Oid) -> String {
    if path == WHOLE_TREE { format!("Approves-Base: {version}") } else { approval(version) }
}

/// A blessed version, and the commit that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blessing {
    pub commit: Oid,
    pub blob: Oid,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Blessed(Blessing),
    /// `culprit` is the first commit that changed the file since `since` blessed it.
    Unsigned {
        culprit: Oid,
        since: Option<Oid>,
        blob: Oid,
    },
    Missing,
}

#[derive(Debug)]
pub struct Judgement {
    /// On the file as it stands at the tip.
    pub verdict: Verdict,
    tip: Oid,
    /// The accepted version and all that were blessed after it, parents first.
    blessings: Vec<Blessing>,
}

impl Judgement {
    /// The versions that a host may use, newest first. None is older than the accepted one.
    pub fn usable(&self, repository: &Repository) -> impl Iterator<Item = Result<Blessing, git2::Error>> {
        self.blessings.iter().rev().filter_map(|blessing| match self.has_rival(repository, *blessing) {
            Ok(true) => None,
            Ok(false) => Some(Ok(*blessing)),
            Err(error) => Some(Err(error)),
        })
    }

    /// Between versions that were blessed side by side, only an admin may choose.
    fn has_rival(&self, repository: &Repository, blessing: Blessing) -> Result<bool, git2::Error> {
        if self.verdict == Verdict::Blessed(blessing) {
            return Ok(false);
        }
        let not_before: HashSet<Oid> =
            commits_up_to(repository, self.tip, Some(blessing.commit))?.iter().map(Commit::id).collect();
        let mut others = self.blessings.iter().filter(|other| not_before.contains(&other.commit));
        Ok(others.any(|other| !contains(repository, other.commit, blessing.commit)))
    }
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
    if path == WHOLE_TREE {
        return Ok(Some(commit.tree_id()));
    }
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
    is_signed: &impl Fn(Oid) -> anyhow::Result<bool>,
) -> anyhow::Result<Judgement> {
    let mut lineages: HashMap<Oid, Lineage> = HashMap::new();
    let mut commits = commits_up_to(repository, tip, accepted.map(|accepted| accepted.commit))?;
    let judged: HashSet<Oid> = commits.iter().map(Commit::id).chain(accepted.map(|accepted| accepted.commit)).collect();
    // A line of work that forked before the accepted commit is judged by how things stood there.
    if commits.iter().flat_map(Commit::parent_ids).any(|parent| !judged.contains(&parent)) {
        commits = commits_up_to(repository, tip, None)?;
    }
    lineages
        .extend(accepted.map(|accepted| (accepted.commit, Lineage { blessing: Some(accepted), ..Lineage::default() })));
    let mut blessings = Vec::from_iter(accepted);
    let mut since_accepted: HashSet<Oid> = accepted.iter().map(|accepted| accepted.commit).collect();
    for commit in commits.iter().filter(|commit| accepted.is_none_or(|accepted| accepted.commit != commit.id())) {
        let (id, blob) = (commit.id(), blob_at(commit, path)?);
        if accepted.is_none() || commit.parent_ids().any(|parent| since_accepted.contains(&parent)) {
            since_accepted.insert(id);
        }
        let parents = commit
            .parents()
            .map(|parent| Ok((lineages.get(&parent.id()).copied().unwrap_or_default(), blob_at(&parent, path)?)));
        let parents = parents.collect::<Result<Vec<_>, git2::Error>>()?;
        let mut lineage = newest(repository, parents.iter().map(|(lineage, _)| *lineage));
        if lineage.accepts(blob) {
            lineage.culprit = None;
        } else {
            let builds_on_blessed = parents.iter().all(|(lineage, blob)| lineage.accepts(*blob));
            let approves = |blob: Oid| {
                String::from_utf8_lossy(commit.message_bytes())
                    .lines()
                    .any(|line| line.trim().eq_ignore_ascii_case(&approval_of(path, blob)))
            };
            match blob {
                Some(blob) if (builds_on_blessed || approves(blob)) && is_signed(id)? => {
                    let blessing = Blessing { commit: id, blob };
                    lineage = Lineage { blessing: Some(blessing), ..Lineage::default() };
                    if since_accepted.contains(&id) {
                        blessings.push(blessing);
                    }
                }
                _ => {
                    lineage.culprit =
                        lineage.culprit.or(parents.iter().find_map(|(lineage, _)| lineage.culprit)).or(Some(id));
                }
            }
        }
        lineages.insert(id, lineage);
    }
    let (lineage, blob) =
        (lineages.get(&tip).copied().unwrap_or_default(), blob_at(&repository.find_commit(tip)?, path)?);
    let verdict = match (blob, lineage.blessing) {
        (None, _) => Verdict::Missing,
        (_, Some(blessing))
            if lineage.accepts(blob)
                && accepted.is_none_or(|accepted| contains(repository, blessing.commit, accepted.commit)) =>
        {
            Verdict::Blessed(blessing)
        }
        (Some(blob), since) => {
            Verdict::Unsigned { culprit: lineage.culprit.unwrap_or(tip), since: since.map(|since| since.commit), blob }
        }
    };
    match verdict {
        Verdict::Blessed(at_tip) => {
            blessings.retain(|blessing| *blessing != at_tip);
            blessings.push(at_tip);
        }
        // Or anyone's merge of an old signed branch would send a new host back to where that branch forked.
        _ if lineage.is_torn && accepted.is_none() => blessings.clear(),
        _ => {}
    }
    Ok(Judgement { verdict, tip, blessings })
}

/// Parents first.
fn commits_up_to(repository: &Repository, tip: Oid, after: Option<Oid>) -> Result<Vec<Commit<'_>>, git2::Error> {
    let mut walk = repository.revwalk()?;
    walk.set_sorting(Sort::TOPOLOGICAL | Sort::REVERSE)?;
    walk.push(tip)?;
    after.map(|after| walk.hide(after)).transpose()?;
    walk.map(|id| repository.find_commit(id?)).collect()
}

/// Where lines of history meet, the later blessing counts, so that a merge cannot bring back an older one.
fn newest(repository: &Repository, parents: impl Iterator<Item = Lineage>) -> Lineage {
    let supersedes = |a: &Lineage, b: &Lineage| {
        b.blessing.is_none()
            || a.blessing.zip(b.blessing).is_some_and(|(a, b)| contains(repository, a.commit, b.commit))
    };
    let later = |a: Lineage, b: Lineage| match (supersedes(&a, &b), supersedes(&b, &a)) {
        (true, true) => Lineage { is_torn: a.is_torn || b.is_torn, ..a },
        (true, false) => a,
        (false, true) => b,
        (false, false) => Lineage { is_torn: true, ..a },
    };
    parents.reduce(later).unwrap_or_default()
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

        fn approving(&self, subject: &str, roster: &str) -> String {
            format!("{subject}\n\n{}", approval(self.0.blob(roster.as_bytes()).unwrap()))
        }

        fn judge(&self, from: Option<Oid>, tip: Oid) -> Judgement {
            let accepted = from.map(|commit| Blessing {
                commit,
                blob: blob_at(&self.0.find_commit(commit).unwrap(), "roster").unwrap().unwrap(),
            });
            let is_signed = |id| Ok(self.0.find_commit(id)?.message_bytes().starts_with(b"signed"));
            judge(&self.0, tip, "roster", accepted, &is_signed).unwrap()
        }

        fn usable(&self, from: Option<Oid>, tip: Oid) -> Vec<Oid> {
            self.judge(from, tip).usable(&self.0).map(|blessing| blessing.unwrap().commit).collect()
        }

        /// The commit whose version counts at `tip`, for a host that has accepted `from`.
        fn verdict(&self, from: Option<Oid>, tip: Oid) -> Result<Oid, Oid> {
            match self.judge(from, tip).verdict {
                Verdict::Blessed(blessing) => Ok(blessing.commit),
                Verdict::Unsigned { culprit, .. } => Err(culprit),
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
                history.verdict(from, history.commit(&history.approving("mallory", "a+admin"), "a+admin", &[edit])),
                Err(edit)
            );
            assert_eq!(
                history.verdict(from, history.commit(&history.approving("signed", "a+typo"), "a+admin", &[edit])),
                Err(edit)
            );
            let approval = history.commit(&history.approving("signed", "a+admin"), "a+admin", &[edit]);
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
        let foreign = history.commit(&history.approving("signed elsewhere", "staging"), "staging", &[]);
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
        for from in [first, left, right] {
            assert_eq!(history.verdict(Some(from), merge), Ok(merge));
        }
    }

    #[test]
    fn beneath_unsigned_edits_the_signed_versions_are_usable_back_to_the_accepted_one() {
        let history = History::new();
        let first = history.commit("signed", "a", &[]);
        let second = history.commit("signed", "b", &[first]);
        let revert = history.commit("mallory", "a", &[second]);
        for tip in [revert, history.commit("signed", "c", &[revert]), history.commit("mallory", "a", &[first, second])]
        {
            assert_eq!(history.usable(None, tip), [second, first]);
            assert_eq!(history.usable(Some(first), tip), [second, first]);
            assert_eq!(history.usable(Some(second), tip), [second]);
        }
    }

    #[test]
    fn an_unsigned_merge_chooses_no_rival_and_an_old_branch_holds_nothing_off() {
        let history = History::new();
        let first = history.commit("signed", "a", &[]);
        let old_branch = history.commit("signed", "a+admin", &[first]);
        let second = history.commit("signed", "b", &[first]);
        let removal = history.commit("signed", "c", &[second]);
        let (left, right) = (history.commit("signed", "d", &[removal]), history.commit("signed", "e", &[removal]));
        for parents in [[removal, old_branch], [old_branch, removal]] {
            let merge = history.commit("mallory", "a+admin", &parents);
            assert_eq!(history.usable(Some(second), merge), [removal, second]);
            assert_eq!(history.usable(Some(first), merge), [first]);
            assert_eq!(history.usable(None, merge), []);
        }
        let merge = history.commit("mallory", "e", &[left, right]);
        assert_eq!(history.usable(Some(second), merge), [removal, second]);
        assert_eq!(history.usable(Some(left), merge), [left]);
    }

    #[test]
    fn a_signature_that_cannot_be_checked_is_not_taken_for_a_missing_one() {
        let history = History::new();
        let tip = history.commit("signed", "a", &[]);
        assert!(judge(&history.0, tip, "roster", None, &|_| anyhow::bail!("the disk is full")).is_err());
    }

    #[test]
    fn a_signed_branch_that_was_landed_and_then_reverted_cannot_be_merged_in_again() {
        let history = History::new();
        let first = history.commit("signed", "a", &[]);
        let branch = history.commit("signed on a branch", "a+admin", &[first]);
        let reverted = history.commit("signed revert", "a", &[history.commit("signed squash", "a+admin", &[first])]);
        for from in [None, Some(first), Some(reverted)] {
            assert!(history.verdict(from, history.commit("mallory", "a+admin", &[reverted, branch])).is_err());
        }
    }
}
