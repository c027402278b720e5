//! What the base says, for the tools that need a copy of it.
//!
//! Root publishes these texts, and the base need not be root's. So no link in it is followed, and only what everyone
//! can read is taken.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Context;
use serde::Deserialize;

use crate::model::{Problem, Remedy};
use crate::secrets::scan;
use crate::sys::dir::{Dir, Entry, Kind, open_if_public, read_up_to};

pub const CLAUDE_MD: &str = "CLAUDE.md";
pub const AGENTS_MD: &str = "AGENTS.md";
const MAX_BYTES: u64 = 1 << 20;
const MAX_NAMES: usize = 10_000;
const MAX_DEPTH: usize = 8;

/// A Markdown file of the base.
#[derive(Debug)]
pub struct Page {
    /// Its path below its folder, without `.md`.
    pub stem: String,
    pub header: Header,
    pub body: String,
}

#[derive(Debug, Default, Deserialize)]
pub struct Header {
    pub name: Option<String>,
    pub description: Option<String>,
    /// The files to which a rule is limited.
    paths: Option<serde_json::Value>,
}

#[derive(Debug, Default)]
pub struct Content {
    instructions: Option<Page>,
    rules: Vec<Page>,
    pub agents: Vec<Page>,
    pub commands: Vec<Page>,
    /// Why something was not taken.
    pub left_out: Vec<Problem>,
    /// The skills that only Claude Code accepts, for want of a name or a description.
    pub incomplete_skills: Vec<String>,
}

impl Page {
    fn parse(stem: String, text: &str) -> Self {
        let text = text.replace("\r\n", "\n");
        let Some((header, body)) = text.strip_prefix("---\n").and_then(|rest| rest.split_once("\n---\n")) else {
            return Self { stem, header: Header::default(), body: text.trim().to_owned() };
        };
        // Claude Code accepts headers that are not YAML, such as a description with a colon in it.
        let field = |key: &str| header.lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()));
        let header = serde_yaml::from_str(header).unwrap_or_else(|_| Header {
            name: field("name:"),
            description: field("description:"),
            paths: None,
        });
        Self { stem, header, body: body.trim().to_owned() }
    }

    /// A name that every tool accepts for an agent, and that is safe as a file's name.
    pub fn slug(&self) -> String {
        let name = self.header.name.as_ref().unwrap_or(&self.stem).to_lowercase();
        name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-")
    }

    pub fn description(&self) -> &str {
        self.header.description.as_ref().unwrap_or(&self.stem)
    }
}

fn incomplete_skills(base: &Dir) -> io::Result<Vec<String>> {
    let Entry::Is((skills, names)) = base.listed_folder("skills", MAX_NAMES)? else { return Ok(Vec::new()) };
    let mut incomplete = Vec::new();
    for name in names {
        if let Entry::Is((file, found)) = skills.folder(&name)?.and_then(|skill| skill.file("SKILL.md"))?
            && found.len() <= MAX_BYTES
        {
            let text = String::from_utf8_lossy(&read_up_to(&file, found.len())?).into_owned();
            let header = Page::parse(String::new(), &text).header;
            if header.name.is_none() || header.description.is_none() {
                incomplete.push(name.to_string_lossy().into_owned());
            }
        }
    }
    incomplete.sort();
    Ok(incomplete)
}

impl Content {
    pub fn read(base: &Path) -> Result<Self, Problem> {
        let read = || {
            let mut content = Self::default();
            let Some(dir) = open_if_public(base)? else {
                content.leave_out(base, "is closed to some users", "open it and each folder above it to everyone");
                return Ok(content);
            };
            // Where a base has both, one is often a link to the other.
            let name = match (dir.kind(AGENTS_MD)?, dir.kind(CLAUDE_MD)?) {
                (Some(Kind::File), _) | (_, None) => AGENTS_MD,
                _ => CLAUDE_MD,
            };
            content.instructions = content.page(&dir, name, base, "")?;
            content.rules = content.pages(&dir, "rules", base, "")?;
            content.agents = content.pages(&dir, "agents", base, "")?;
            content.commands = content.pages(&dir, "commands", base, "")?;
            content.incomplete_skills = incomplete_skills(&dir)?;
            io::Result::Ok(content)
        };
        read()
            .with_context(|| format!("cannot read the config base {}", base.display()))
            .remedy("check its disk, and that root may read it; the tools keep what they have")
    }

    pub fn rules(&self) -> String {
        let rule = |page: &Page| match &page.header.paths {
            Some(paths) => format!("This rule is only for files that match {paths}:\n\n{}\n\n", page.body),
            None => format!("{}\n\n", page.body),
        };
        self.rules.iter().map(rule).collect()
    }

    pub fn instructions_and_rules(&self) -> String {
        let instructions = self.instructions.as_ref().map(|page| format!("{}\n\n", page.body));
        instructions.unwrap_or_default() + &self.rules()
    }

    fn leave_out(&mut self, path: &Path, reason: &str, remedy: &str) {
        let cause = format!("{} {reason}, so it reaches no tool that needs a copy", path.display());
        self.left_out.push(Problem::new(cause, remedy));
    }

    fn pages(&mut self, parent: &Dir, name: &str, place: &Path, prefix: &str) -> io::Result<Vec<Page>> {
        let (place, mut pages) = (place.join(name), Vec::new());
        match parent.listed_folder(name, MAX_NAMES)? {
            Entry::Is((dir, _)) if dir.mode()? & 0o005 != 0o005 => {
                self.leave_out(&place, "is closed to some users", "open it with `chmod o+rx`");
            }
            Entry::Is(_) if prefix.matches('/').count() > MAX_DEPTH => {
                self.leave_out(&place, "lies too deep", "move it up");
            }
            Entry::Is((dir, mut names)) => {
                names.sort();
                for name in names.iter().filter_map(|name| name.to_str()).filter(|name| !name.starts_with('.')) {
                    if Path::new(name).extension().is_some_and(|extension| extension == "md") {
                        pages.extend(self.page(&dir, name, &place, prefix)?);
                    } else {
                        pages.extend(self.pages(&dir, name, &place, &format!("{prefix}{name}/"))?);
                    }
                }
            }
            Entry::Other(Kind::Link) => self.leave_out(&place, "is a link", "put the folder itself there"),
            Entry::Other(_) | Entry::Absent => {}
        }
        Ok(pages)
    }

    fn page(&mut self, dir: &Dir, name: &str, place: &Path, prefix: &str) -> io::Result<Option<Page>> {
        let path = place.join(name);
        match dir.file(name)? {
            Entry::Is((_, found)) if found.mode() & 0o004 == 0 => {
                self.leave_out(&path, "is closed to some users", "open it with `chmod o+r`");
            }
            Entry::Is((_, found)) if found.len() > MAX_BYTES => self.leave_out(&path, "is over 1 MB", "shorten it"),
            Entry::Is((file, found)) => {
                let text = String::from_utf8_lossy(&read_up_to(&file, found.len())?).into_owned();
                let Some(spot) = scan::locate(&text) else {
                    return Ok(Some(Page::parse(format!("{prefix}{}", name.trim_end_matches(".md")), &text)));
                };
                self.leave_out(&path, &format!("holds what looks like a secret {spot}"), "take it out and rotate it");
            }
            Entry::Other(kind) => self.leave_out(&path, &format!("is {}", kind.noun()), "put the file itself there"),
            Entry::Absent => {}
        }
        Ok(None)
    }
}
