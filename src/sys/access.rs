//! Who can reach or alter a path, from the modes and ACLs of everything on the way to it.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use crate::model::{Gid, Uid};

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    User(Uid),
    Group(Gid),
    Everyone,
}

/// One folder, link or file on the way.
#[derive(Debug)]
pub struct PathPart {
    pub path: PathBuf,
    pub owner: Uid,
    pub mode: u32,
    /// What everyone but the owner may do, with an ACL's mask applied.
    grants: Vec<(Who, u32)>,
    is_link: bool,
}

impl PathPart {
    fn at(path: PathBuf) -> io::Result<Self> {
        let found = fs::symlink_metadata(&path)?;
        let (mode, group, is_link) = (found.mode(), Who::Group(Gid(found.gid())), found.is_symlink());
        let mask = mode >> 3 & 7;
        let acl = if is_link { None } else { xattr::get(&path, "system.posix_acl_access").ok().flatten() };
        let mut grants = acl.map_or_else(|| vec![(group, mask)], |acl| acl_grants(&acl, group, mask));
        grants.push((Who::Everyone, mode & 7));
        Ok(Self { path, owner: Uid(found.uid()), mode: mode & 0o7777, grants, is_link })
    }

    fn allows(&self, uid: Uid, gids: &[Gid], wanted: u32) -> bool {
        let granted = |bits: u32| bits & wanted == wanted;
        if uid == self.owner {
            return granted(self.mode >> 6);
        }
        let classes: [&dyn Fn(Who) -> bool; 3] =
            [&|who| who == Who::User(uid), &|who| matches!(who, Who::Group(gid) if gids.contains(&gid)), &|who| {
                who == Who::Everyone
            }];
        let verdict = |class: &dyn Fn(Who) -> bool| {
            self.grants.iter().filter(|(who, _)| class(*who)).map(|(_, bits)| granted(*bits)).max()
        };
        classes.into_iter().find_map(verdict).unwrap_or(false)
    }

    /// Who can alter or replace what stands here. In a sticky folder others can only add names of their own.
    pub fn writers(&self) -> impl Iterator<Item = Who> {
        let shared = !self.is_link && (self.mode & 0o1000 == 0 || !self.path.is_dir());
        let others = self.grants.iter().filter(move |(_, bits)| shared && bits & WRITE != 0).map(|(who, _)| *who);
        std::iter::once(Who::User(self.owner)).chain(others)
    }
}

/// The kernel's form: a 4-byte version, then entries of a 2-byte tag, 2 bytes of permissions and a 4-byte ID.
fn acl_grants(acl: &[u8], owning_group: Who, mask: u32) -> Vec<(Who, u32)> {
    let entry = |&[tag, _, bits, _, a, b, c, d]: &[u8; 8]| {
        let id = u32::from_le_bytes([a, b, c, d]);
        let who = match tag {
            0x02 => Who::User(Uid(id)),
            0x04 => owning_group,
            0x08 => Who::Group(Gid(id)),
            _ => return None,
        };
        Some((who, u32::from(bits) & mask))
    };
    acl.get(4..).unwrap_or_default().as_chunks().0.iter().filter_map(entry).collect()
}

/// Every part that the kernel passes to resolve a path, the links and their targets included.
#[derive(Debug)]
pub struct Traversal {
    pub passed: Vec<PathPart>,
    pub end: PathPart,
}

impl Traversal {
    pub fn to(path: &Path) -> io::Result<Self> {
        let parts = |path: &Path| -> Vec<OsString> {
            let named = path.components().filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir));
            named.rev().map(|part| part.as_os_str().to_owned()).collect()
        };
        let mut here = PathBuf::from("/");
        let mut passed = Vec::new();
        let mut ahead = parts(&std::path::absolute(path)?);
        while let Some(part) = ahead.pop() {
            if passed.len() > 1000 {
                return Err(nix::errno::Errno::ELOOP.into());
            }
            passed.push(PathPart::at(here.clone())?);
            if part == ".." {
                here.pop();
            } else if let Ok(target) = fs::read_link(here.join(&part)) {
                passed.push(PathPart::at(here.join(&part))?);
                ahead.extend(parts(&target));
                if target.is_absolute() {
                    here = PathBuf::from("/");
                }
            } else {
                here.push(part);
            }
        }
        Ok(Self { passed, end: PathPart::at(here)? })
    }

    pub fn parts(&self) -> impl Iterator<Item = &PathPart> {
        self.passed.iter().chain([&self.end])
    }

    /// The first part that keeps a user from listing the folder at the end.
    pub fn barrier(&self, uid: Uid, gids: &[Gid]) -> Option<&PathPart> {
        let closed = self.passed.iter().find(|part| !part.is_link && !part.allows(uid, gids, SEARCH));
        closed.or_else(|| Some(&self.end).filter(|end| !end.allows(uid, gids, READ | SEARCH)))
    }
}
