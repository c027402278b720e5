//! The changes to accounts that only a gated command makes. No action of the routine run leads here.

use std::ops::Range;
use std::path::Path;

use super::login::{EXPIRED, Shadow};
use super::{REMEDY, complete_databases, create};
use crate::model::{Account, Gid, Problem, Remedy, UserName};
use crate::sys::passwd::{self, Database};
use crate::sys::process::{command, input, run};

pub fn set_member(name: &UserName, group: &str, member: bool) -> Result<(), Problem> {
    run(command("gpasswd").args([if member { "--add" } else { "--delete" }, name, "--", group]))
        .map(drop)
        .remedy(REMEDY)
}

/// Deletes an account and its private group, and none of its files.
pub fn delete(name: &UserName, gid: Gid) -> Result<(), Problem> {
    let database = Database::read()?;
    if database.users.contains_key(&**name) {
        // These go first: left behind by a `userdel` that is cut short, they would pass to the next holder of the name.
        database.listed_groups(name).iter().try_for_each(|group| set_member(name, group, false))?;
        return_subordinates(name, &[], &[])?;
        run(command("userdel").arg(&**name)).remedy(REMEDY)?;
    } else if Shadow::read(name).is_ok() {
        run(&mut command("pwconv")).remedy(REMEDY)?;
    }
    let database = Database::read()?;
    if database.groups.get(&**name) == Some(&gid) && database.holders_of(gid).iter().all(|holder| *holder == &**name) {
        run(command("groupdel").arg(&**name)).remedy(REMEDY)?;
    }
    Ok(())
}

/// Makes an archived account again. It is expired from its first moment.
pub fn recreate(
    account: &Account,
    shell: &Path,
    comment: &str,
    shadow: Option<&Shadow>,
    groups: &[&String],
) -> Result<(), Problem> {
    let (name, database) = (&account.name, Database::read()?);
    if database.users.contains_key(&**name) {
        complete_databases(account).remedy(REMEDY)?;
        super::login::cut_off(name)?;
    } else {
        create(account, shell, comment, database.group_name(account.gid).is_some(), EXPIRED).remedy(REMEDY)?;
    }
    if let Some(Shadow { password, ageing, .. }) = shadow {
        let line = input(format!("{name}:{}\n", password.expose()).as_bytes()).remedy(REMEDY)?;
        run(command("chpasswd").arg("--encrypted").stdin(line)).remedy(REMEDY)?;
        let flags = ["--lastday", "--mindays", "--maxdays", "--warndays", "--inactive"].into_iter().zip(ageing);
        run(command("chage")
            .args(flags.flat_map(|(flag, days)| [flag, if days.is_empty() { "-1" } else { days }]))
            .arg(&**name))
        .remedy(REMEDY)?;
    }
    groups.iter().try_for_each(|group| set_member(name, group, true))
}

/// Gives back the subordinate IDs that their containers' files have, unless someone else has got them since.
pub fn return_subordinates(name: &UserName, uids: &[Range<u32>], gids: &[Range<u32>]) -> Result<(), Problem> {
    for (kind, old) in [("subuid", uids), ("subgid", gids)] {
        let (own, others): (Vec<_>, Vec<_>) =
            passwd::subordinates(&format!("/etc/{kind}"))?.into_iter().partition(|(owner, _)| **owner == **name);
        let own: Vec<Range<u32>> = own.into_iter().map(|(_, range)| range).collect();
        if old.iter().any(|range| others.iter().any(|(_, other)| other.start < range.end && range.start < other.end)) {
            tracing::warn!(
                "the {kind} range of {name} has passed to someone else; their rootless containers need rebuilding"
            );
        } else if own != old {
            for (verb, range) in own.iter().map(|range| ("del", range)).chain(old.iter().map(|range| ("add", range))) {
                let span = format!("{}-{}", range.start, range.end.saturating_sub(1));
                run(command("usermod").args([&format!("--{verb}-{kind}s"), &span, &**name])).remedy(REMEDY)?;
            }
        }
    }
    Ok(())
}
