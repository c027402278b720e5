//! Which repositories a user gets, and where.

use serde::{Deserialize, Serialize};

use crate::model::{Branch, Problem, Tier};
use crate::roster::{CodeLayout, GitUrl, Repo, User};

pub const CODE: &str = "code";

pub(super) const UNKNOWN_HOST: &str = "add the server's key to /etc/ssh/ssh_known_hosts";
pub(super) const UNKNOWN_CA: &str = "add the server's CA to the host's store, with `update-ca-certificates`";
pub(super) const NO_LOGIN: &str =
    "give the user a `github` credential or an SSH key that the server accepts, or use a public `repo.url`";
pub(super) const NO_BRANCH: &str = "set `repo.branch` to a branch that the repository has";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub url: GitUrl,
    pub(super) push_url: Option<GitUrl>,
    pub(super) branch: Option<Branch>,
    /// The folder inside `~/code`, for a workspace.
    pub(super) folder: Option<String>,
}

impl Order {
    /// Within the home.
    pub fn path(&self) -> String {
        self.folder.as_ref().map_or_else(|| CODE.to_owned(), |folder| format!("{CODE}/{folder}"))
    }

    pub fn place(&self) -> String {
        format!("~/{}", self.path())
    }

    pub(super) fn general_remedy(&self) -> &'static str {
        if self.url.local_path().is_some() {
            "check that it is a repository that every user can read, and that the disk has room"
        } else {
            "check the address, any proxy in /etc/environment, and that the server is up; the next run tries again"
        }
    }
}

/// A file in the `.git` of a clone that was made without git-lfs. It names one of the pointers.
pub(super) const LACKS_LFS: &str = "made-without-lfs";

pub(super) const POINTER: &[u8] = b"version https://git-lfs";

pub(super) fn only_pointers(place: &str) -> Problem {
    let remedy = "install git-lfs; then, as the user, run `git lfs install` and `git lfs pull` there. A local remote must be in their `safe.directory`";
    Problem::new(format!("the files that {place} keeps in LFS are only pointers"), remedy)
}

pub(super) fn nothing_checked_out(place: &str) -> Problem {
    Problem::new(
        format!("nothing is checked out in {place}"),
        "once the repository has a branch, run `git fetch` and `git checkout BRANCH` there as the user",
    )
}

pub fn orders(user: &User, repo: &Repo) -> Vec<Order> {
    if user.tier == Tier::Admin {
        return Vec::new();
    }
    let folder = (user.code_layout == CodeLayout::Workspace).then(|| repo.url.name().to_owned());
    let main = Order { url: repo.url.clone(), push_url: repo.push_url.clone(), branch: repo.branch.clone(), folder };
    let others = user.repos.iter().filter(|name| ***name != *repo.url.name()).map(|name| Order {
        url: repo.url.sibling(name),
        push_url: repo.push_url.as_ref().map(|url| url.sibling(name)),
        branch: None,
        folder: Some(name.to_string()),
    });
    std::iter::once(main).chain(others).collect()
}
