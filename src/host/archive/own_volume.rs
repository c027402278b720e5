//! A home that is a file system of its own, and so cannot be renamed. It counts as gone while root owns its top folder.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::model::{Problem, Remedy};
use crate::sys::dir::{Dir, LOST_AND_FOUND};
use crate::sys::{files, mounts};

/// The real path of a home that is a mount point.
pub fn mount_point(home: &Path) -> Option<PathBuf> {
    home.canonicalize().ok().filter(|real| mounts::points().is_ok_and(|points| points.contains(real)))
}

/// The same, if it has been taken from its user.
pub fn vacated(home: &Path) -> Option<PathBuf> {
    mount_point(home).filter(|real| real.metadata().is_ok_and(|found| found.uid() == 0))
}

pub fn vacate(home: &Path) -> Result<(), Problem> {
    let vacate = || {
        std::os::unix::fs::chown(home, Some(0), Some(0))?;
        // The next person here must not inherit whom this one let in.
        // A label is the system's, and NFSv4 lets nobody remove its ACL; the mode below closes that.
        let is_fixed = |name: &OsString| name.as_encoded_bytes().starts_with(b"security.") || name == "system.nfs4_acl";
        for name in xattr::list(home)?.filter(|name| !is_fixed(name)) {
            xattr::remove(home, name)?;
        }
        fs::set_permissions(home, Permissions::from_mode(0o700))?;
        Dir::open(home)?.sync()
    };
    vacate().with_context(|| format!("cannot close {}", home.display())).remedy(files::WRITE_REMEDY)
}

/// Moves all of `unpacked` into a vacated home. The owner comes last.
pub fn move_in(unpacked: &Path, home: &Path, staging: &Path) -> Result<(), Problem> {
    let move_in = || {
        let top = unpacked.metadata()?;
        for name in Dir::open(unpacked)?.names(usize::MAX)? {
            if name != LOST_AND_FOUND || !home.join(&name).exists() {
                fs::rename(unpacked.join(&name), home.join(&name))?;
            }
        }
        let attributes: Vec<_> = xattr::list(unpacked)?.map(|name| (xattr::get(unpacked, &name), name)).collect();
        fs::remove_dir_all(staging)?;
        for (value, name) in attributes {
            xattr::set(home, name, &value?.unwrap_or_default())?;
        }
        fs::set_permissions(home, top.permissions())?;
        Dir::open(home)?.sync_file_system()?;
        std::os::unix::fs::chown(home, Some(top.uid()), Some(top.gid()))?;
        Dir::open(home)?.sync()
    };
    move_in().with_context(|| format!("cannot fill {}", home.display())).remedy(files::WRITE_REMEDY)
}
