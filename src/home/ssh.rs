//! `authorized_keys`, which follows the roster until its owner edits it.

use super::file::{self, Edit, Ownership};
use crate::ledger::{Ledger, Written};
use crate::model::{Change, Plan, Problem, Topic};
use crate::roster::Member;

pub const PATH: &str = ".ssh/authorized_keys";

/// Without keys in the roster, the file matters only if we once wrote it.
pub fn is_managed(member: &Member<'_>, ledger: &Ledger) -> bool {
    let mut written = ledger.accounts.get(member.name()).into_iter().flat_map(|record| record.files.paths());
    !member.user.ssh_keys.is_empty() || written.any(|path| path == PATH)
}

pub fn plan(member: &Member<'_>, found: &file::HomeFile, written: &mut Written) -> Plan<Edit> {
    let (name, keys) = (member.name(), &member.user.ssh_keys);
    let wanted = (!keys.is_empty()).then(|| keys.iter().flat_map(|key| [&**key, "\n"]).collect::<String>());
    let mut plan = Plan::default();
    let mut left_alone = |why: String| {
        let remedy = "add them by hand, or delete the file and the next run writes it";
        plan.warn(name, Topic::SSH, Problem::new(format!("~/{PATH} {why}"), remedy));
    };
    let (change, old) = match (file::ownership(PATH, found, wanted.as_deref(), written), &wanted) {
        (Ownership::Absent, Some(_)) => (Change::add(name, Topic::SSH, format!("write ~/{PATH}")), None),
        (Ownership::Ours(old), Some(new)) if old != new.as_bytes() => {
            (Change::update(name, Topic::SSH, format!("update ~/{PATH}")), Some(old))
        }
        (Ownership::Ours(old), None) => {
            (Change::remove(name, Topic::SSH, format!("remove ~/{PATH}, as the roster lists no key")), Some(old))
        }
        (Ownership::Theirs(content), Some(_)) => {
            let text = String::from_utf8_lossy(content);
            let blobs = keys.iter().filter_map(|key| key.split(' ').find(|word| word.starts_with("AAAA")));
            let lacking = blobs.filter(|blob| !text.contains(blob)).count();
            if lacking > 0 {
                left_alone(format!("is their own, and lacks {lacking} of the roster's keys"));
            }
            return plan;
        }
        (Ownership::Blocked(kind), Some(_)) => {
            left_alone(format!("is blocked by {} that is not ours, so the roster's keys are not in it", kind.noun()));
            return plan;
        }
        _ => return plan,
    };
    let change =
        change.with_diff(&String::from_utf8_lossy(old.unwrap_or_default()), wanted.as_deref().unwrap_or_default());
    plan.step(change, Edit::new(PATH, old, wanted, written));
    plan
}
