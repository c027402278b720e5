//! Checks of the machine as a whole.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::engine::Context;
use crate::home::tools;
use crate::model::{Problem, Topic, listed};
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
    let leaks: Vec<String> = roots.flat_map(|root| leaks_in(&root, &roster.host.scan_waivers)).collect();
    let leak = (!leaks.is_empty()).then(|| {
        Problem::new(
            format!("every user can read what looks like a secret in {}", listed(leaks)),
            "take it out and rotate it; deliver it with `provision-users creds`. If it is none, list the file in `host.scan_waivers`",
        )
    });
    checks.record(None, Topic::SETTINGS, "no-public-secret", leak);
}

/// The places of secrets in the files under `root` that everyone can read. Never the values.
fn leaks_in(root: &Path, waivers: &[PathBuf]) -> Vec<String> {
    let is_waived = |path: &Path| waivers.iter().any(|waiver| path.starts_with(waiver));
    let is_public = |entry: &walkdir::DirEntry| {
        entry.metadata().is_ok_and(|found| found.mode() & 0o004 != 0 || found.is_dir() && found.mode() & 0o001 != 0)
    };
    let public = walkdir::WalkDir::new(root)
        .sort_by_file_name()
        .into_iter()
        .filter_entry(|entry| entry.file_name() != ".git" && !is_waived(entry.path()) && is_public(entry));
    let leak = |entry: walkdir::DirEntry| {
        let place = scan::locate(&files::read(entry.path(), 1 << 20).ok()??.text())?;
        Some(format!("{} {place}", entry.path().display()))
    };
    public.filter_map(Result::ok).filter(|entry| entry.file_type().is_file()).filter_map(leak).collect()
}
