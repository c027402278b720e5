//! The config base, packed into parts that each fit in a Secret. All the pods of one host share them.
//!
//! Root packs it, and the base need not be root's. So no link is followed, and only what everyone can read is taken.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tar::{Builder, EntryType, Header};

use super::parcel;
use crate::model::{Digest, Problem, Remedy};
use crate::sys::dir::{Dir, Entry, Kind, open_if_public, read_up_to};
use crate::sys::files;

/// The first is the label. Each pod's spec names them all, so that a base can grow without a restart.
pub const MAX_PARTS: usize = 32;
const PART_BYTES: usize = 1_000_000;
const MAX_BYTES: u64 = 200 << 20;
const MAX_DEPTH: usize = 64;
const INCOMING: &str = ".provision-users-incoming";

pub struct Bundle {
    tar: Vec<u8>,
    pub digest: Digest,
    /// Links that will lead nowhere in a pod.
    pub outward_links: Vec<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Label {
    digest: Digest,
    parts: usize,
}

pub fn part_name(index: usize) -> String {
    format!("{index:02}")
}

struct Packer<'a> {
    base: &'a Path,
    builder: Builder<Vec<u8>>,
    outward_links: Vec<PathBuf>,
}

impl Packer<'_> {
    fn add(&mut self, path: &Path, kind: EntryType, mode: u32, content: &[u8]) -> io::Result<()> {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(mode);
        header.set_size(content.len() as u64);
        self.builder.append_data(&mut header, path, content)
    }

    fn add_folder(&mut self, dir: &Dir, place: &Path) -> anyhow::Result<()> {
        ensure!(place.components().count() < MAX_DEPTH, "{} lies too deep", place.display());
        let mut names = dir.names(usize::MAX)?;
        names.sort();
        for name in names.iter().filter(|name| *name != ".git") {
            let path = place.join(name);
            match dir.kind(name)? {
                Some(Kind::Folder) => {
                    if let Entry::Is(inner) = dir.folder(name)?
                        && inner.mode()? & 0o005 == 0o005
                    {
                        self.add(&path, EntryType::Directory, 0o755, &[])?;
                        self.add_folder(&inner, &path)?;
                    }
                }
                Some(Kind::Link) => {
                    if let Entry::Is(target) = dir.link(name)? {
                        if !files::tidy(&self.base.join(place).join(&target)).starts_with(self.base) {
                            self.outward_links.push(path.clone());
                        }
                        parcel::append_link(&mut self.builder, Header::new_gnu(), EntryType::Symlink, &path, &target)?;
                    }
                }
                _ => {
                    if let Entry::Is((file, found)) = dir.file(name)?
                        && found.mode() & 0o004 != 0
                    {
                        let size = self.builder.get_ref().len() as u64 + found.len();
                        ensure!(size <= MAX_BYTES, "it is over {} MB", MAX_BYTES >> 20);
                        let mode = if found.mode() & 0o001 == 0 { 0o644 } else { 0o755 };
                        self.add(&path, EntryType::Regular, mode, &read_up_to(&file, found.len())?)?;
                    }
                }
            }
        }
        Ok(())
    }
}

impl Bundle {
    /// The same files give the same digest, whatever their times.
    pub fn of(base: &Path) -> Result<Self, Problem> {
        let pack = || {
            let dir = open_if_public(base)?.context("it is closed to some users")?;
            let mut packer = Packer { base, builder: Builder::new(Vec::new()), outward_links: Vec::new() };
            packer.add_folder(&dir, Path::new(""))?;
            let tar = packer.builder.into_inner()?;
            anyhow::Ok(Self { digest: Digest::of(&tar), tar, outward_links: packer.outward_links })
        };
        pack()
            .with_context(|| format!("cannot pack the config base {} for the pods", base.display()))
            .remedy("mend that; the pods keep the base that they have")
    }

    /// The label comes first.
    pub fn parts(&self) -> Result<Vec<Vec<u8>>, Problem> {
        let split = || {
            let packed = zstd::encode_all(&*self.tar, 3)?;
            let chunks = packed.chunks(PART_BYTES);
            ensure!(chunks.len() < MAX_PARTS, "compressed, it is over {} MB", MAX_PARTS - 1);
            let label = serde_json::to_vec(&Label { digest: self.digest.clone(), parts: chunks.len() })?;
            Ok(std::iter::once(label).chain(chunks.map(<[u8]>::to_vec)).collect())
        };
        split()
            .context("the config base does not fit in the pods' Secrets")
            .remedy("take its largest files out, and put them in the image; the pods keep the base that they have")
    }
}

