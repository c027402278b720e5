//! A throwaway copy-on-write view of this host. What is written in it lives in memory, and ends with its last process.

mod mounts;

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use anyhow::Context;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use crate::sys::access::Traversal;
use crate::sys::{files, lock};

/// Exists only in the view, where it tells every command of this program that it is rehearsing.
const MARKER: &str = "/run/provision-users/rehearsal";

pub fn is_inside() -> bool {
    Path::new(MARKER).exists()
}

/// Makes the next child the first process of a PID namespace, so that nothing it starts outlives it.
pub fn isolate_next_child() -> anyhow::Result<()> {
    unshare(CloneFlags::CLONE_NEWPID).context("cannot make a PID namespace")
}

/// Moves this process, which must be that child, into the view.
pub fn enter() -> anyhow::Result<()> {
    anyhow::ensure!(std::process::id() == 1, "this is not the first process of a PID namespace");
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWIPC | CloneFlags::CLONE_NEWUTS)
        .context("cannot make a mount namespace")?;
    mounts::pivot_into_view()?;
    // The host's sockets do not work through an overlay. Without this folder, tools know that systemd is out of reach.
    match fs::remove_dir_all("/run/systemd/system") {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error).context("cannot hide systemd"),
        _ => {}
    }
    files::make_folders(Path::new(lock::RUN_DIR), 0o755)?;
    fs::write(MARKER, "").context("cannot mark the view")
}

/// Lets every user of the view read `path`. Tells whether they could not before.
pub fn expose(path: &Path) -> io::Result<bool> {
    fn grant(path: &Path, bits: u32) -> io::Result<bool> {
        let found = path.symlink_metadata()?;
        let mode = found.permissions().mode();
        let lacking = !found.is_symlink() && mode & bits != bits;
        if lacking {
            fs::set_permissions(path, fs::Permissions::from_mode(mode | bits))?;
        }
        Ok(lacking)
    }
    fn grant_tree(path: &Path) -> io::Result<bool> {
        if !path.symlink_metadata()?.is_dir() {
            return grant(path, 0o044);
        }
        fs::read_dir(path)?.try_fold(grant(path, 0o055)?, |changed, entry| Ok(grant_tree(&entry?.path())? | changed))
    }
    if !is_inside() {
        return Err(io::Error::other("this is the real host"));
    }
    let way = Traversal::to(path)?;
    way.passed.iter().try_fold(grant_tree(&way.end.path)?, |changed, stop| Ok(grant(&stop.path, 0o011)? | changed))
}
