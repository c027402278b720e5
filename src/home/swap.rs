//! What `cutover` changes in a home, and how that is undone. All of it, the looking too, runs as the user.

use std::fs;
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::clone::{self, CODE};
use super::inherit::{CLAUDE, FOLDERS, MARKER, MARKER_TEXT};
use super::kubeconfig;
use crate::model::Digest;
use crate::sys::dir::draft_name;
use crate::sys::files;

const OLD_LAUNCHER: &str = "start-claude.sh";

/// What the tier wants in a home.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Wanted {
    /// The clones' paths in the home.
    pub clones: Vec<PathBuf>,
    pub kubeconfig: Option<String>,
    pub launcher: PathBuf,
    /// The base, and the places in `~/.claude` that get a link to it.
    pub base: Option<(PathBuf, Vec<PathBuf>)>,
    pub other_homes: Vec<PathBuf>,
    /// Ends the name of whatever is set aside.
    pub stamp: String,
}

/// One path in a home, as it was before the cutover.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub path: PathBuf,
    pub before: Before,
    /// What the cutover itself puts there. The rest is left to `apply`.
    pub becomes: Option<Becomes>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Before {
    Absent,
    Link(PathBuf),
    /// A file, now at this path.
    SetAside(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Becomes {
    Link(PathBuf),
    Marker,
}

fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(".{ending}"));
    name.into()
}

struct Survey<'a> {
    home: &'a Path,
    wanted: &'a Wanted,
    places: Vec<Place>,
}

pub fn survey(home: &Path, wanted: &Wanted) -> Vec<Place> {
    let mut survey = Survey { home, wanted, places: Vec::new() };
    if !wanted.clones.is_empty() {
        survey.take_link(CODE.as_ref(), None);
        std::iter::once(Path::new(CODE))
            .chain(wanted.clones.iter().map(AsRef::as_ref))
            .for_each(|path| survey.expect(path, None));
    }
    if let Some(content) = &wanted.kubeconfig {
        let (folder, path) = (Path::new(".kube"), Path::new(kubeconfig::PATH));
        survey.take_link(folder, None);
        survey.expect(folder, None);
        if !home.join(path).is_file() || fs::read(home.join(path)).is_ok_and(|found| found != content.as_bytes()) {
            survey.take(path, None);
        }
        survey.expect(path, None);
        survey.expect(kubeconfig::TOKEN.as_ref(), None);
    }
    if home.join(OLD_LAUNCHER).read_link().ok().as_ref() != Some(&wanted.launcher) {
        survey.take(OLD_LAUNCHER.as_ref(), Some(Becomes::Link(wanted.launcher.clone())));
    }
    // The admin whose own configuration is the base keeps it as it is.
    if let Some((base, links)) = wanted.base.as_ref().filter(|(base, _)| !base.starts_with(home)) {
        survey.claude(base, links);
    }
    survey.places
}

impl Survey<'_> {
    /// Nothing below a link that goes is the user's own.
    fn note(&mut self, path: &Path, before: Before, becomes: Option<Becomes>) {
        if !self
            .places
            .iter()
            .any(|place| place.path == path || place.before != Before::Absent && path.starts_with(&place.path))
        {
            self.places.push(Place { path: path.to_owned(), before, becomes });
        }
    }

    fn expect(&mut self, path: &Path, becomes: Option<Becomes>) {
        if self.home.join(path).symlink_metadata().is_err() {
            self.note(path, Before::Absent, becomes);
        }
    }

    fn take_link(&mut self, path: &Path, becomes: Option<Becomes>) {
        if let Ok(target) = self.home.join(path).read_link() {
            self.note(path, Before::Link(target), becomes);
        }
    }

    fn take(&mut self, path: &Path, becomes: Option<Becomes>) {
        self.take_link(path, becomes.clone());
        if self.home.join(path).symlink_metadata().is_ok() {
            self.note(path, Before::SetAside(beside(path, &format!("before-cutover-{}", self.wanted.stamp))), becomes);
        }
    }

    /// Where a link leads. A closed home keeps it from being resolved, so it is also read as it is written.
    fn target(&self, path: &Path) -> Option<PathBuf> {
        let link = self.home.join(path);
        let written = link.parent()?.join(link.read_link().ok()?);
        Some(link.canonicalize().unwrap_or_else(|_| files::tidy(&written)))
    }

    fn claude(&mut self, base: &Path, links: &[PathBuf]) {
        let claude = Path::new(CLAUDE);
        let found = walkdir::WalkDir::new(self.home.join(claude))
            .follow_root_links(false)
            .max_depth(2)
            .sort_by_file_name()
            .into_iter()
            .flatten();
        for entry in found.filter(walkdir::DirEntry::path_is_symlink) {
            let (Ok(path), depth) = (entry.path().strip_prefix(self.home), entry.depth()) else { continue };
            let Some(target) = self.target(path) else { continue };
            let is_layout = depth == 0 || depth == 1 && FOLDERS.iter().any(|folder| entry.file_name() == *folder);
            let in_other_home = self.wanted.other_homes.iter().any(|home| target.starts_with(home));
            // A link to a whole folder of the base leaves no room for their own files, so it goes too.
            if if target.starts_with(base) { is_layout } else { in_other_home } {
                let twin = Some(base.join(entry.file_name())).filter(|twin| depth == 1 && !is_layout && twin.exists());
                self.take_link(path, twin.map(Becomes::Link));
            }
        }
        let is_folder = self.home.join(claude).symlink_metadata().is_ok_and(|found| found.is_dir());
        self.expect(claude, None);
        self.expect(&claude.join(MARKER), is_folder.then_some(Becomes::Marker));
        FOLDERS
            .iter()
            .map(PathBuf::from)
            .chain(links.iter().cloned())
            .for_each(|path| self.expect(&claude.join(path), None));
    }
}

