//! Checks of the machine as a whole.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::engine::Context;
use crate::home::tools;
use crate::model::{Finding, Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::secrets::scan;
use crate::sys::files;

/// Besides each tool's own folder.
const MACHINE_LAYER: [&str; 3] = ["/etc/skel", "/etc/profile.d", "/etc/environment"];

pub fn check(context: &Context, checks: &mut Checks) {
    let roster = &context.roster;
    let ports = roster.all_services().into_keys().map(|service| Path::new("/etc").join(&*service));
    let layers = tools::ALL.map(|tool| tool.inheritance.folder).into_iter().chain(MACHINE_LAYER);
    let roots = layers.map(PathBuf::from).chain(ports).chain(roster.base().map(Path::to_owned));
    let (mut leaks, mut unread) = (Vec::new(), Vec::new());
    for path in roots.flat_map(|root| public_files(&root, &roster.host.scan_waivers)) {
        match files::read(&path, files::LIMIT) {
            Ok(file) => leaks.extend(
                file.and_then(|file| scan::locate(&file.text())).map(|place| format!("{} {place}", path.display())),
            ),
            Err(_) => unread.push(path.display().to_string()),
        }
    }
    if !unread.is_empty() {
        let cause = format!("too large or unreadable, and so not scanned for secrets: {}", listed(&unread));
        let problem = Problem::new(cause, "look at them, then list them in `host.scan_waivers`");
        checks.findings.push(Finding::warning(None, Topic::SETTINGS, problem));
    }
    let leak = (!leaks.is_empty()).then(|| {
        Problem::new(
            format!("every user can read what looks like a secret in {}", listed(leaks)),
            "take it out and rotate it; deliver it with `provision-users creds`. If it is none, list the file in `host.scan_waivers`",
        )
    });
    if leak.is_some() || unread.is_empty() {
        checks.record(None, Topic::SETTINGS, "no-public-secret", leak);
    }
}

fn public_files(root: &Path, waivers: &[PathBuf]) -> Vec<PathBuf> {
    let is_waived = |path: &Path| waivers.iter().any(|waiver| path.starts_with(waiver));
    let is_public = |entry: &walkdir::DirEntry| {
        entry.metadata().is_ok_and(|found| found.mode() & 0o004 != 0 || found.is_dir() && found.mode() & 0o001 != 0)
    };
    let public = walkdir::WalkDir::new(root)
        .sort_by_file_name()
        .into_iter()
        .filter_entry(|entry| entry.file_name() != ".git" && !is_waived(entry.path()) && is_public(entry));
    public
        .filter_map(Result::ok)
        .filter(|entry| entry.file_type().is_file())
        .map(walkdir::DirEntry::into_path)
        .collect()
}
