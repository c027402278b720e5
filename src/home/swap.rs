//! What `cutover` changes in a home, and how that is undone. All of it, the looking too, runs as the user.

use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::clone::CODE;
use super::inherit::{CLAUDE, FOLDERS, MARKER, MARKER_TEXT};
use super::kubeconfig;
use crate::model::Digest;
use crate::sys::files;

const OLD_LAUNCHER: &str = "start-claude.sh";

/// What the tier wants in a home.
#[derive(Debug, Serialize, Deserialize)]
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
    /// A digest of what stood there when the cutover had finished.
    pub after: Option<Digest>,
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
        [path, kubeconfig::TOKEN.as_ref()].into_iter().for_each(|path| survey.expect(path, None));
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
            self.places.push(Place { path: path.to_owned(), before, becomes, after: None });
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

/// A digest of the names, sizes and times in a tree. `git status` rewrites the index, which is no work of anyone's.
pub fn fingerprint(path: &Path) -> Digest {
    let describe = |entry: walkdir::DirEntry| {
        let found = entry.metadata().ok().filter(|found| found.is_file() && !entry.path().ends_with(".git/index"));
        format!(
            "{:?}",
            (
                entry.path(),
                entry.path().read_link().ok(),
                found.map(|found| (found.len(), found.mode(), found.mtime(), found.mtime_nsec()))
            )
        )
    };
    Digest::of(files::tree(path).map(describe).collect::<String>())
}

pub fn swap(home: &Path, place: &Place) -> anyhow::Result<()> {
    let path = home.join(&place.path);
    let swap = || {
        match &place.before {
            Before::Link(target) if path.read_link().is_ok_and(|found| found == *target) => fs::remove_file(&path)?,
            Before::SetAside(aside) if home.join(aside).symlink_metadata().is_err() => {
                fs::rename(&path, home.join(aside))?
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

/// Puts back what was there. What stands there now is deleted only if it is as the cutover left it.
pub fn undo(home: &Path, place: &Place, stamp: &str) -> anyhow::Result<()> {
    let path = home.join(&place.path);
    let clear = |must: bool| -> io::Result<()> {
        let Ok(found) = path.symlink_metadata() else { return Ok(()) };
        let is_ours = found.is_symlink() && (must || place.becomes.is_some() || place.path.starts_with(CLAUDE))
            || place.path.ends_with(MARKER);
        if place.after.as_ref().map_or(is_ours, |after| *after == fingerprint(&path)) {
            if found.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }
        } else if must {
            fs::rename(&path, beside(&path, &format!("after-cutover-{stamp}")))
        } else {
            Ok(())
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
