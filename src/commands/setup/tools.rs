//! Installs the programs that apt lacks, each at its pinned version.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use sha2::{Digest as _, Sha256};

use super::packages::DEADLINE;
use super::parts::add;
use super::pins::{self, DOWNLOADS, NODE, NPM, Pin, Toolchain, architecture};
use crate::gated::Procedure;
use crate::model::{NpmPackage, Problem, Remedy, Topic};
use crate::report::status::ToolState;
use crate::roster::Tool;
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::process::{command, run, run_within};

pub fn plan(pins: Result<Vec<Pin>, Vec<Problem>>, procedure: &mut Procedure<'_>) {
    let pins = match pins {
        Ok(pins) => pins,
        Err(problems) => return problems.into_iter().for_each(|problem| procedure.fail(None, Topic::SETUP, problem)),
    };
    let lists = |package| pins.iter().any(|pin| pin.is_package(package));
    if lists(NODE) && !lists(NPM) && pins.iter().any(Pin::may_have_native_modules) {
        let problem = Problem::new(
            "the list of tools pins Node but not npm, so native modules are built for the system's Node, and may crash",
            "add a line such as `npm: {npm: npm, version: 10.9.11}`, and run setup again",
        );
        procedure.warn(None, Topic::SETUP, problem);
    }
    for pin in pins {
        match pin.state() {
            ToolState::Pinned => {}
            ToolState::Foreign => {
                let problem = Problem::new(
                    format!("{} was installed by other means, and is left alone", pin.program().display()),
                    "delete it to get the pinned version, or take it off the list",
                );
                procedure.warn(None, Topic::SETUP, problem);
            }
            ToolState::Missing | ToolState::OtherVersion { .. } | ToolState::OtherNode => plan_install(pin, procedure),
        }
    }
}

pub fn plan_install(pin: Pin, procedure: &mut Procedure<'_>) {
    let change = add(format!("install {} {}", pin.name, pin.tool.version));
    if let Some(package) = pin.tool.npm.clone() {
        procedure.add(change, move |_| from_npm(&pin, &package));
    } else if let Some(checksum) = pin.checksum() {
        let kept = pin.download_path(&checksum);
        procedure.add(change, move |_| {
            download(&pin.tool, &checksum, &kept).and_then(|()| files::link(&pin.program(), &kept))
        });
    } else {
        let cause = format!("{} has no checksum for {}", pin.name, architecture());
        procedure.fail(None, Topic::SETUP, Problem::new(cause, "add one to the list of tools"));
    }
}

fn from_npm(pin: &Pin, package: &NpmPackage) -> Result<(), Problem> {
    let (wanted, program) = (format!("{package}@{}", pin.tool.version), pin.program());
    let mut npm = command("npm");
    npm.env("HOME", "/root").args(["install", "--global", "--prefix", "/usr/local"]);
    npm.args(["--no-audit", "--no-fund", "--no-update-notifier", "--", &wanted]);
    if let Some(toolchain) = &pin.toolchain {
        npm.env("npm_config_nodedir", node_folder(toolchain)?);
    }
    run_within(&mut npm, DEADLINE).remedy(
        "check the pinned version, that npm reaches its registry, and that g++, make and python3 are installed",
    )?;
    if !program.exists() {
        let cause = format!("{wanted} brings no {}", program.display());
        return Err(Problem::new(cause, "list it under the name of a program that it has"));
    }
    let Some(toolchain) = &pin.toolchain else { return Ok(()) };
    // The mark must not outlast, in a power cut, the files that it vouches for.
    nix::unistd::sync();
    files::write(&pins::build_mark(package, &toolchain.node.tool.version), b"", Attributes::PUBLIC)
}

/// Where the pinned Node has its headers: in the package for this architecture, which `node` fetches for itself.
fn node_folder(toolchain: &Toolchain) -> Result<PathBuf, Problem> {
    for pin in [&toolchain.node, &toolchain.npm] {
        if pin.state() != ToolState::Pinned {
            let cause = format!("it needs {} {}, which is not installed", pin.name, pin.tool.version);
            return Err(Problem::new(cause, "mend that failure, and run setup again"));
        }
    }
    let parent = pins::package_folder(NODE).join("node_modules");
    let mut folders = files::list(&parent)?.into_iter().map(|name| parent.join(name));
    folders.find(|folder| folder.join("include/node/node.h").exists()).ok_or_else(|| {
        Problem::new(
            format!("Node's headers are missing from {}", parent.display()),
            format!("delete {}, and run setup again", toolchain.node.program().display()),
        )
    })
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
