//! A home as a tar stream, made and unpacked by its owner, and the fingerprint that shows two copies to be the same.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use tar::{Builder, EntryType, Header};

use crate::model::{Account, Digest, UserName};
use crate::sys::dir::LOST_AND_FOUND;
use crate::sys::tar::relative;

/// Covers the name, kind, mode and content of everything in a home, and which files are one. Owners differ by place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Fingerprint(Digest);

#[derive(Default)]
struct Printer(Sha256);

impl Printer {
    fn add<R: Read>(&mut self, path: &Path, mode: u32, content: Content<R>) -> io::Result<()> {
        let (kind, detail) = match content {
            Content::Folder => ('d', PathBuf::new()),
            Content::Pipe => ('p', PathBuf::new()),
            Content::File(file) => ('f', Digest::of_stream(file)?.as_str().into()),
            Content::Link(target) => ('l', target),
            Content::SameAs(first) => ('h', first),
        };
        for field in [format!("{kind}{:o}", mode & 0o7777).as_ref(), path.as_os_str(), detail.as_os_str()] {
            self.0.update(field.as_bytes());
            self.0.update([0]);
        }
        Ok(())
    }

    fn finish(self) -> Fingerprint {
        Fingerprint(Digest::finish(self.0))
    }
}

enum Content<R> {
    Folder,
    File(R),
    Link(PathBuf),
    /// A hard link to an earlier file.
    SameAs(PathBuf),
    Pipe,
}

/// The folder that holds the members.
fn top(name: &UserName) -> PathBuf {
    relative(&Account::in_pod(name).home).to_owned()
}

/// Someone may have closed a file even to themselves. It is open only for the moment.
fn with_access<T>(
    path: &Path,
    found: &Metadata,
    needed: u32,
    work: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    if found.mode() & needed == needed || found.uid() != nix::unistd::geteuid().as_raw() {
        return work();
    }
    fs::set_permissions(path, Permissions::from_mode(found.mode() | needed))?;
    let done = work();
    fs::set_permissions(path, found.permissions())?;
    done
}

struct Walk<'a, F> {
    home: &'a Path,
    first_names: HashMap<(u64, u64), PathBuf>,
    visit: F,
}

impl<F: FnMut(&Path, &Metadata, Content<File>) -> io::Result<()>> Walk<'_, F> {
    /// In the order of the names. A socket means nothing without its process, and is passed over.
    fn folder(&mut self, place: &Path) -> anyhow::Result<()> {
        let list = || fs::read_dir(self.home.join(place))?.map(|entry| Ok(entry?.file_name())).collect();
        let names: io::Result<Vec<_>> = list();
        let mut names = names.with_context(|| format!("cannot list ~/{}", place.display()))?;
        names.sort();
        for name in names {
            let path = place.join(name);
            let (whole, failed) = (self.home.join(&path), || format!("cannot read ~/{}", path.display()));
            let found = whole.symlink_metadata().with_context(failed)?;
            if found.file_type().is_socket() || path == Path::new(LOST_AND_FOUND) && found.uid() == 0 {
                continue;
            }
            let content = self.content(&path, &found).with_context(failed)?;
            (self.visit)(&path, &found, content).with_context(failed)?;
            if found.is_dir() {
                with_access(&whole, &found, 0o500, || self.folder(&path))?;
            }
        }
        Ok(())
    }

    fn content(&mut self, path: &Path, found: &Metadata) -> anyhow::Result<Content<File>> {
        let (whole, kind) = (self.home.join(path), found.file_type());
        if kind.is_file() && found.nlink() > 1 {
            match self.first_names.entry((found.dev(), found.ino())) {
                Entry::Occupied(first) => return Ok(Content::SameAs(first.get().clone())),
                Entry::Vacant(first) => drop(first.insert(path.to_owned())),
            }
        }
        Ok(match kind {
            _ if kind.is_dir() => Content::Folder,
            _ if kind.is_symlink() => Content::Link(whole.read_link()?),
            _ if kind.is_fifo() => Content::Pipe,
            _ if kind.is_file() => Content::File(with_access(&whole, found, 0o400, || Ok(File::open(&whole)?))?),
            _ => bail!("it is a device"),
        })
    }
}

fn walk(home: &Path, visit: impl FnMut(&Path, &Metadata, Content<File>) -> io::Result<()>) -> anyhow::Result<()> {
    Walk { home, first_names: HashMap::new(), visit }.folder(Path::new(""))
}

impl Fingerprint {
    pub fn is_empty(&self) -> bool {
        *self == Printer::default().finish()
    }

    pub fn of_home(home: &Path) -> anyhow::Result<Self> {
        let mut printer = Printer::default();
        walk(home, |path, found, content| printer.add(path, found.mode(), content))?;
        Ok(printer.finish())
    }

    /// Passes over what lies outside the home.
    pub fn of_parcel(name: &UserName, parcel: impl Read) -> anyhow::Result<Self> {
        let (top, mut printer) = (top(name), Printer::default());
        for entry in tar::Archive::new(parcel).entries()? {
            let entry = entry?;
            let member = entry.path()?.into_owned();
            let Some(path) = member.strip_prefix(&top).ok().filter(|path| !path.as_os_str().is_empty()) else {
                continue;
            };
            let target = PathBuf::from(OsStr::from_bytes(&entry.link_name_bytes().unwrap_or_default()));
            let mode = entry.header().mode()?;
            let content = match entry.header().entry_type() {
                EntryType::Directory => Content::Folder,
                EntryType::Symlink => Content::Link(target),
                EntryType::Link => Content::SameAs(target.strip_prefix(&top)?.to_owned()),
                EntryType::Fifo => Content::Pipe,
                _ => Content::File(entry),
            };
            printer.add(path, mode, content)?;
        }
        Ok(printer.finish())
    }
}