/// Makes `base` hold what the parts in `folder` do, unless they are `installed` already. Each file is replaced whole.
/// Parts of two different bundles change nothing.
pub fn install(folder: &Path, base: &Path, installed: Option<&Digest>) -> anyhow::Result<Digest> {
    let label: Label = serde_json::from_slice(&fs::read(folder.join(part_name(0)))?)?;
    if installed == Some(&label.digest) {
        return Ok(label.digest);
    }
    let mut packed = Vec::new();
    for index in 1..=label.parts.min(MAX_PARTS) {
        fs::File::open(folder.join(part_name(index)))?.read_to_end(&mut packed)?;
    }
    ensure!(Digest::of_stream(zstd::Decoder::new(&*packed)?)? == label.digest, "its parts do not belong together");
    let incoming = base.join(INCOMING);
    remove(&incoming)?;
    let mut archive = tar::Archive::new(zstd::Decoder::new(&*packed)?);
    archive.set_preserve_mtime(false);
    archive.unpack(&incoming)?;
    merge(&incoming, base)?;
    remove(&incoming)?;
    Ok(label.digest)
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

fn merge(from: &Path, to: &Path) -> io::Result<()> {
    for old in fs::read_dir(to)? {
        let name = old?.file_name();
        if name != INCOMING && from.join(&name).symlink_metadata().is_err() {
            remove(&to.join(name))?;
        }
    }
    for new in fs::read_dir(from)?.collect::<io::Result<Vec<_>>>()? {
        let (new, place) = (new.path(), to.join(new.file_name()));
        match (is_folder(&new), is_folder(&place)) {
            (true, true) => merge(&new, &place)?,
            (false, false) => fs::rename(new, place)?,
            _ => remove(&place).and_then(|()| fs::rename(new, place))?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    fn public_folder() -> tempfile::TempDir {
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o755)).tempdir_in("/tmp").unwrap()
    }

    fn write(path: &Path, content: &str, mode: u32) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::set_permissions(path.parent().unwrap(), PermissionsExt::from_mode(0o755)).unwrap();
        fs::write(path, content).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    }

    fn deliver(bundle: &Bundle, folder: &Path) {
        for (index, part) in bundle.parts().unwrap().iter().enumerate() {
            fs::write(folder.join(part_name(index)), part).unwrap();
        }
    }

    #[test]
    fn a_pod_gets_what_everyone_can_read_and_loses_what_has_gone() {
        let [base, parts, copy] = [(); 3].map(|()| public_folder());
        let [base, parts, copy] = [&base, &parts, &copy].map(tempfile::TempDir::path);
        write(&base.join("rules/old.md"), "old", 0o644);
        write(&base.join("private.md"), "private", 0o640);
        write(&base.join(".git/config"), "remote", 0o644);
        symlink("/etc/passwd", base.join("outward")).unwrap();
        let first = Bundle::of(base).unwrap();
        assert_eq!(first.outward_links, [Path::new("outward")]);
        deliver(&first, parts);
        install(parts, copy, None).unwrap();
        assert_eq!(files::list(copy).unwrap(), ["outward", "rules"]);
        assert_eq!(copy.join("outward").read_link().unwrap(), Path::new("/etc/passwd"));

        fs::remove_file(base.join("rules/old.md")).unwrap();
        write(&base.join("rules/run"), "new", 0o755);
        let second = Bundle::of(base).unwrap();
        fs::write(parts.join(part_name(0)), &second.parts().unwrap()[0]).unwrap();
        assert!(install(parts, copy, Some(&first.digest)).is_err());
        assert_eq!(files::list(copy.join("rules")).unwrap(), ["old.md"]);
        deliver(&second, parts);
        assert_eq!(install(parts, copy, Some(&first.digest)).unwrap(), second.digest);
        assert_eq!(files::list(copy.join("rules")).unwrap(), ["run"]);
        assert_eq!(copy.join("rules/run").metadata().unwrap().mode() & 0o777, 0o755);
    }
}
