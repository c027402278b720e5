//! Fills a home that `useradd` found empty, or that it was interrupted in. It runs as the user.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use anyhow::Context;

use crate::sys::dir::Dir;
use crate::sys::files;

pub fn copy(folder: &Dir, home: &Path, skeleton: &Path) -> anyhow::Result<()> {
    // Most folders have neither, and not every file system knows them.
    for acl in ["system.posix_acl_access", "system.posix_acl_default"] {
        if xattr::get(home, acl).is_ok_and(|found| found.is_some()) {
            xattr::remove(home, acl).context("cannot take the ACL off the home")?;
        }
    }
    folder.set_mode(0o700).context("cannot close the home")?;
    for entry in files::tree(skeleton).skip(1) {
        let (from, to) = (entry.path(), home.join(entry.path().strip_prefix(skeleton)?));
        let copy = || {
            let is_folder = entry.file_type().is_dir();
            if let Ok(found) = to.symlink_metadata() {
                // `useradd` makes a file as root, hands it over, and only then fills it.
                let is_cut_short = || {
                    found.is_file()
                        && fs::read(from)
                            .is_ok_and(|whole| fs::read(&to).ok().is_none_or(|part| whole.starts_with(&part)))
                };
                if found.uid() != 0 && !is_cut_short() {
                    return if is_folder && found.is_dir() {
                        fs::set_permissions(&to, entry.metadata()?.permissions())
                    } else {
                        Ok(())
                    };
                }
                if found.is_dir() { fs::remove_dir(&to) } else { fs::remove_file(&to) }?;
            }
            match fs::read_link(from) {
                Ok(target) => symlink(target, &to),
                Err(_) if is_folder => fs::create_dir(&to),
                Err(_) => fs::copy(from, &to).map(drop),
            }
        };
        copy().with_context(|| format!("cannot copy {}", from.display()))?;
    }
    Ok(())
}
