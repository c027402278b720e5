//! The links that enable a user's system units. They are set aside on the shelf, each under its own path.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::owner::Owner;
use crate::model::{Problem, Remedy};
use crate::sys::dir::Dir;
use crate::sys::files;
use crate::sys::systemd::{self, UNIT_DIR};
use crate::sys::unit_files::{self, MASK, Name, SEARCH_PATH};

#[derive(Debug)]
pub struct Link {
    /// Within its folder of units.
    place: PathBuf,
    target: PathBuf,
    unit: String,
    /// `None` for an alias, through which D-Bus or another unit may start it.
    wanted_by: Option<String>,
}

impl Link {
    pub fn path(&self) -> PathBuf {
        Path::new(UNIT_DIR).join(&self.place)
    }

    fn is_theirs(&self, owner: &Owner) -> Result<bool, Problem> {
        Ok(unit_files::user_of(&self.unit)?.is_some_and(|user| owner.is_called(&user)))
    }
}

/// Those in /etc, aliases last: another link may name its unit by one.
pub fn find(owner: &Owner) -> Result<Vec<Link>, Problem> {
    let mut theirs = Vec::new();
    for link in list(Path::new(UNIT_DIR))? {
        if link.is_theirs(owner)? {
            theirs.push(link);
        }
    }
    Ok(theirs)
}

/// The units of theirs that a package or a generator enables, in words. Such a link would come back if it were moved.
pub fn ways_back(owner: &Owner) -> Result<Vec<String>, Problem> {
    let mut ways = BTreeSet::new();
    for folder in SEARCH_PATH.into_iter().filter(|folder| *folder != UNIT_DIR) {
        for link in list(Path::new(folder))? {
            let Some(starter) = &link.wanted_by else { continue };
            let is_overridden = unit_files::link_target(&link.path())?.is_some_and(|target| target == Path::new(MASK));
            if !is_overridden
                && link.is_theirs(owner)?
                && !unit_files::user_of(starter)?.is_some_and(|user| owner.is_called(&user))
            {
                ways.insert(format!("{} (by {starter})", link.unit));
            }
        }
    }
    Ok(ways.into_iter().collect())
}

pub fn set_aside(owner: &Owner, shelf: &Path) -> Result<(), Problem> {
    for link in find(owner)? {
        write(&on_shelf(shelf).join(&link.place), &link.target)?;
        files::remove(&link.path())?;
        sync_folder_of(&link.path())?;
    }
    Ok(())
}

/// Enables the units again, and starts those that a boot would have started. The shelf stays as it is.
pub fn put_back(owner: &Owner, shelf: &Path) -> Result<(), Problem> {
    let mut restored = Vec::new();
    for link in list(&on_shelf(shelf))?.into_iter().rev() {
        // Meanwhile the unit may have been removed, masked or given to someone else.
        if link.is_theirs(owner)? {
            if link.path().symlink_metadata().is_err() {
                write(&link.path(), &link.target)?;
            }
            restored.push(link);
        }
    }
    if restored.is_empty() {
        return Ok(());
    }
    systemd::reload()?;
    let is_template = |unit: &str| Name::parse(unit).instance == Some("");
    for link in &restored {
        if let Some(starter) = link.wanted_by.as_deref()
            && !is_template(starter)
            && !is_template(&link.unit)
            && systemd::show([starter])?.iter().any(|starter| starter.is_live)
        {
            systemd::systemctl(&["start", "--no-block"], [link.unit.as_str()])?;
        }
    }
    Ok(())
}

fn on_shelf(shelf: &Path) -> PathBuf {
    shelf.join(UNIT_DIR.trim_start_matches('/'))
}

/// Every link in a folder of units that enables one, aliases last.
fn list(folder: &Path) -> Result<Vec<Link>, Problem> {
    let (mut links, mut aliases) = (Vec::new(), Vec::new());
    for name in files::list(folder)? {
        if let Some((starter, "wants" | "requires" | "upholds")) = name.rsplit_once('.') {
            for unit in files::list(folder.join(&name))? {
                let place = Path::new(&name).join(&unit);
                if let Some(target) = unit_files::link_target(&folder.join(&place))?
                    && target != Path::new(MASK)
                {
                    links.push(Link { place, target, unit, wanted_by: Some(starter.to_owned()) });
                }
            }
        } else if let Some(target) = unit_files::link_target(&folder.join(&name))?
            && let Some(unit) = unit_files::aliased(&name, &target)
        {
            aliases.push(Link { place: name.into(), target, unit, wanted_by: None });
        }
    }
    links.append(&mut aliases);
    Ok(links)
}

fn write(path: &Path, target: &Path) -> Result<(), Problem> {
    files::link(path, target)?;
    sync_folder_of(path)
}

/// Without it, a power cut could lose the link from both places, or bring the unit back.
fn sync_folder_of(path: &Path) -> Result<(), Problem> {
    let folder = path.parent().unwrap_or(path);
    let synced = Dir::open(folder).and_then(|dir| dir.sync());
    synced.with_context(|| format!("cannot write {}", folder.display())).remedy(files::WRITE_REMEDY)
}