/// Unlike the crate's own method, this does not tidy the target.
pub(super) fn append_link(
    builder: &mut Builder<impl Write>,
    mut header: Header,
    kind: EntryType,
    path: &Path,
    target: &Path,
) -> io::Result<()> {
    let target = target.as_os_str().as_bytes();
    if header.set_link_name_literal(target).is_err() {
        let mut long = Header::new_gnu();
        long.set_entry_type(EntryType::GNULongLink);
        long.set_size(target.len() as u64 + 1);
        builder.append_data(&mut long, "LongLink", target.chain(&[0][..]))?;
    }
    header.set_entry_type(kind);
    header.set_size(0);
    builder.append_data(&mut header, path, io::empty())
}

/// The exact time, and the user's own attributes. An ACL or a label names what exists only where it was set.
fn append_details(builder: &mut Builder<impl Write>, whole: &Path, found: &Metadata) -> io::Result<()> {
    let time = match (found.mtime(), found.mtime_nsec()) {
        (seconds @ ..0, nanoseconds @ 1..) => format!("-{}.{:09}", -(seconds + 1), 1_000_000_000 - nanoseconds),
        (seconds, nanoseconds) => format!("{seconds}.{nanoseconds:09}"),
    };
    let mut details = vec![("mtime".to_owned(), time.into_bytes())];
    // Without root, GNU tar 1.34 fails on a read-only file that has attributes.
    let is_writable = found.mode() & 0o200 != 0;
    let names = xattr::list(whole).into_iter().flatten().filter_map(|name| name.into_string().ok());
    for name in names.filter(|name| is_writable && name.starts_with("user.") && !name.contains(['=', '%'])) {
        details.extend(xattr::get(whole, &name).ok().flatten().map(|value| (format!("SCHILY.xattr.{name}"), value)));
    }
    builder.append_pax_extensions(details.iter().map(|(key, value)| (&**key, &**value)))
}

pub fn pack(name: &UserName, home: &Path, to: impl Write) -> anyhow::Result<()> {
    let (top, mut builder) = (top(name), Builder::new(to));
    let mut header = Header::new_gnu();
    header.set_metadata(&home.metadata()?);
    header.set_size(0);
    header.set_mtime(crate::ledger::now().as_second().unsigned_abs());
    builder.append_data(&mut header, &top, io::empty())?;
    walk(home, |path, found, content| {
        let (member, mut header) = (top.join(path), Header::new_gnu());
        header.set_metadata(found);
        header.set_size(0);
        // The crate would write a time before 1970 as one that GNU tar refuses.
        header.set_mtime(found.mtime().max(0).unsigned_abs());
        append_details(&mut builder, &home.join(path), found)?;
        match content {
            Content::File(file) if found.mtime() < 0 => {
                header.set_size(found.len());
                builder.append_data(&mut header, member, file)
            }
            Content::File(mut file) => builder.append_file(member, &mut file),
            Content::Folder | Content::Pipe => builder.append_data(&mut header, member, io::empty()),
            Content::Link(target) => append_link(&mut builder, header, EntryType::Symlink, &member, &target),
            Content::SameAs(first) => append_link(&mut builder, header, EntryType::Link, &member, &top.join(first)),
        }
    })?;
    Ok(builder.finish()?)
}

/// Fills an empty folder, syncs it, and fails unless it then has the `expected` fingerprint.
pub fn unpack(name: &UserName, mut parcel: impl Read, into: &Path, expected: &Fingerprint) -> anyhow::Result<()> {
    crate::sys::tar::extract_folder(&top(name), into, &mut parcel)?;
    nix::unistd::syncfs(File::open(into)?)?;
    anyhow::ensure!(Fingerprint::of_home(into)? == *expected, "the copy differs from the home");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Checked;

    const ODD_HOME: &str = r#"
        long=$(printf 'n%.0s' $(seq 150)); mkdir -p "a b/$long" closed; echo one >"a b/$long/$long"
        printf two >$'\xff\n'; ln "a b/$long/$long" twin; ln -s './x//y/' untidy; ln -s "../$long//$long" far
        mkfifo pipe; truncate -s 9M sparse; echo end >>sparse; echo three >closed/file; chmod 0 closed/file
        chmod 2500 closed; touch -d '2001-02-03 04:05:06.789' sparse; : >empty"#;

    #[test]
    fn a_parcel_and_its_unpacked_copy_have_the_fingerprint_of_the_home_and_any_change_has_another() {
        let (name, home, copy) =
            (UserName::parse("ann").unwrap(), tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let sh = |script: &str| {
            assert!(
                std::process::Command::new("bash").args(["-ec", script]).current_dir(&home).status().unwrap().success()
            );
        };
        sh(ODD_HOME);
        let (mut print, mut parcel) = (Fingerprint::of_home(home.path()).unwrap(), Vec::new());
        pack(&name, home.path(), &mut parcel).unwrap();
        assert_eq!(Fingerprint::of_parcel(&name, &*parcel).unwrap(), print);
        unpack(&name, &*parcel, copy.path(), &print).unwrap();
        let time = |home: &Path| home.join("sparse").metadata().unwrap().modified().unwrap();
        assert_eq!(time(copy.path()), time(home.path()));
        assert!(unpack(&name, &parcel[..parcel.len() / 2], tempfile::tempdir().unwrap().path(), &print).is_err());

        for change in [
            "echo >empty",
            "chmod +x empty",
            "mv empty other",
            "ln -sfn x/y untidy",
            "cp twin t; mv t twin",
            "chmod 700 closed",
        ] {
            sh(change);
            assert_ne!(std::mem::replace(&mut print, Fingerprint::of_home(home.path()).unwrap()), print, "{change}");
        }
    }
}
