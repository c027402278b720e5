//! Links from `~/.claude` to the config base, laid out so that each user's own files fit beside them.
//!
//! Claude Code finds rules, agents and commands in subfolders, so one link named `base` serves for each.
//! It finds a skill only directly under `skills`, so each skill gets a link of its own.

pub mod content;
pub mod home_link;
pub mod launch;
pub mod layer;
pub mod machine;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::ledger::Ledger;
use crate::model::{Change, Effect, Plan, Problem, Remedy, Tier, Topic, UserName, listed};
use crate::roster::{HomeStage, Member};
use crate::sys::access::Traversal;
use crate::sys::dir::{Attributes, Dir, Entry, Kind, draft_name};
use crate::sys::files;
use crate::sys::passwd::Database;

pub const CLAUDE: &str = ".claude";
/// Its presence is what makes a `~/.claude` ours, so the claim survives a lost ledger and ends with the folder.
pub const MARKER: &str = ".provision-users";
pub const MARKER_TEXT: &[u8] = include_bytes!("../../../skel/claude-marker");
pub const FOLDERS: [&str; 4] = ["agents", "commands", "rules", SKILLS];
const SKILLS: &str = "skills";
const SKEL: &str = "/etc/skel";
const MAX_SKILLS: usize = 10_000;

/// A link's folder and name within `.claude`.
type Place = (String, String);

#[derive(Debug)]
pub struct Base {
    pub path: PathBuf,
    pub links: BTreeMap<Place, PathBuf>,
    /// This base and all former ones.
    known: BTreeSet<PathBuf>,
    /// The skills for which any entry of that name will do. After a move of the base there are none, since each link
    /// may still lead to the former one.
    pub settled_skills: HashSet<OsString>,
    traversal: Traversal,
}

impl Base {
    pub fn read(path: &Path, ledger: &Ledger) -> Result<Self, Problem> {
        let traversal = Dir::open(path)
            .and_then(|_| Traversal::to(path))
            .with_context(|| format!("cannot open the config base {}", path.display()));
        let traversal =
            traversal.remedy("make or mount the folder, or correct `inherit.base`; the links stay as they are")?;
        let mut links = BTreeMap::new();
        for folder in FOLDERS {
            let names = if folder == SKILLS { files::list(path.join(SKILLS))? } else { vec!["base".to_owned()] };
            for name in names.into_iter().filter(|name| !name.starts_with('.')) {
                let place = (folder.to_owned(), name);
                let target = target(path, &place);
                links.extend(target.is_dir().then_some((place, target)));
            }
        }
        let known: BTreeSet<PathBuf> = ledger.bases.iter().cloned().chain([path.to_owned()]).collect();
        let skills = links.keys().filter(|(folder, _)| folder == SKILLS).map(|(_, name)| name.into());
        let settled_skills = if known.len() == 1 { skills.collect() } else { HashSet::new() };
        Ok(Self { path: path.to_owned(), links, known, settled_skills, traversal })
    }

