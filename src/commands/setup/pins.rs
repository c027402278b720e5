//! The list of pinned tools, and how the host stands against it. Looking starts no process.

use std::path::{Path, PathBuf};

use super::parts::text_of;
use crate::engine::Context;
use crate::model::{NpmPackage, Problem, RepoName, Version};
use crate::report::status::{ToolDrift, ToolState};
use crate::roster::{self, Roster, Tool, Tools};
use crate::sys::trust::Trust;

const BIN: &str = "/usr/local/bin";
const NPM_ROOT: &str = "/usr/local/lib/node_modules";
/// Each download is kept under its checksum, so the link in `BIN` tells which one is installed.
pub const DOWNLOADS: &str = "/usr/local/lib/provision-users";
pub const NODE: &str = "node";
pub const NPM: &str = "npm";

#[derive(Clone)]
pub struct Pin {
    pub name: RepoName,
    pub tool: Tool,
    /// Absent for Node and npm themselves, for a download, and unless both Node and npm are ours.
    pub toolchain: Option<Box<Toolchain>>,
}

/// What builds a package's native modules.
#[derive(Clone)]
pub struct Toolchain {
    pub node: Pin,
    pub npm: Pin,
}

pub fn read(roster: &Roster, trust: Trust<'_>) -> Result<Tools, Vec<Problem>> {
    let (text, path) = text_of(roster.host.tools.as_deref(), include_str!("../../../manifests/tools.yaml"), trust)?;
    let is_blank = text.lines().all(|line| line.trim().is_empty() || line.trim().starts_with('#'));
    if is_blank { Ok(Tools::new()) } else { roster::parse(&text, path, Path::new("/")) }
}

/// The pins for this host, in the order to install them.
pub fn wanted(context: &Context) -> Result<Vec<Pin>, Vec<Problem>> {
    let (has_kubernetes, has_gateway) = (context.roster.kubernetes.is_some(), context.roster.gateway.is_some());
    select(context, |tool| (has_kubernetes || !tool.only_with_kubernetes) && (has_gateway || !tool.only_with_gateway))
}

pub fn select(context: &Context, is_wanted: impl Fn(&Tool) -> bool) -> Result<Vec<Pin>, Vec<Problem>> {
    let mut pins: Vec<Pin> = read(&context.roster, context.trust())?
        .into_iter()
        .filter(|(_, tool)| is_wanted(tool))
        .map(|(name, tool)| Pin { name, tool, toolchain: None })
        .collect();
    pins.sort_by_key(|pin| (!pin.is_package(NODE), !pin.is_package(NPM)));
    let ours = |package| pins.iter().find(|pin| pin.is_package(package) && pin.state() != ToolState::Foreign).cloned();
    if let (Some(node), Some(npm)) = (ours(NODE), ours(NPM)) {
        let toolchain = Box::new(Toolchain { node, npm });
        for pin in pins.iter_mut().filter(|pin| pin.may_have_native_modules()) {
            pin.toolchain = Some(toolchain.clone());
        }
    }
    Ok(pins)
}

/// The tools that differ from their pins.
pub fn drift(context: &Context) -> Result<Vec<ToolDrift>, Vec<Problem>> {
    let compare = |pin: Pin| match pin.state() {
        ToolState::Pinned => None,
        state => Some(ToolDrift { name: pin.name, pinned: pin.tool.version, state }),
    };
    Ok(wanted(context)?.into_iter().filter_map(compare).collect())
}

pub fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    }
}

pub fn package_folder(package: &str) -> PathBuf {
    Path::new(NPM_ROOT).join(package)
}

fn installed_version(package: &NpmPackage) -> Option<String> {
    let about = std::fs::read(package_folder(package).join("package.json")).ok()?;
    let about: serde_json::Value = serde_json::from_slice(&about).ok()?;
    Some(about.get("version")?.as_str()?.to_owned())
}

/// An empty file, made once the package is built. It goes when npm replaces the package.
pub fn build_mark(package: &NpmPackage, node: &Version) -> PathBuf {
    package_folder(package).join(format!(".built-for-node-{node}"))
}

impl Pin {
    pub fn is_package(&self, name: &str) -> bool {
        self.tool.npm.as_deref() == Some(name)
    }

    pub fn may_have_native_modules(&self) -> bool {
        self.tool.npm.is_some() && !self.is_package(NODE) && !self.is_package(NPM)
    }

    pub fn program(&self) -> PathBuf {
        Path::new(BIN).join(&*self.name)
    }

    pub fn checksum(&self) -> Option<String> {
        self.tool.sha256.get(architecture()).map(|checksum| checksum.to_lowercase())
    }

    pub fn download_path(&self, checksum: &str) -> PathBuf {
        Path::new(DOWNLOADS).join(checksum).join(&*self.name)
    }

    pub fn state(&self) -> ToolState {
        let Ok(target) = self.program().canonicalize() else { return ToolState::Missing };
        match &self.tool.npm {
            Some(package) if target.starts_with(NPM_ROOT) => self.package_state(package),
            None if self.checksum().is_some_and(|checksum| target == self.download_path(&checksum)) => {
                ToolState::Pinned
            }
            None if target.starts_with(DOWNLOADS) => ToolState::OtherVersion { installed: None },
            _ => ToolState::Foreign,
        }
    }

    fn package_state(&self, package: &NpmPackage) -> ToolState {
        let installed = installed_version(package);
        if installed.as_deref() != Some(&*self.tool.version) {
            return ToolState::OtherVersion { installed };
        }
        match &self.toolchain {
            Some(toolchain) if !build_mark(package, &toolchain.node.tool.version).exists() => ToolState::OtherNode,
            _ => ToolState::Pinned,
        }
    }
}
