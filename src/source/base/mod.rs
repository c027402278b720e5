//! `inherit.follow`: fast-forwards the config base.

mod draft;

use std::path::{Path, PathBuf};

use anyhow::Context;
use git2::build::{CheckoutBuilder, CloneLocal, RepoBuilder};
use git2::{ErrorCode, Oid, Repository, RepositoryState, ResetType};

use self::draft::Draft;
use super::history::{self, Blessing, Verdict, WHOLE_TREE};
use super::mirror;
use crate::home::clone;
use crate::ledger;
use crate::model::{Change, Effect, Problem, Remedy, Topic};
use crate::roster::{Follow, GitUrl, Roster};
use crate::sys::access::Traversal;
use crate::sys::files;
use crate::sys::trust::Trust;

const MIRROR: &str = "base.git";
const UNREACHABLE: &str = "check `inherit.url`, root's SSH key, and that the server is up";

/// Both may be there: the base moves as far as admins have signed.
#[derive(Debug, Default)]
pub struct Progress {
    pub change: Option<Change>,
    pub problem: Option<Problem>,
}

struct Follower<'a> {
    base: PathBuf,
    url: &'a GitUrl,
    /// `None` if any commit will do.
    allowed_signers: Option<PathBuf>,
    trust: Trust<'a>,
}

/// The newest commit that the base may have, and why that is not the branch's tip.
struct Target {
    commit: Option<Oid>,
    refusal: Option<Problem>,
}

/// Clones the base if it is missing. Call it under the run's lock, while the process has one thread.
pub fn follow(roster: &Roster, roster_path: &Path, trust: Trust<'_>) -> Progress {
    let Some(section) = &roster.inherit else { return Progress::default() };
    let (Some(follow), Some(base), Some(url)) = (section.follow, &section.base, &section.url) else {
        return Progress::default();
    };
    let advance = || {
        let allowed_signers = match follow {
            Follow::Any => None,
            Follow::Signed => Some(allowed_signers(section.allowed_signers.as_deref(), trust)?),
        };
        let follower = Follower { base: base.canonicalize().unwrap_or(base.clone()), url, allowed_signers, trust };
        if follower.allowed_signers.is_none() {
            let obeyed = roster.named_files().into_iter().chain([roster_path]);
            follower.refuse_to_hold(obeyed)?;
        }
        if let Some(above) = follower.base.ancestors().skip(1).find(|folder| folder.exists()) {
            trust.check(above)?;
        }
        draft::clear(&follower.base)?;
        if base.symlink_metadata().is_ok() { follower.fast_forward() } else { follower.clone_afresh() }
    };
    let Progress { change, problem } =
        advance().unwrap_or_else(|problem| Progress { change: None, problem: Some(problem) });
    Progress { change, problem: problem.map(|problem| problem.at("the config base is not up to date")) }
}

fn allowed_signers(named: Option<&Path>, trust: Trust<'_>) -> Result<PathBuf, Problem> {
    let path = match named {
        Some(path) => path.to_owned(),
        None if Path::new(super::CONFIG).exists() => super::read_config(trust)?.allowed_signers,
        None => {
            return Err(Problem::new(
                "`follow: signed` needs the admins' keys",
                "name a file of them in `inherit.allowed_signers`",
            ));
        }
    };
    trust.check(&path)?;
    mirror::require_verifier()?;
    Ok(path)
}

fn short(commit: Oid) -> String {
    format!("{:.12}", commit.to_string())
}