    /// Says so if the links would dangle for anyone, as they do when the base lies in a 0700 home.
    pub fn barrier(&self, members: &[Member<'_>], database: &Database) -> Option<Problem> {
        let barrier =
            |member: &Member<'_>| self.traversal.barrier(member.account.uid, &database.gids_of(member.name()));
        let part = members.iter().find_map(barrier)?;
        let shut_out = listed(members.iter().filter(|member| barrier(member).is_some()).map(Member::name));
        Some(Problem::new(
            format!(
                "every link to the base dangles for {shut_out}: {} has mode {:04o}",
                part.path.display(),
                part.mode
            ),
            "move the base to a folder that everyone can read, such as /srv/config-base, and set `inherit.base` to it",
        ))
    }

    fn made(&self, place: &Place, found: &Path) -> bool {
        self.known.iter().any(|base| target(base, place) == found)
    }
}

fn target(base: &Path, (folder, name): &Place) -> PathBuf {
    if folder == SKILLS { base.join(folder).join(name) } else { base.join(folder) }
}

#[derive(Debug, Default)]
pub struct Layout {
    marked: bool,
    /// Then `entries` leaves those out, which spares a system call for each skill of each user.
    has_settled_skills: bool,
    /// What stands at each place that a link of ours might have.
    entries: BTreeMap<Place, Entry<PathBuf>>,
    /// The folders whose name a link or a file has taken.
    blocked: Vec<(&'static str, Kind)>,
}

pub fn observe(home: Entry<&Dir>, settled_skills: &HashSet<OsString>) -> io::Result<Entry<Layout>> {
    home.and_then(|home| home.folder(CLAUDE))?.and_then(|claude| {
        let mut layout = Layout { marked: claude.kind(MARKER)?.is_some(), ..Layout::default() };
        for folder in FOLDERS {
            let found = if folder == SKILLS {
                claude.listed_folder(folder, MAX_SKILLS)?
            } else {
                claude.folder(folder)?.and_then(|dir| Ok(Entry::Is((dir, vec!["base".into()]))))?
            };
            match found {
                Entry::Is((dir, mut names)) => {
                    if folder == SKILLS && !settled_skills.is_empty() {
                        let others: Vec<_> =
                            names.iter().filter(|name| !settled_skills.contains(*name)).cloned().collect();
                        if names.len() - others.len() == settled_skills.len() {
                            (layout.has_settled_skills, names) = (true, others);
                        }
                    }
                    for name in names.into_iter().filter_map(|name| name.into_string().ok()) {
                        let entry = dir.link(&name)?;
                        layout.entries.insert((folder.to_owned(), name), entry);
                    }
                }
                Entry::Other(kind) => layout.blocked.push((folder, kind)),
                Entry::Absent => {}
            }
        }
        Ok(Entry::Is(layout))
    })
}

/// The links that stand where ours would, each with its path in the home.
pub fn links_in(home: &Dir) -> io::Result<Vec<(String, PathBuf)>> {
    let Entry::Is(layout) = observe(Entry::Is(home), &HashSet::new())? else { return Ok(Vec::new()) };
    let link = |((folder, name), entry)| {
        if let Entry::Is(target) = entry { Some((format!("{CLAUDE}/{folder}/{name}"), target)) } else { None }
    };
    Ok(layout.entries.into_iter().filter_map(link).collect())
}

/// The paths of those links, if `~/.claude` is ours to keep in repair.
pub fn kept_links(home: &Dir) -> io::Result<Vec<PathBuf>> {
    match home.folder(CLAUDE)? {
        Entry::Is(claude) if claude.kind(MARKER)?.is_some() => {
            Ok(links_in(home)?.into_iter().map(|(path, _)| path.into()).collect())
        }
        _ => Ok(Vec::new()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Claim {
    /// Make the folder, unless its owner has made one since the plan.
    Make,
    /// Mark the folder that `useradd` copied from the skeleton.
    Take,
    Held,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edit {
    claim: Claim,
    links: Vec<Relink>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Relink {
    place: Place,
    from: Option<PathBuf>,
    to: Option<PathBuf>,
}

pub fn plan(member: &Member<'_>, base: &Base, found: Entry<Layout>) -> Plan<Edit> {
    let name = member.name();
    let mut plan = Plan::default();
    match found {
        Entry::Absent => {
            let claim = if member.home == HomeStage::Existing { Claim::Make } else { Claim::Take };
            relink(Some(name), base, &Layout::default(), claim, &mut plan);
        }
        Entry::Is(layout) if layout.marked => relink(Some(name), base, &layout, Claim::Held, &mut plan),
        // The admin who writes the base usually has it as their own configuration.
        _ if member.user.tier == Tier::Admin => {}
        _ => {
            let cause = "~/.claude is their own, so it is left alone and gets no links to the base";
            plan.warn(
                name,
                Topic::INHERIT,
                Problem::new(cause, format!("they can opt in with `touch ~/{CLAUDE}/{MARKER}`, or `cutover` does it")),
            );
        }
    }
    plan
}

fn relink(user: Option<&UserName>, base: &Base, layout: &Layout, claim: Claim, plan: &mut Plan<Edit>) {
    let root = if user.is_some() { "~" } else { SKEL };
    for (folder, kind) in &layout.blocked {
        let cause = format!("{root}/{CLAUDE}/{folder} is {}, so the base's {folder} are not linked", kind.noun());
        plan.warn(user, Topic::INHERIT, Problem::new(cause, "make it a folder, or leave it if that is meant"));
    }
    let mut links = Vec::new();
    for (place, to) in
        base.links.iter().filter(|((folder, _), _)| layout.blocked.iter().all(|(blocked, _)| blocked != folder))
    {
        if layout.has_settled_skills && place.0 == SKILLS {
            continue;
        }
        let from = match layout.entries.get(place) {
            None | Some(Entry::Absent) => None,
            Some(Entry::Is(found)) if found != to && base.made(place, found) => Some(found.clone()),
            Some(Entry::Is(found)) if found != to && place.0 != SKILLS => {
                let cause = format!("{root}/{CLAUDE}/{}/{} does not lead to the base", place.0, place.1);
                plan.warn(user, Topic::INHERIT, Problem::new(cause, "delete the link, and the next run makes it anew"));
                continue;
            }
            Some(_) => continue,
        };
        links.push(Relink { place: place.clone(), from, to: Some(to.clone()) });
    }
    for (place, entry) in layout.entries.iter().filter(|(place, _)| !base.links.contains_key(*place)) {
        if let Entry::Is(found) = entry
            && base.made(place, found)
        {
            links.push(Relink { place: place.clone(), from: Some(found.clone()), to: None });
        }
    }
    if links.is_empty() && claim == Claim::Held {
        return;
    }
    let names = |kept: bool| {
        listed(
            links
                .iter()
                .filter(|link| link.to.is_some() == kept)
                .map(|link| format!("{}/{}", link.place.0, link.place.1)),
        )
    };
    let (effect, summary) = match (names(true), names(false)) {
        (made, gone) if made.is_empty() && gone.is_empty() => (Effect::Add, format!("make {root}/{CLAUDE}")),
        (made, gone) if gone.is_empty() => (Effect::Add, format!("link {made} in {root}/{CLAUDE}")),
        (made, gone) if made.is_empty() => {
            (Effect::Remove, format!("unlink {gone} in {root}/{CLAUDE}, gone from the base"))
        }
        (made, gone) => (Effect::Update, format!("link {made} and unlink {gone} in {root}/{CLAUDE}")),
    };
    plan.step(Change::new(effect, user, Topic::INHERIT, summary), Edit { claim, links });
}

/// Runs as the user. Tells whether the folder was ours to edit.
pub fn apply(home: &Dir, edit: &Edit) -> anyhow::Result<bool> {
    let mark = |claude: &Dir| claude.replace(MARKER, MARKER_TEXT, Attributes::PRIVATE);
    let edited = || {
        if edit.claim == Claim::Make {
            let draft = draft_name(CLAUDE.as_ref());
            mark(&home.make_folder(&draft, 0o700)?)?;
            home.rename_if_free(&draft, CLAUDE.as_ref())?;
        }
        let claude = home.make_folder(CLAUDE, 0o700)?;
        if edit.claim == Claim::Take {
            claude.set_mode(0o700)?;
            mark(&claude)?;
        } else if claude.kind(MARKER)?.is_none() {
            return Ok(false);
        }
        set_links(&claude, &edit.links).map(|()| true)
    };
    edited().with_context(|| format!("cannot link ~/{CLAUDE} to the base"))
}

fn set_links(claude: &Dir, links: &[Relink]) -> io::Result<()> {
    for Relink { place: (folder, name), from, to } in links {
        let folder = claude.make_folder(folder, 0o755)?;
        let unchanged =
            |from: &PathBuf| io::Result::Ok(matches!(folder.link(name)?, Entry::Is(found) if found == *from));
        match (from, to) {
            (None, Some(to)) => folder.make_link(name, to)?,
            (Some(from), Some(to)) if unchanged(from)? => folder.replace_link(name, to)?,
            (Some(from), None) if unchanged(from)? => folder.remove(name)?,
            _ => {}
        }
    }
    Ok(())
}
