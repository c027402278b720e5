//! Accounts and their groups, changed through the host's own tools so that subuid ranges and local policy hold.

mod gated;
pub mod login;
mod observe;
mod plan;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
pub use gated::{delete, recreate, return_subordinates, set_member};
pub use observe::observe;
pub use plan::plan;

use super::presence::Presence;
use crate::ledger::{self, Ledger};
use crate::model::{Account, GroupName, Problem, Remedy, Uid, UserName};
use crate::sys::dir::Dir;
use crate::sys::process::{command, run};
use crate::sys::{files, passwd};

pub const DEFAULT_SHELL: &str = "/bin/bash";
const REMEDY: &str = "mend what the message names, then run again; nothing is lost";

/// There is no way to say "delete" or "leave a group" here, and that is the point.
#[derive(Debug)]
pub enum Action {
    MakeGroup(GroupName),
    Create {
        account: Account,
        shell: PathBuf,
        comment: String,
        own_group_exists: bool,
    },
    /// Makes what an interrupted `useradd` did not.
    Finish(Account),
    /// Undoes a cut.
    Reinstate(UserName),
    Join(UserName, GroupName),
    SetShell(UserName, PathBuf),
}

impl Action {
    /// Whether the user's other steps are pointless once this one has failed.
    pub fn is_foundation(&self) -> bool {
        matches!(self, Self::Create { .. } | Self::Finish(_) | Self::Reinstate(_))
    }
}

pub fn apply(action: &Action, ledger: &mut Ledger) -> Result<(), Problem> {
    match action {
        Action::MakeGroup(group) => run(command("groupadd").args(["--system", group])).map(drop),
        Action::Create { account, shell, comment, own_group_exists } => {
            create(account, shell, comment, *own_group_exists, "").and_then(|()| check_skeleton(&account.home))
        }
        Action::Reinstate(name) => return reinstate(name, ledger),
        Action::Finish(account) => finish(account),
        Action::Join(user, group) => run(command("gpasswd").args(["--add", user, group])).map(drop),
        Action::SetShell(user, shell) => run(command("usermod").arg("--shell").arg(shell).arg(&**user)).map(|_| {
            ledger.accounts.entry(user.clone()).and_modify(|record| record.shell = Some(shell.clone()));
        }),
    }
    .remedy(REMEDY)
}

fn reinstate(name: &UserName, ledger: &mut Ledger) -> Result<(), Problem> {
    let Some(record) = ledger.accounts.get_mut(name) else { return Ok(()) };
    record
        .offboarding
        .iter()
        .filter_map(|progress| progress.login_before.as_ref())
        .try_for_each(|before| login::put_back(name, before))?;
    let account = Account { name: name.clone(), uid: record.uid, gid: record.gid, home: record.home.clone() };
    presence(&account).resume().map(|()| record.offboarding = None)
}

pub fn shelf(name: &UserName) -> PathBuf {
    ledger::state_path("shelf").join(&**name)
}

pub fn presence(account: &Account) -> Presence {
    Presence { names: vec![account.name.clone()], account: account.clone(), shelf: shelf(&account.name) }
}

fn create(account: &Account, shell: &Path, comment: &str, own_group_exists: bool, expires: &str) -> anyhow::Result<()> {
    let Account { name, uid, gid, home } = account;
    let mut useradd = command("useradd");
    // `*`, because sshd without PAM takes `!` for a locked account and refuses its keys.
    useradd.args([
        "--password",
        "*",
        "--comment",
        comment,
        "--uid",
        &uid.to_string(),
        "--create-home",
        "--no-log-init",
    ]);
    // A password that ages, or a default expiry, would lock out an account that has only keys.
    useradd.args([
        "--expiredate",
        expires,
        "--inactive",
        "-1",
        "-K",
        "PASS_MAX_DAYS=-1",
        "-K",
        "HOME_MODE=0700",
        "-K",
        "UMASK=077",
    ]);
    if own_group_exists {
        useradd.args(["--no-user-group", "--gid", &gid.to_string()]);
    } else {
        useradd.args(["--user-group", "-K", &format!("GID_MIN={gid}"), "-K", &format!("GID_MAX={gid}")]);
    }
    run(useradd.arg("--home-dir").arg(home).arg("--shell").arg(shell).arg(&**name)).map(drop)
}

/// `useradd` exits 0 even when the disk filled up while it copied the skeleton.
fn check_skeleton(home: &Path) -> anyhow::Result<()> {
    for file in files::tree(Path::new("/etc/skel/.")).filter(|entry| entry.file_type().is_file()) {
        let copy = home.join(file.path().strip_prefix("/etc/skel")?);
        let is_shorter =
            copy.symlink_metadata().is_ok_and(|found| file.metadata().is_ok_and(|whole| found.len() < whole.len()));
        ensure!(!is_shorter, "useradd left {} incomplete; the disk may be full", copy.display());
    }
    Ok(())
}

/// `useradd` writes /etc/passwd first, and then each of the other databases.
fn complete_databases(Account { name, gid, .. }: &Account) -> anyhow::Result<()> {
    if nix::unistd::Group::from_gid(gid.0.into())?.is_none() {
        run(command("groupadd").args(["--gid", &gid.to_string(), name]))?;
    }
    if login::Shadow::read(name).is_err() {
        run(command("usermod").args(["--password", "*", name]))?;
        run(command("chage").args(["--maxdays", "-1", name]))?;
    }
    for kind in ["subuid", "subgid"].into_iter().filter(|kind| Path::new("/etc").join(kind).exists()) {
        let ranges = passwd::subordinates(&format!("/etc/{kind}")).map_err(|problem| anyhow::anyhow!(problem.cause))?;
        if ranges.iter().all(|(owner, _)| **owner != **name) {
            let first = ranges.iter().map(|(_, range)| range.end).fold(100_000, u32::max);
            run(command("usermod").args([
                &format!("--add-{kind}s"),
                &format!("{first}-{}", first.saturating_add(65_535)),
                &**name,
            ]))?;
        }
    }
    Ok(())
}

fn finish(account: &Account) -> anyhow::Result<()> {
    let Account { uid, gid, home, .. } = account;
    complete_databases(account)?;
    let finish_home = || {
        let (parent, leaf) = home.parent().zip(home.file_name()).context("it has no parent")?;
        files::make_folders(parent, 0o755)?;
        let folder = Dir::open(parent)?.make_folder(leaf, 0o700)?;
        let owner = Uid(home.symlink_metadata()?.uid());
        ensure!(owner == *uid || owner == Uid::ROOT && folder.names(1)?.is_empty(), "it is someone else's");
        folder.set_mode(0o700)?;
        anyhow::Ok(std::os::unix::fs::lchown(home, Some(uid.0), Some(gid.0))?)
    };
    finish_home().with_context(|| format!("cannot finish {}", home.display()))
}
