//! A pod's volume, as the seed and the mover see it: the home, our state, and what a move leaves for a moment.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::ledger;
use crate::model::{Problem, Remedy, UserName};
use crate::pod::parcel::{self, Fingerprint};
use crate::pod::{STATE_FOLDER, Tenant, VOLUME};
use crate::sys::dir::{Attributes, Dir, LOST_AND_FOUND};
use crate::sys::files;

/// The [`Tenant`] whose home this is. Empty, it leaves the home to the next one.
const OWNER: &str = ".owner";
const INCOMING: &str = ".incoming";
/// A home that another has replaced. It moves into that one, under its name without the dot.
const REPLACED: &str = ".before-move-";

/// Apart from what a file system or a filer keeps there for itself.
fn holds_a_home(volume: &Path) -> io::Result<bool> {
    let is_home = |entry: &fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_empty = fs::read_dir(entry.path()).is_ok_and(|mut inside| inside.next().is_none());
        (name.starts_with(REPLACED) || !name.starts_with('.') && name != LOST_AND_FOUND) && !is_empty
    };
    Ok(fs::read_dir(volume)?.collect::<io::Result<Vec<_>>>()?.iter().any(is_home))
}

/// Storage can outlive its claim, and pass to the next one with the home still on it.
pub fn claim(tenant: &Tenant) -> Result<(), Problem> {
    const REMEDY: &str = "use a storage class that honours `fsGroup`, and make room on the volume";
    let volume = Path::new(VOLUME);
    let written = files::read(&volume.join(OWNER), 1 << 20).remedy(REMEDY)?.map(|file| file.content);
    let before: Option<Tenant> = written.as_ref().and_then(|json| serde_json::from_slice(json).ok());
    if before.as_ref() == Some(tenant) {
        return Ok(());
    }
    let is_theirs = written.is_some_and(|json| json.trim_ascii().is_empty())
        || before.as_ref().is_some_and(|before| before.mark == tenant.mark || before.login == tenant.login);
    if !is_theirs && holds_a_home(volume).context("cannot read the volume").remedy(REMEDY)? {
        let whose = before.map_or("someone unknown".to_owned(), |before| before.login.to_string());
        return Err(Problem::new(
            format!("the storage behind the volume holds the home of {whose}"),
            format!("an admin must move that home away; or, for the same person, make {OWNER} beside it an empty file"),
        ));
    }
    let take = || {
        if !is_theirs {
            [STATE_FOLDER, INCOMING].iter().try_for_each(|folder| remove_tree(&volume.join(folder)))?;
        }
        anyhow::Ok(Dir::open(volume)?.replace(OWNER, &serde_json::to_vec(tenant)?, Attributes::PUBLIC)?)
    };
    take().context("cannot write to the volume").remedy(REMEDY)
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
