//! A tool's machine-wide layer: links to the base where the tool follows them, and otherwise files made from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::content::{AGENTS_MD, CLAUDE_MD, Content};
use crate::model::{Change, Effect, Observed, Plan, Problem, Topic};
use crate::roster::Credentials;
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};

/// A file of the layer that holds these words is ours, with or without the ledger.
pub const MARK: &str = "Written by provision-users, which replaces any edit.";

/// What a layer is made from.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub base: Option<&'a Path>,
    pub content: &'a Content,
    pub credentials: Option<&'a Credentials>,
}

impl Source<'_> {
    pub fn folder(&self, name: &str) -> Wanted {
        self.base.map(|base| base.join(name)).filter(|path| path.is_dir()).map_or(Wanted::Nothing, Wanted::Link)
    }
}

#[derive(Clone, Debug)]
pub enum Wanted {
    Link(PathBuf),
    File(String, Attributes),
    Nothing,
}

#[derive(Debug, Default)]
pub struct Layer(BTreeMap<PathBuf, Wanted>);

impl Layer {
    pub fn set(&mut self, path: impl Into<PathBuf>, wanted: Wanted) {
        self.0.insert(path.into(), wanted);
    }

    /// `text` must hold [`MARK`].
    pub fn file(&mut self, path: impl Into<PathBuf>, text: String) {
        self.set(path, Wanted::File(text, Attributes::PUBLIC));
    }

    pub fn markdown(&mut self, path: impl Into<PathBuf>, text: &str) {
        if text.is_empty() {
            self.set(path, Wanted::Nothing);
        } else {
            self.file(path, format!("<!-- {MARK} -->\n\n{text}"));
        }
    }

    /// Has every file of ours in `folder` removed, unless it is wanted.
    pub fn sweep(&mut self, folder: &str) {
        for entry in files::tree(Path::new(folder)).filter(|entry| entry.file_type().is_file()) {
            self.0.entry(entry.into_path()).or_insert(Wanted::Nothing);
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.iter().filter(|(_, wanted)| matches!(wanted, Wanted::Link(_))).map(|(path, _)| path)
    }
}

enum Found {
    Absent,
    Link(PathBuf),
    File(StoredFile),
    Folder,
}

fn observe(path: &Path) -> Result<Found, Problem> {
    if let Ok(target) = path.read_link() {
        return Ok(Found::Link(target));
    }
    match files::observe(path) {
        Observed::Absent => Ok(Found::Absent),
        Observed::Present(file) => Ok(Found::File(file)),
        Observed::Unknown(_) if path.is_dir() => Ok(Found::Folder),
        Observed::Unknown(problem) => Err(problem),
    }
}

/// Whether it has the name of something in a base that we link to.
fn is_linkable(target: &Path) -> bool {
    [CLAUDE_MD, AGENTS_MD, "agents", "commands", "rules", "skills"].iter().any(|name| target.ends_with(name))
}

#[derive(Debug)]
pub struct Edit(PathBuf, Wanted);

/// `bases` holds the present base and the former ones.
pub fn plan(layer: &Layer, bases: &BTreeSet<PathBuf>, plan: &mut Plan<Edit>) {
    for (path, wanted) in &layer.0 {
        let found = match observe(path) {
            Ok(found) => found,
            Err(problem) => {
                plan.fail(None, Topic::INHERIT, problem);
                continue;
            }
        };
        let is_ours = match &found {
            Found::Absent => true,
            Found::Link(_) if matches!(wanted, Wanted::File(..)) => false,
            // One that leads nowhere may be to a base that a lost ledger no longer knows.
            Found::Link(target) => {
                is_linkable(target) && (bases.iter().any(|base| target.parent() == Some(base)) || !path.exists())
            }
            Found::File(file) => file.text().contains(MARK),
            Found::Folder => false,
        };
        let shown = path.display();
        let (effect, summary) = match (wanted, &found) {
            (Wanted::Nothing, Found::Absent) => continue,
            (Wanted::Nothing, _) if !is_ours => continue,
            (Wanted::Link(to), Found::Link(target)) if to == target => continue,
            _ if !is_ours => {
                let cause = format!("someone else made {shown}, so it is left alone and passes on nothing of ours");
                plan.warn(None, Topic::INHERIT, Problem::new(cause, "move it away, and the next run writes it"));
                continue;
            }
            (Wanted::File(text, attributes), Found::File(file)) => {
                if file.content == text.as_bytes() && file.mode == attributes.mode {
                    continue;
                }
                (Effect::Update, format!("update {shown}"))
            }
            (Wanted::File(..), _) => (Effect::Add, format!("write {shown}")),
            (Wanted::Link(to), _) => (Effect::Add, format!("link {shown} to {}", to.display())),
            (Wanted::Nothing, _) => (Effect::Remove, format!("remove {shown}, gone from the base")),
        };
        plan.step(Change::new(effect, None, Topic::INHERIT, summary), Edit(path.clone(), wanted.clone()));
    }
}

pub fn apply(Edit(path, wanted): &Edit) -> Result<(), Problem> {
    match wanted {
        Wanted::Link(target) => files::link(path, target),
        Wanted::File(text, attributes) => files::write(path, text.as_bytes(), *attributes),
        Wanted::Nothing => files::remove(path),
    }
}
