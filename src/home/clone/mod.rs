//! Each non-admin's own clones, made only where nothing stands.

mod git;
mod lock;
mod login;
mod order;

use std::io;

pub use git::{apply, connection, fetch_options};
pub use lock::{exclude, is_untouched};
pub use order::{CODE, Order, orders};

use crate::model::{Change, Plan, Problem, Topic};
use crate::roster::{CodeLayout, Member, Repo};
use crate::sys::dir::{Dir, Entry, Kind};

#[derive(Debug)]
pub struct Code {
    is_clone: bool,
    /// Those of the workspace's folders that exist, in whatever form.
    present: Vec<String>,
}

pub fn observe(home: Entry<&Dir>, member: &Member<'_>, repo: &Repo) -> io::Result<Entry<Code>> {
    let orders = orders(member.user, repo);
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
