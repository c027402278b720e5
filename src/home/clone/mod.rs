//! Each non-admin's own clones, made only where nothing stands.

mod git;
mod lock;
mod login;

use std::io;

pub use git::{apply, connection, fetch_options};
pub use lock::{exclude, is_untouched};
use serde::{Deserialize, Serialize};

use crate::model::{Branch, Change, Plan, Problem, Tier, Topic};
use crate::roster::{CodeLayout, GitUrl, Member, Repo, User};
use crate::sys::dir::{Dir, Entry, Kind};

pub const CODE: &str = "code";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub url: GitUrl,
    push_url: Option<GitUrl>,
    branch: Option<Branch>,
    /// The folder inside `~/code`, for a workspace.
    folder: Option<String>,
}

impl Order {
    pub fn place(&self) -> String {
        self.folder.as_ref().map_or_else(|| format!("~/{CODE}"), |folder| format!("~/{CODE}/{folder}"))
    }
}

#[derive(Debug)]
pub struct Code {
    is_clone: bool,
    /// Those of the workspace's folders that exist, in whatever form.
    present: Vec<String>,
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

pub fn observe(home: Entry<&Dir>, member: &Member<'_>, repo: Option<&Repo>) -> io::Result<Entry<Code>> {
    let orders = repo.map(|repo| orders(member.user, repo)).unwrap_or_default();
    home.filter(!orders.is_empty()).and_then(|home| home.folder(CODE))?.and_then(|code| {
        let mut present = Vec::new();
        for folder in orders.into_iter().filter_map(|order| order.folder) {
            present.extend(code.kind(&folder)?.map(|_| folder));
        }
        Ok(Entry::Is(Code { is_clone: code.kind(".git")?.is_some(), present }))
    })
}

pub fn plan(member: &Member<'_>, repo: &Repo, found: &Entry<Code>) -> Plan<Order> {
    let (name, mut orders) = (member.name(), orders(member.user, repo));
    let mut plan = Plan::default();
    if orders.is_empty() {
        return plan;
    }
    let in_the_way = match (found, member.user.code_layout) {
        (Entry::Absent, _) => None,
        (Entry::Other(kind), _) => Some(kind.noun()),
        (Entry::Is(code), CodeLayout::Single) => {
            orders.clear();
            (!code.is_clone).then_some(Kind::Folder.noun())
        }
        (Entry::Is(code), CodeLayout::Workspace) => {
            orders.retain(|order| order.folder.as_ref().is_some_and(|folder| !code.present.contains(folder)));
            code.is_clone.then_some("a single clone")
        }
    };
    if let Some(what) = in_the_way {
        let cause = format!("~/{CODE} is {what} of their own, so it is left alone and nothing is cloned");
        plan.warn(
            name,
            Topic::CLONE,
            Problem::new(cause, "if they should have the clone, move it away; `cutover` swaps a link"),
        );
        plan.state(name, Topic::CLONE, "their own");
        return plan;
    }
    plan.state(name, Topic::CLONE, if orders.is_empty() { "ok" } else { "missing" });
    for order in orders {
        plan.step(
            Change::add(name, Topic::CLONE, format!("clone {} into {}, locked", order.url, order.place())),
            order,
        );
    }
    plan
}
