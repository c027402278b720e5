//! The programs that apt lacks, each at its pinned version.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use sha2::{Digest as _, Sha256};

use super::packages::DEADLINE;
use super::parts::{add, text_of};
use crate::engine::Context;
use crate::gated::Procedure;
use crate::model::{Problem, Remedy, Topic};
use crate::roster::{self, Roster, Tool, Tools};
use crate::sys::files;
use crate::sys::process::{command, run, run_within};
use crate::sys::trust::Trust;

const BIN: &str = "/usr/local/bin";
const NPM_ROOT: &str = "/usr/local/lib/node_modules";
/// Each download is kept under its checksum, so the link in `BIN` tells which one is installed.
const DOWNLOADS: &str = "/usr/local/lib/provision-users";

pub fn read(roster: &Roster, trust: Trust<'_>) -> Result<Tools, Vec<Problem>> {
    let (text, path) = text_of(roster.host.tools.as_deref(), include_str!("../../../manifests/tools.yaml"), trust)?;
    let is_blank = text.lines().all(|line| line.trim().is_empty() || line.trim().starts_with('#'));
    if is_blank { Ok(Tools::new()) } else { roster::parse(&text, path, Path::new("/")) }
}

fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    }
}

pub fn plan(context: &Context, procedure: &mut Procedure<'_>) {
    let tools = read(&context.roster, context.trust())
        .map_err(|problems| problems.into_iter().for_each(|problem| procedure.fail(None, Topic::SETUP, problem)));
    for (name, tool) in tools
        .unwrap_or_default()
        .into_iter()
        .filter(|(_, tool)| !tool.only_with_kubernetes || context.roster.kubernetes.is_some())
    {
        let program = Path::new(BIN).join(&*name);
        let (target, change) = (program.canonicalize().ok(), add(format!("install {name} {}", tool.version)));
        if target
            .as_ref()
            .is_some_and(|target| !target.starts_with(if tool.npm.is_some() { NPM_ROOT } else { DOWNLOADS }))
        {
            let cause = format!("{} was installed by other means, and is left alone", program.display());
            procedure.warn(
                None,
                Topic::SETUP,
                Problem::new(cause, "delete it to get the pinned version, or take it off the list"),
            );
        } else if let Some(package) = &tool.npm {
            let about = std::fs::read(Path::new(NPM_ROOT).join(&**package).join("package.json")).unwrap_or_default();
            let about: serde_json::Value = serde_json::from_slice(&about).unwrap_or_default();
            if target.is_none() || about.get("version").is_none_or(|version| version != &*tool.version) {
                let wanted = format!("{package}@{}", tool.version);
                procedure.add(change, move |_| {
                    from_npm(&wanted, &program).remedy("check the pinned version, and that npm reaches its registry")
                });
            }
        } else if let Some(checksum) = tool.sha256.get(architecture()).map(|checksum| checksum.to_lowercase()) {
            let kept = Path::new(DOWNLOADS).join(&checksum).join(&*name);
            if target.as_ref() != Some(&kept) {
                procedure.add(change, move |_| {
                    download(&tool, &checksum, &kept).and_then(|()| files::link(&program, &kept))
                });
            }
        } else {
            procedure.fail(
                None,
                Topic::SETUP,
                Problem::new(format!("{name} has no checksum for {}", architecture()), "add one to the list of tools"),
            );
        }
    }
}

fn from_npm(package: &str, program: &Path) -> anyhow::Result<()> {
    let arguments = [
        "install",
        "--global",
        "--prefix",
        "/usr/local",
        "--no-audit",
        "--no-fund",
        "--no-update-notifier",
        "--",
        package,
    ];
    run_within(command("npm").env("HOME", "/root").args(arguments), DEADLINE)?;
    ensure!(program.exists(), "{package} brings no {}", program.display());
    Ok(())
}

/// Nothing is unpacked before its checksum has matched.
fn download(tool: &Tool, checksum: &str, kept: &Path) -> Result<(), Problem> {
    let (url, work) = (tool.address(architecture()).unwrap_or_default(), Path::new(DOWNLOADS).join(".work"));
    let fetch = || {
        files::make_folders(Path::new(DOWNLOADS), 0o755)?;
        files::make_folders(&work, 0o700)?;
        let (download, mut hasher) = (work.join(".download"), Sha256::new());
        let options = [
            "--fail",
            "--silent",
            "--show-error",
            "--location",
            "--retry",
            "2",
            "--connect-timeout",
            "30",
            "--max-filesize",
            "1G",
        ];
        run_within(command("curl").args(options).arg("--output").arg(&download).args(["--url", &url]), DEADLINE)?;
        std::io::copy(&mut File::open(&download)?, &mut hasher)?;
        let found = format!("{:x}", hasher.finalize());
        ensure!(found == checksum, "its SHA-256 is {found}, not the pinned one");
        let program: PathBuf = tool.member.as_ref().map_or_else(|| download.clone(), |member| work.join(&**member));
        match &tool.member {
            Some(member) if Path::new(&url).extension().is_some_and(|ending| ending == "zip") => {
                run(command("unzip").arg("-q").arg(&download).args([member, "-d"]).arg(&work))
            }
            Some(member) => run(command("tar")
                .args(["--extract", "--no-same-owner", "--file"])
                .arg(&download)
                .arg("-C")
                .arg(&work)
                .arg(&**member)),
            None => Ok(String::new()),
        }?;
        ensure!(program.symlink_metadata()?.is_file(), "its member is no regular file");
        let file = File::open(&program)?;
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        file.sync_all()?;
        anyhow::Ok(program)
    };
    files::remove_tree(&work)?;
    let placed = fetch()
        .with_context(|| format!("cannot install {url}"))
        .remedy("check the address and the checksum in the list of tools");
    let placed = placed.and_then(|program| files::rename(&program, kept));
    files::remove_tree(&work).and(placed)
}
