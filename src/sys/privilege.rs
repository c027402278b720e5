//! Being root, and ceasing to be.

use std::ffi::CString;

use anyhow::{Context, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{self, Gid, Uid};

use crate::model::Account;

pub fn is_root() -> bool {
    Uid::effective().is_root()
}

/// Root's on a host, and the user's in a pod.
pub fn own_uid() -> crate::model::Uid {
    crate::model::Uid(Uid::effective().as_raw())
}

/// The person behind this root process: the one who ran sudo, else the one who logged in.
pub fn caller() -> String {
    let login = || {
        let uid = procfs::process::Process::myself().and_then(|process| process.loginuid());
        super::passwd::resolve_uid(crate::model::Uid(uid.ok()?))
    };
    std::env::var("SUDO_USER").ok().filter(|name| name != "root").or_else(login).unwrap_or_else(|| "root".to_owned())
}

/// Makes this process `account` for good. In a pod it is that already.
pub fn drop_to(account: &Account) -> anyhow::Result<()> {
    let (uid, gid) = (Uid::from_raw(account.uid.0), Gid::from_raw(account.gid.0));
    if !is_root() && own_uid() == account.uid {
        return Ok(prctl::set_pdeathsig(Signal::SIGKILL)?);
    }
    let parent = unistd::getppid();
    // Without a controlling terminal, nothing that runs as the user can type into root's.
    unistd::setsid().context("cannot leave the caller's session")?;
    unistd::initgroups(&CString::new(&*account.name)?, gid).context("cannot take the user's groups")?;
    unistd::setresgid(gid, gid, gid).context("cannot take the user's GID")?;
    unistd::setresuid(uid, uid, uid).context("cannot take the user's UID")?;
    ensure!(unistd::setuid(Uid::from_raw(0)).is_err(), "root could be taken back");
    // The user may not trace this process, whatever `fs.suid_dumpable` says.
    prctl::set_dumpable(false)?;
    // A change of UID clears this, so it comes last. A worker must not outlive the run's lock.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(unistd::getppid() == parent, "the run has ended");
    Ok(())
}
