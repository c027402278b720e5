//! A pod's volume, as the seed and the mover see it: the home, our state, and what a move leaves for a moment.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::ledger;
use crate::model::{Mark, Problem, Remedy, UserName};
use crate::pod::parcel::{self, Fingerprint};
use crate::pod::{STATE_FOLDER, VOLUME};
use crate::services::kubernetes::pods::MARK;
use crate::sys::dir::{Attributes, Dir};

/// The mark of the first claim that had this storage.
const CLAIMED: &str = ".mark";
const INCOMING: &str = ".incoming";
/// A home that another has replaced. It moves into that one, under its name without the dot.
const REPLACED: &str = ".before-move-";

/// Storage can outlive its claim, and pass to the next one with the home still on it.
pub fn claim(mark: &Mark) -> Result<(), Problem> {
    let read_or_write = || match fs::read_to_string(Path::new(VOLUME).join(CLAIMED)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Dir::open(VOLUME.as_ref())?.replace(CLAIMED, mark.0.as_bytes(), Attributes::PUBLIC).map(|()| mark.0.clone())
        }
        read => read,
    };
    let first =
        read_or_write().context("cannot write to the volume").remedy("use a storage class that honours `fsGroup`")?;
    if first == mark.0 {
        return Ok(());
    }
    Err(Problem::new(
        "the storage behind the volume still holds an earlier home",
        format!(
            "an admin must empty it; or, only if that home is this person's, annotate the claim with {MARK}={first}"
        ),
    ))
}

fn make_private(folder: &Path) -> io::Result<()> {
    match folder.metadata() {
        Ok(found) if found.mode() & 0o700 == 0o700 => return Ok(()),
        Ok(_) => {}
        Err(_) => fs::create_dir(folder)?,
    }
    // This also clears the set-group-ID bit, which a new one has inherited.
    fs::set_permissions(folder, Permissions::from_mode(0o700))
}

/// Makes the home if it is missing, and finishes what a killed move began. Gives the home.
pub fn settle(name: &UserName) -> anyhow::Result<PathBuf> {
    let (volume, home) = (Path::new(VOLUME), Path::new(VOLUME).join(&**name));
    let settle = || {
        make_private(&home)?;
        make_private(&volume.join(STATE_FOLDER))?;
        for entry in fs::read_dir(volume)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.starts_with(REPLACED) {
                fs::rename(volume.join(&name), home.join(name.trim_start_matches('.')))?;
            }
        }
        Dir::open(volume)?.sync()
    };
    settle().context("cannot write to the volume; its storage class must honour `fsGroup`")?;
    Ok(home)
}

/// A folder may be closed even to its owner, as those of Go's module cache are.
fn remove_tree(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(_) => Ok(()),
        Ok(found) if !found.is_dir() => fs::remove_file(path),
        Ok(_) => {
            fs::set_permissions(path, Permissions::from_mode(0o700))?;
            fs::read_dir(path)?.try_for_each(|entry| remove_tree(&entry?.path()))?;
            fs::remove_dir(path)
        }
    }
}

/// The new home takes its place only once it is whole and checked. One that was there is kept inside it.
pub fn fill(name: &UserName, parcel: impl Read, expected: &Fingerprint) -> anyhow::Result<()> {
    let (volume, home) = (Path::new(VOLUME), settle(name)?);
    let incoming = volume.join(INCOMING);
    remove_tree(&incoming)?;
    make_private(&incoming)?;
    if let Err(error) = parcel::unpack(name, parcel, &incoming, expected) {
        return remove_tree(&incoming).map_err(Into::into).and(Err(error));
    }
    // What the pod's ledger knows is of the home before.
    remove_tree(&volume.join(STATE_FOLDER))?;
    if fs::read_dir(&home)?.next().is_some() {
        fs::rename(&home, volume.join(format!("{REPLACED}{}", ledger::stamp(ledger::now()))))?;
    }
    fs::rename(&incoming, &home)?;
    settle(name).map(drop)
}
