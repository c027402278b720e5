//! Before a pod's other containers: copies of what the image has read-only, an account, and a home.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::lifetime::plainly;
use super::volume;
use crate::host::accounts::DEFAULT_SHELL;
use crate::model::{Account, Mark};
use crate::pod::order::Order;
use crate::pod::{COPIED, SEED_DIR, SPEC, Tenant};
use crate::roster;
use crate::sys::{files, process};

/// Where a path is written now, if the other containers will have it from a copy.
fn in_copy(path: &Path) -> Option<PathBuf> {
    COPIED.iter().find_map(|(volume, root)| Some(Path::new(SEED_DIR).join(volume).join(path.strip_prefix(root).ok()?)))
}

/// What only root may read is left out. After a restart of the node this runs again, over its own copy.
fn copy(root: &Path) -> anyhow::Result<()> {
    for entry in files::tree(root).skip(1) {
        let (from, kind) = (entry.path(), entry.file_type());
        let to = in_copy(from).context("it has no copy")?;
        let copy = || {
            if kind.is_dir() {
                return fs::create_dir_all(&to);
            }
            let _ = fs::remove_file(&to);
            if kind.is_symlink() { symlink(from.read_link()?, &to) } else { fs::copy(from, &to).map(drop) }
        };
        match copy() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            copied => copied.with_context(|| format!("cannot copy {}", from.display()))?,
        }
    }
    Ok(())
}

/// First, so that it outranks an account of the same name in the image.
fn add_line(path: &str, line: &str) -> anyhow::Result<()> {
    let rest = fs::read(path)?;
    let mut file = fs::File::create(in_copy(path.as_ref()).context("it has no copy")?)?;
    Ok(file.write_all(&[line.as_bytes(), b"\n", &rest].concat())?)
}

pub fn run(spec: &str, mark: Mark) -> anyhow::Result<()> {
    let order = Order::load().map_err(plainly)?;
    let Account { name, uid, gid, home } = Account::in_pod(&order.account);
    volume::claim(&Tenant { mark, login: order.login.clone() }).map_err(plainly)?;
    volume::settle(&name)?;
    COPIED.iter().try_for_each(|(_, root)| copy(root.as_ref()))?;
    let shell = order.shell.as_deref().filter(|shell| process::is_installed(shell)).unwrap_or(DEFAULT_SHELL);
    add_line("/etc/passwd", &format!("{name}:*:{uid}:{gid}::{}:{shell}", home.display()))?;
    add_line("/etc/group", &format!("{name}:*:{gid}:"))?;
    // Nothing can make a mount point later, where the copy is read-only.
    if let Some(point) = roster::base_override().as_deref().and_then(in_copy) {
        fs::create_dir_all(point)?;
    }
    Ok(fs::write(in_copy(SPEC.as_ref()).context("it has no copy")?, spec)?)
}
