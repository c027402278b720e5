//! Which repositories a user gets, and where.

use serde::{Deserialize, Serialize};

use crate::model::{Branch, Tier};
use crate::roster::{CodeLayout, GitUrl, Repo, User};

pub const CODE: &str = "code";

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