impl Follower<'_> {
    /// Root would obey whatever anyone pushes to such a file, or to a link on the way to it.
    fn refuse_to_hold<'p>(&self, mut obeyed: impl Iterator<Item = &'p Path>) -> Result<(), Problem> {
        let is_within = |file: &&Path| {
            let mut ways = file.ancestors().filter_map(|part| Traversal::to(part).ok());
            file.starts_with(&self.base)
                || ways.any(|way| way.passed.iter().chain([&way.end]).any(|part| part.path.starts_with(&self.base)))
        };
        let Some(file) = obeyed.find(is_within) else { return Ok(()) };
        Err(Problem::new(
            format!("root obeys {}, which `follow: any` would let any push change", file.display()),
            "move that file out of the base, or use `follow: signed`",
        ))
    }

    fn clone_afresh(&self) -> Result<Progress, Problem> {
        let draft = Draft::empty(&self.base)?;
        let clone = || {
            let options = clone::fetch_options(Path::new(mirror::HOME), self.url, |_, _| true)?;
            let mut builder = RepoBuilder::new();
            builder.fetch_options(options).clone_local(CloneLocal::NoLinks);
            let repository = builder.clone(self.url.as_str(), &draft.path())?;
            let tip = repository.head()?.peel_to_commit()?.id();
            anyhow::Ok((repository, tip))
        };
        let (repository, tip) = clone().with_context(|| format!("cannot clone {}", self.url)).remedy(UNREACHABLE)?;
        let Target { commit, refusal } = self.choose(&repository, tip, None)?;
        let Some(commit) = commit else { return Ok(Progress { change: None, problem: refusal }) };
        let reset = repository.find_object(commit, None).and_then(|to| repository.reset(&to, ResetType::Hard, None));
        reset.with_context(|| format!("cannot check out {}", short(commit))).remedy(files::WRITE_REMEDY)?;
        draft.publish()?;
        let summary = format!("clone {} into {}", self.url, self.base.display());
        Ok(Progress { change: Some(Change::new(Effect::Add, None, Topic::INHERIT, summary)), problem: refusal })
    }

    fn fast_forward(&self) -> Result<Progress, Problem> {
        let place = self.base.display();
        let open = || {
            anyhow::ensure!(self.base.join(".git").symlink_metadata()?.is_dir(), "its .git is no folder");
            crate::sys::raw::configure_libgit2(mirror::HEAD_SILENCE)?;
            let repository = Repository::open(&self.base)?;
            anyhow::ensure!(repository.state() == RepositoryState::Clean, "a merge or a rebase is under way");
            let head = repository.head()?;
            anyhow::ensure!(head.is_branch(), "no branch is checked out");
            let (branch, commit) = (String::from_utf8(head.shorthand_bytes().to_vec())?, head.peel_to_commit()?.id());
            drop(head);
            Ok((repository, branch, commit))
        };
        let (local, branch, head) =
            open()
                .with_context(|| format!("{place} is no clone that can be fast-forwarded"))
                .remedy("check out a branch there; or move the folder aside, and the next run clones it")?;
        ledger::make_private(&super::place(MIRROR))?;
        let (remote, tip) = mirror::fetch_branch(&super::place(MIRROR), self.url, &branch)
            .with_context(|| format!("cannot fetch {branch} of {}", self.url))
            .remedy(UNREACHABLE)?;
        if history::contains(&local, head, tip) {
            return Ok(Progress::default());
        }
        if !history::contains(&remote, tip, head) {
            return Err(Problem::new(
                format!("{place} has commits that {branch} of {} lacks", self.url),
                format!("run `git -C {place} pull --rebase`, and push them"),
            ));
        }
        let Target { commit, refusal } = self.choose(&remote, tip, Some(head))?;
        let Some(commit) = commit.filter(|commit| *commit != head) else {
            return Ok(Progress { change: None, problem: refusal });
        };
        self.trust.check(&self.base.join(".git/config"))?;
        let draft = Draft::copy(&self.base)?;
        self.check_out(&draft.path(), &branch, head, commit)?;
        draft.exchange()?;
        let summary = format!("fast-forward {place} from {} to {}", short(head), short(commit));
        Ok(Progress { change: Some(Change::new(Effect::Update, None, Topic::INHERIT, summary)), problem: refusal })
    }

    /// The whole tree is judged as a roster is: an admin's commit does not vouch for an unsigned one beneath it.
    fn choose(&self, repository: &Repository, tip: Oid, head: Option<Oid>) -> Result<Target, Problem> {
        let Some(signers) = &self.allowed_signers else { return Ok(Target { commit: Some(tip), refusal: None }) };
        let judge = || {
            let accepted = match head {
                Some(commit) => Some(Blessing { commit, blob: repository.find_commit(commit)?.tree_id() }),
                None => None,
            };
            let is_signed = |commit| mirror::is_signed(repository, commit, signers);
            let judgement = history::judge(repository, tip, WHOLE_TREE, accepted, &is_signed)?;
            let newest = judgement.usable(repository).next().transpose()?;
            anyhow::Ok((newest.map(|blessing| blessing.commit), judgement.verdict))
        };
        let (commit, verdict) = judge().context("cannot check its signatures").remedy(files::WRITE_REMEDY)?;
        let Verdict::Unsigned { culprit, since, blob } = verdict else { return Ok(Target { commit, refusal: None }) };
        let review = match since {
            Some(since) => format!("`git diff {} {}`", short(since), short(tip)),
            None => format!("all files of {}", short(tip)),
        };
        let refusal = Problem::new(
            format!("{} was changed in {}, which no admin signed", self.url, short(culprit)),
            format!(
                "revert it; or read {review}, and push a signed commit with the line `{}`",
                history::approval_of(WHOLE_TREE, blob)
            ),
        );
        Ok(Target { commit, refusal: Some(refusal) })
    }

    /// As in `git merge --ff-only`, local edits stay, and one that is in the way stops it.
    fn check_out(&self, copy: &Path, branch: &str, head: Oid, commit: Oid) -> Result<(), Problem> {
        let mut conflicts = Vec::new();
        let mut check_out = || {
            let repository = Repository::open(copy)?;
            // `core.worktree` could lead back to the live base.
            repository.set_workdir(copy, false)?;
            let refspec = format!("+{}:refs/remotes/origin/{branch}", mirror::TIP);
            repository.remote_anonymous(&super::place(MIRROR).to_string_lossy())?.fetch(&[refspec], None, None)?;
            let mut options = CheckoutBuilder::new();
            options.safe().overwrite_ignored(false).notify_on(git2::CheckoutNotificationType::CONFLICT);
            options.notify(|_, path, _, _, _| {
                conflicts.extend(path.map(|path| path.to_string_lossy().escape_debug().to_string()));
                true
            });
            repository.checkout_tree(&repository.find_object(commit, None)?, Some(&mut options))?;
            let name = format!("refs/heads/{branch}");
            repository.reference_matching(&name, commit, true, head, "provision-users: fast-forward").map(drop)
        };
        let place = self.base.display();
        match check_out() {
            Err(error) if error.code() == ErrorCode::Conflict => Err(Problem::new(
                format!("the update would overwrite local edits in {place}: {}", crate::model::listed(conflicts)),
                format!("commit and push them, or set them aside with `git -C {place} stash --all`"),
            )),
            result => result.with_context(|| format!("cannot check out {}", short(commit))).remedy(files::WRITE_REMEDY),
        }
    }
}
