//! What the routine run does to accounts, through the host's own tools so that local policy holds.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::login::{self, REMEDY};
use super::settings::Settings;
use super::subordinates;
use crate::host::presence::Presence;
use crate::ledger::{Ledger, Subordinates};
use crate::model::{Account, GroupName, Problem, Remedy, Uid, UserName};
use crate::sys::dir::Dir;
use crate::sys::files;
use crate::sys::process::{command, run};

pub const DEFAULT_SHELL: &str = "/bin/bash";

const HOME_REMEDY: &str =
    "where root cannot make a home, as on NFS, make an empty folder with the account's UID on the server";

/// There is no way to say "delete" or "leave a group" here, and that is the point.
#[derive(Debug)]
pub enum Action {
    MakeGroup(GroupName),
    Create(NewAccount),
    /// Makes what an interrupted `useradd` did not.
    Finish(Account, Subordinates),
    /// Undoes a cut.
    Reinstate(UserName),
    Join(UserName, GroupName),
    SetShell(UserName, PathBuf),
    SetComment(UserName, String),
    /// With the shadow file's field.
    SetExpiry(UserName, String),
    /// `usermod --login` leaves these under the old name.
    SetSubordinates(UserName, Subordinates),
    MoveJob {
        from: PathBuf,
        to: PathBuf,
    },
}

#[derive(Debug)]
pub struct NewAccount {
    pub account: Account,
    pub shell: PathBuf,
    pub comment: String,
    pub own_group_exists: bool,
    /// The shadow file's field.
    pub expires: String,
    pub subordinates: Subordinates,
}

impl Action {
    /// Whether the user's other steps are pointless once this one has failed.
    pub fn is_foundation(&self) -> bool {
        matches!(self, Self::Create(_) | Self::Finish(..) | Self::Reinstate(_))
    }
}

pub fn apply(action: &Action, ledger: &mut Ledger) -> Result<(), Problem> {
    let usermod = |option: &str, value: &std::ffi::OsStr, name: &UserName| {
        run(command("usermod").arg(option).arg(value).arg(&**name)).map(drop).remedy(REMEDY)
    };
    match action {
        Action::MakeGroup(group) => run(command("groupadd").args(["--system", group])).map(drop).remedy(REMEDY),
        Action::Create(new) => {
            let was_there = new.account.home.exists();
            create(new)?;
            if was_there {
                return hand_over_if_empty(&new.account);
            }
            check_skeleton(&Settings::read()?.skeleton(), &new.account.home).remedy(REMEDY)
        }
        Action::Finish(account, ranges) => {
            complete_databases(account, ranges)?;
            finish_home(account)
                .with_context(|| format!("cannot finish {}", account.home.display()))
                .remedy(HOME_REMEDY)
        }
        Action::Reinstate(name) => reinstate(name, ledger),
        Action::Join(name, group) => run(command("gpasswd").args(["--add", name, group])).map(drop).remedy(REMEDY),
        Action::SetShell(name, shell) => {
            usermod("--shell", shell.as_ref(), name)?;
            if let Some(record) = ledger.account_mut(name) {
                record.shell = Some(shell.clone());
            }
            Ok(())
        }
        Action::SetComment(name, comment) => usermod("--comment", comment.as_ref(), name),
        Action::SetExpiry(name, day) => usermod("--expiredate", day.as_ref(), name),
        Action::SetSubordinates(name, ranges) => subordinates::set(name, ranges),
        Action::MoveJob { from, to } => files::move_file(from, to),
    }
}

fn reinstate(name: &UserName, ledger: &mut Ledger) -> Result<(), Problem> {
    let Some((person, record)) = ledger.people.get(name).zip(ledger.account(name)) else { return Ok(()) };
    if let Some(before) = ledger.offboarding(name).and_then(|progress| progress.login_before.as_ref()) {
        login::put_back(name, before)?;
    }
    Presence::of(&record.account(name), person).resume()?;
    if let Some(record) = ledger.account_mut(name) {
        record.offboarding = None;
    }
    Ok(())
}

pub(super) fn create(new: &NewAccount) -> Result<(), Problem> {
    let NewAccount { account: Account { name, uid, gid, home }, shell, comment, expires, .. } = new;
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
    useradd.args(subordinates::useradd_arguments(&new.subordinates));
    if new.own_group_exists {
        useradd.args(["--no-user-group", "--gid", &gid.to_string()]);
    } else {
        useradd.args(["--user-group", "-K", &format!("GID_MIN={gid}"), "-K", &format!("GID_MAX={gid}")]);
    }
    run(useradd.arg("--home-dir").arg(home).arg("--shell").arg(shell).arg(&**name)).remedy(REMEDY)?;
    subordinates::set(name, &new.subordinates)
}

/// `useradd` exits 0 even when the disk filled up while it copied the skeleton.
fn check_skeleton(skeleton: &Path, home: &Path) -> anyhow::Result<()> {
    for file in files::tree(skeleton).filter(|entry| entry.file_type().is_file()) {
        let copy = home.join(file.path().strip_prefix(skeleton)?);
        let is_shorter =
            copy.symlink_metadata().is_ok_and(|found| file.metadata().is_ok_and(|whole| found.len() < whole.len()));
        ensure!(!is_shorter, "useradd left {} incomplete; the disk may be full", copy.display());
    }
    Ok(())
}

/// `useradd` writes /etc/passwd first, and then each of the other databases.
pub(super) fn complete_databases(Account { name, gid, .. }: &Account, ranges: &Subordinates) -> Result<(), Problem> {
    let complete = || {
        if nix::unistd::Group::from_gid(gid.0.into())?.is_none() {
            run(command("groupadd").args(["--gid", &gid.to_string(), name]))?;
        }
        if login::Shadow::read(name).is_err() {
            run(command("usermod").args(["--password", "*", name]))?;
            run(command("chage").args(["--maxdays", "-1", name]))?;
        }
        anyhow::Ok(())
    };
    complete().remedy(REMEDY)?;
    subordinates::set(name, ranges)
}

fn hand_over_if_empty(account: &Account) -> Result<(), Problem> {
    if account.home.symlink_metadata().is_ok_and(|found| found.uid() == account.uid.0) {
        return Ok(());
    }
    finish_home(account).with_context(|| format!("cannot hand over {}", account.home.display())).remedy(HOME_REMEDY)
}

fn finish_home(Account { uid, gid, home, .. }: &Account) -> anyhow::Result<()> {
    let (parent, leaf) = home.parent().zip(home.file_name()).context("it has no parent")?;
    files::make_folders(parent, 0o755)?;
    let folder = Dir::open(parent)?.make_folder(leaf, 0o700)?;
    let owner = Uid(home.symlink_metadata()?.uid());
    // Its owner closes it, which root may not be able to.
    if owner == *uid {
        return Ok(());
    }
    ensure!(owner == Uid::ROOT && folder.is_empty()?, "it is someone else's");
    folder.set_mode(0o700)?;
    Ok(std::os::unix::fs::lchown(home, Some(uid.0), Some(gid.0))?)
}
