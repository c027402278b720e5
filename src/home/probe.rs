//! Questions about what a user can do, answered by trying as that user.

use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{AccessFlags, access};
use serde::{Deserialize, Serialize};

use crate::model::Port;
use crate::sys::files;

/// Each finds the first path of which it holds, or nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Probe {
    /// Something in this tree cannot be read.
    UnreadableIn(PathBuf),
    /// Something in this tree, or a folder above it, can be written.
    WritableIn(PathBuf),
    /// One of these files can be read, or one of these folders entered.
    Reachable(Vec<PathBuf>),
    Writable(Vec<PathBuf>),
    /// One of these is a link that leads to nothing readable.
    BrokenLink(Vec<PathBuf>),
}

fn can(path: &Path, flags: AccessFlags) -> bool {
    access(path, flags).is_ok()
}

pub fn is_open(port: Port) -> bool {
    TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port.0).into(), Duration::from_secs(5)).is_ok()
}

impl Probe {
    pub fn try_out(&self) -> Option<PathBuf> {
        let tree = |root: &Path| {
            files::tree(&root.join("."))
                .filter(|entry| !entry.path_is_symlink())
                .map(|entry| entry.path().components().collect::<PathBuf>())
                .collect::<Vec<_>>()
        };
        match self {
            Self::UnreadableIn(root) => {
                let content =
                    tree(root).into_iter().filter(|path| !path.components().any(|part| part.as_os_str() == ".git"));
                let needed =
                    |path: &Path| if path.is_dir() { AccessFlags::R_OK | AccessFlags::X_OK } else { AccessFlags::R_OK };
                std::iter::once(root.clone()).chain(content).find(|path| !can(path, needed(path)))
            }
            Self::WritableIn(root) => {
                let is_sticky = |path: &Path| {
                    path.metadata().is_ok_and(|found| std::os::unix::fs::MetadataExt::mode(&found) & 0o1000 != 0)
                };
                let above = root.ancestors().skip(1).filter(|path| !is_sticky(path)).map(Path::to_owned);
                std::iter::once(root.clone()).chain(tree(root)).chain(above).find(|path| can(path, AccessFlags::W_OK))
            }
            Self::Reachable(paths) => paths
                .iter()
                .find(|path| can(path, AccessFlags::R_OK) || path.is_dir() && can(path, AccessFlags::X_OK))
                .cloned(),
            Self::BrokenLink(paths) => {
                paths.iter().find(|path| path.is_symlink() && !can(path, AccessFlags::R_OK)).cloned()
            }
            Self::Writable(paths) => paths.iter().find(|path| can(path, AccessFlags::W_OK)).cloned(),
        }
    }
}
