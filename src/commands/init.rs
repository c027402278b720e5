//! `init`: a starter roster, and the files that it names. Nothing that exists is overwritten.

use std::io::Write;
use std::path::{Path, PathBuf};

use include_dir::{Dir, DirEntry, include_dir};

use super::{Exit, Invocation, Outcome, refusal};
use crate::model::{Change, Effect, Problem, Topic};
use crate::report::{Report, text};
use crate::roster;
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::text::shell_word;

static EXAMPLE: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/example");

fn files_in(folder: &'static Dir<'static>) -> Vec<(PathBuf, Vec<u8>)> {
    let below = |entry: &'static DirEntry<'static>| match entry {
        DirEntry::Dir(folder) => files_in(folder),
        DirEntry::File(file) => vec![(file.path().to_owned(), file.contents().to_vec())],
    };
    folder.entries().iter().flat_map(below).collect()
}

pub fn lists_examples(roster: &roster::Roster) -> bool {
    roster.users.values().any(|user| ["example.one", "example.two"].contains(&&*user.authentik_user))
}

pub fn run(invocation: &Invocation, folder: Option<&Path>) -> Outcome {
    let path = folder.map_or_else(
        || invocation.roster.clone(),
        |folder| std::path::absolute(folder).unwrap_or_default().join("roster.yaml"),
    );
    let folder = path.parent().unwrap_or(&path);
    if path.symlink_metadata().is_ok() {
        return Err(refusal(Topic::ROSTER)(Problem::new(
            format!("{} exists", path.display()),
            "edit it, or name another folder",
        )));
    }
    if path == Path::new(roster::DEFAULT_PATH) && super::setup::timer::is_enabled() {
        let problem = Problem::new(
            "the timer is on, and would give the example people real accounts",
            "name another folder, edit its roster, then run `setup --roster` on it",
        );
        return Err(refusal(Topic::ROSTER)(problem));
    }
    let file =
        |name: &str, content: &str| (PathBuf::from(name), vec![(PathBuf::from(name), content.as_bytes().to_vec())]);
    let mut parts: Vec<_> = EXAMPLE.dirs().map(|example| (example.path().to_owned(), files_in(example))).collect();
    parts.extend([
        file("managed-settings.json", include_str!("../../manifests/managed-settings.json")),
        file("packages.txt", include_str!("../../manifests/packages.txt")),
        file("tools.yaml", include_str!("../../manifests/tools.yaml")),
        file("roster.schema.json", &format!("{:#}\n", roster::schema().as_value())),
        // The roster comes last, since it is what sets a run off.
        file(
            &path.file_name().unwrap_or_default().to_string_lossy(),
            include_str!("../../manifests/starter-roster.yaml"),
        ),
    ]);
    let mut report = if invocation.dry_run { Report::planned(Vec::new(), Vec::new()) } else { Report::done() };
    for (part, contents) in parts.into_iter().filter(|(part, _)| folder.join(part).symlink_metadata().is_err()) {
        let written = contents
            .iter()
            .filter(|_| !invocation.dry_run)
            .try_for_each(|(path, content)| files::write(&folder.join(path), content, Attributes::PUBLIC));
        written.map_err(|problem| {
            refusal(Topic::ROSTER)(Problem::new(problem.cause, "name a folder that you can write, or run it as root"))
        })?;
        report.changes.push(Change::new(
            Effect::Add,
            None,
            Topic::ROSTER,
            format!("write {}", folder.join(part).display()),
        ));
    }
    invocation.print(&report, |out| {
        text::report(out, &report)?;
        writeln!(out, "Try it: sudo provision-users rehearse --roster {}", shell_word(&path.to_string_lossy()))
    });
    Ok(Exit::Done)
}
