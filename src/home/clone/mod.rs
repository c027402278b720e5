//! Each non-admin's own clones, made only where nothing stands.

mod library;
mod lock;
mod login;
mod make;
mod order;
mod program;

use std::io;

pub use library::{connection, fetch_options};
pub use lock::{exclude, is_untouched};
pub use make::apply;
pub use order::{CODE, Order, orders};

use super::file;
use crate::model::{Change, Plan, Problem, Topic, Uid};
use crate::roster::{CodeLayout, Member, Repo};
use crate::sys::dir::{Dir, Entry, Kind};

#[derive(Debug)]
pub struct Code {
    is_clone: bool,
    /// Those of the workspace's folders that exist, in whatever form.
    present: Vec<String>,
    lacks: Vec<Problem>,
}

pub fn observe(home: Entry<&Dir>, member: &Member<'_>, repo: &Repo) -> io::Result<Entry<Code>> {
    let orders = orders(member.user, repo);
    home.filter(!orders.is_empty()).and_then(|home| home.folder(CODE))?.and_then(|code| {
        let (is_clone, owner) = (code.kind(".git")?.is_some(), member.account.uid);
        let mut found = Code { is_clone, present: Vec::new(), lacks: Vec::new() };
        for order in orders {
            let lack = match &order.folder {
                None => lack_of(Entry::Is(&code), &order, owner)?,
                Some(name) => {
                    let folder = code.folder(name)?;
                    found.present.extend(Some(name.clone()).filter(|_| !matches!(folder, Entry::Absent)));
                    lack_of(folder.as_ref(), &order, owner)?
                }
            };
            found.lacks.extend(lack);
        }
        Ok(Entry::Is(found))
    })
}

fn lack_of(clone: Entry<&Dir>, order: &Order, owner: Uid) -> io::Result<Option<Problem>> {
    let Entry::Is(git) = clone.and_then(|clone| clone.folder(".git"))? else { return Ok(None) };
    if git.kind("index")?.is_none() {
        return Ok(Some(order::nothing_checked_out(&order.place())));
    }
    let Entry::Is(path) = git.read(order::LACKS_LFS, owner, 4096)? else { return Ok(None) };
    let path = String::from_utf8_lossy(&path);
    let is_pointer = !path.split('/').any(|part| part == "..")
        && matches!(file::observe(clone, &path, owner)?, Entry::Is(content) if content.starts_with(order::POINTER));
    Ok(is_pointer.then(|| order::only_pointers(&order.place())))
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
    let lacks = if let Entry::Is(code) = found { &code.lacks[..] } else { &[] };
    for lack in lacks {
        plan.warn(name, Topic::CLONE, lack.clone());
    }
    let word = match (orders.is_empty(), lacks.is_empty()) {
        (false, _) => "missing",
        (true, false) => "incomplete",
        (true, true) => "ok",
    };
    plan.state(name, Topic::CLONE, word);
    for order in orders {
        plan.step(
            Change::add(name, Topic::CLONE, format!("clone {} into {}, locked", order.url, order.place())),
            order,
        );
    }
    plan
}