pub fn swap(home: &Path, place: &Place) -> anyhow::Result<()> {
    let path = home.join(&place.path);
    let swap = || {
        match &place.before {
            Before::Link(target) if path.read_link().is_ok_and(|found| found == *target) => fs::remove_file(&path)?,
            Before::SetAside(aside) if home.join(aside).symlink_metadata().is_err() => {
                fs::rename(&path, home.join(aside))?;
            }
            _ => {}
        }
        match place.becomes.as_ref().filter(|_| path.symlink_metadata().is_err()) {
            Some(Becomes::Link(target)) => symlink(target, &path),
            Some(Becomes::Marker) => fs::write(&path, MARKER_TEXT),
            None => Ok(()),
        }
    };
    swap().with_context(|| format!("cannot replace ~/{}", place.path.display()))
}

/// How to tell what the cutover and the routine run put in a home from what its owner did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Made {
    /// What our links point into.
    pub targets: Vec<PathBuf>,
    pub kubeconfig: Option<Digest>,
}

impl Made {
    fn covers(&self, path: &Path) -> bool {
        match (path.read_link(), path.read_dir()) {
            (Ok(target), _) => self.targets.iter().any(|ours| target.starts_with(ours)),
            (_, Ok(_)) if path.join(".git").exists() => clone::is_untouched(path),
            (_, Ok(mut entries)) => entries.all(|entry| entry.is_ok_and(|entry| self.covers(&entry.path()))),
            _ if path.ends_with(MARKER) || path.ends_with(kubeconfig::TOKEN) => true,
            _ => path.is_file() && self.kubeconfig.is_some() && fs::read(path).ok().map(Digest::of) == self.kubeconfig,
        }
    }
}

/// Puts back what was there. What stands there now is deleted only if none of it is the user's work.
pub fn undo(home: &Path, place: &Place, made: &Made, stamp: &str) -> anyhow::Result<()> {
    let path = home.join(&place.path);
    // It gets this name first, so that half a clone is never taken for a changed one.
    let doomed = path.with_file_name(draft_name(path.file_name().unwrap_or_default()));
    let remove_doomed = || {
        doomed
            .symlink_metadata()
            .map_or(Ok(()), |found| if found.is_dir() { fs::remove_dir_all(&doomed) } else { fs::remove_file(&doomed) })
    };
    let clear = |must: bool| -> io::Result<()> {
        remove_doomed()?;
        match path.symlink_metadata() {
            Ok(_) if made.covers(&path) => fs::rename(&path, &doomed).and_then(|()| remove_doomed()),
            Ok(_) if must => fs::rename(&path, beside(&path, &format!("after-cutover-{stamp}"))),
            _ => Ok(()),
        }
    };
    let undone = match &place.before {
        Before::Absent => clear(false),
        Before::Link(target) if path.read_link().is_ok_and(|found| found == *target) => Ok(()),
        Before::Link(target) => clear(true).and_then(|()| symlink(target, &path)),
        Before::SetAside(aside) if home.join(aside).symlink_metadata().is_err() => Ok(()),
        Before::SetAside(aside) => clear(true).and_then(|()| fs::rename(home.join(aside), &path)),
    };
    undone.with_context(|| format!("cannot put back ~/{}", place.path.display()))
}
