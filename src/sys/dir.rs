//! An open folder, through which no link is followed and no special file is opened.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{self, AtFlags, OFlag, RenameFlags};
use nix::sys::stat::{self, Mode, SFlag};
use nix::unistd::{self, UnlinkatFlags};

use crate::model::{Gid, Uid};

/// Enough to look up names, and far cheaper than opening the folder for reading.
const FOLDER: OFlag = OFlag::O_PATH.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);
const READABLE_FOLDER: OFlag = OFlag::O_RDONLY.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);

/// A file system's own folder, which is no user's.
pub const LOST_AND_FOUND: &str = "lost+found";

#[derive(Debug)]
pub struct Dir {
    fd: OwnedFd,
    /// Who looks instead where root is refused, as on NFS with root squash.
    reader: Option<(Uid, Gid)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Link,
    Special,
}

impl Kind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::File => "a file",
            Self::Folder => "a folder",
            Self::Link => "a link",
            Self::Special => "a pipe, socket or device",
        }
    }
}

/// What stands at a name, when one kind of thing was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<T> {
    Is(T),
    Absent,
    Other(Kind),
}

impl<T> Entry<T> {
    pub fn as_ref(&self) -> Entry<&T> {
        match self {
            Self::Is(value) => Entry::Is(value),
            Self::Absent => Entry::Absent,
            Self::Other(kind) => Entry::Other(*kind),
        }
    }

    pub fn filter(self, wanted: bool) -> Self {
        if wanted { self } else { Self::Absent }
    }

    /// Looks further if the expected thing is there. What stands in the way of a folder stands in the way of all in it.
    pub fn and_then<U>(self, look: impl FnOnce(T) -> io::Result<Entry<U>>) -> io::Result<Entry<U>> {
        match self {
            Self::Is(value) => look(value),
            Self::Absent => Ok(Entry::Absent),
            Self::Other(kind) => Ok(Entry::Other(kind)),
        }
    }
}

/// The mode and owner of a file to write. Without an owner it belongs to the writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub owner: Option<(Uid, Gid)>,
}

impl Attributes {
    pub const PUBLIC: Self = Self { mode: 0o644, owner: None };
    pub const PROGRAM: Self = Self { mode: 0o755, owner: None };
    pub const PRIVATE: Self = Self { mode: 0o600, owner: None };
}

/// Where a file or folder is built before it takes its name. It is fixed, so that the next run clears up after a kill.
pub fn draft_name(name: &OsStr) -> OsString {
    let mut draft = OsString::from(".");
    draft.push(name);
    draft.push(".provision-users-new");
    draft
}

/// Each folder is judged once it is open, so a link that is swapped in meanwhile leads to nothing private.
pub fn open_if_public(path: &Path) -> io::Result<Option<Dir>> {
    let mut dir = Dir::open(Path::new("/"))?;
    for name in path.canonicalize()?.iter().skip(1) {
        match dir.folder(name)? {
            Entry::Is(next) if next.mode()? & 0o001 != 0 => dir = next,
            _ => return Ok(None),
        }
    }
    Ok((dir.mode()? & 0o004 != 0).then_some(dir))
}

/// Reads as much as the file was just seen to hold, which spares the read that would only find its end.
pub fn read_up_to(file: &File, length: u64) -> io::Result<Vec<u8>> {
    let mut content = Vec::with_capacity(usize::try_from(length).unwrap_or(0));
    file.take(length).read_to_end(&mut content).map(|_| content)
}

/// libc's `opendir` would add four system calls, for every home of every run.
fn names_in(folder: &OwnedFd, limit: usize) -> io::Result<Vec<OsString>> {
    let mut buffer = [MaybeUninit::uninit(); 1 << 13];
    let (mut listing, mut names) = (rustix::fs::RawDir::new(folder, &mut buffer), Vec::new());
    while names.len() < limit
        && let Some(entry) = listing.next().transpose()?
    {
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        names.extend((name != "." && name != "..").then(|| name.to_owned()));
    }
    Ok(names)
}

impl Dir {
    /// Follows links in `path`, which must therefore be out of users' reach.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { fd: fcntl::open(path, FOLDER, Mode::empty())?, reader: None })
    }

    /// Whatever root may not read in here is read as this user.
    pub fn or_read_as(self, uid: Uid, gid: Gid) -> Self {
        Self { reader: Some((uid, gid)), ..self }
    }

    /// The file system IDs belong to the thread, and are the ones that NFS sends.
    fn look<T>(&self, call: impl Fn() -> nix::Result<T>) -> nix::Result<T> {
        match (call(), self.reader) {
            (Err(Errno::EACCES), Some((uid, gid))) => {
                let before = (unistd::setfsgid(gid.0.into()), unistd::setfsuid(uid.0.into()));
                let found = call();
                unistd::setfsuid(before.1);
                unistd::setfsgid(before.0);
                found
            }
            (found, _) => found,
        }
    }

    fn opened(&self) -> nix::Result<OwnedFd> {
        self.look(|| fcntl::openat(&self.fd, ".", READABLE_FOLDER, Mode::empty()))
    }

    pub fn owner(&self) -> io::Result<Uid> {
        Ok(Uid(stat::fstat(&self.fd)?.st_uid))
    }

    pub fn mode(&self) -> io::Result<u32> {
        Ok(stat::fstat(&self.fd)?.st_mode & 0o7777)
    }

    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        Ok(stat::fchmod(self.opened()?, Mode::from_bits_truncate(mode))?)
    }

    pub fn kind(&self, name: impl AsRef<OsStr>) -> io::Result<Option<Kind>> {
        match self.look(|| stat::fstatat(&self.fd, name.as_ref(), AtFlags::AT_SYMLINK_NOFOLLOW)) {
            Ok(found) => Ok(Some(match SFlag::from_bits_truncate(found.st_mode) & SFlag::S_IFMT {
                SFlag::S_IFREG => Kind::File,
                SFlag::S_IFDIR => Kind::Folder,
                SFlag::S_IFLNK => Kind::Link,
                _ => Kind::Special,
            })),
            Err(Errno::ENOENT) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Of a link itself, not of its target.
    pub fn stat(&self, name: impl AsRef<OsStr>) -> io::Result<stat::FileStat> {
        Ok(self.look(|| stat::fstatat(&self.fd, name.as_ref(), AtFlags::AT_SYMLINK_NOFOLLOW))?)
    }

    fn unexpected<T>(&self, name: &OsStr) -> io::Result<Entry<T>> {
        Ok(self.kind(name)?.map_or(Entry::Absent, Entry::Other))
    }

    pub fn folder(&self, name: impl AsRef<OsStr>) -> io::Result<Entry<Self>> {
        self.folder_with(name.as_ref(), FOLDER)
    }

    fn folder_with(&self, name: &OsStr, flags: OFlag) -> io::Result<Entry<Self>> {
        match self.look(|| fcntl::openat(&self.fd, name, flags | OFlag::O_NOFOLLOW, Mode::empty())) {
            Ok(fd) => Ok(Entry::Is(Self { fd, reader: self.reader })),
            Err(Errno::ENOENT) => Ok(Entry::Absent),
            Err(Errno::ENOTDIR | Errno::ELOOP) => self.unexpected(name),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn link(&self, name: impl AsRef<OsStr>) -> io::Result<Entry<PathBuf>> {
        match self.look(|| fcntl::readlinkat(&self.fd, name.as_ref())) {
            Ok(target) => Ok(Entry::Is(target.into())),
            Err(Errno::ENOENT) => Ok(Entry::Absent),
            Err(Errno::EINVAL) => self.unexpected(name.as_ref()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Opens a regular file for reading. The kind is checked again on the descriptor, since the name can be swapped.
    pub fn file(&self, name: impl AsRef<OsStr>) -> io::Result<Entry<(File, Metadata)>> {
        let name = name.as_ref();
        match self.kind(name)? {
            Some(Kind::File) => {}
            other => return Ok(other.map_or(Entry::Absent, Entry::Other)),
        }
        let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let file = File::from(self.look(|| fcntl::openat(&self.fd, name, flags, Mode::empty()))?);
        let metadata = file.metadata()?;
        Ok(if metadata.is_file() { Entry::Is((file, metadata)) } else { Entry::Other(Kind::Special) })
    }

    /// The start of a file that `owner` owns. Anyone else's file may be a hard link to a secret, and is not read.
    pub fn read(&self, name: impl AsRef<OsStr>, owner: Uid, limit: u64) -> io::Result<Entry<Vec<u8>>> {
        self.file(name)?.and_then(|(file, metadata)| {
            if metadata.uid() != owner.0 {
                return Ok(Entry::Other(Kind::File));
            }
            read_up_to(&file, metadata.len().min(limit)).map(Entry::Is)
        })
    }

    /// At most `limit` names, in the order of the disk.
    pub fn names(&self, limit: usize) -> io::Result<Vec<OsString>> {
        names_in(&self.opened()?, limit)
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        Ok(self.names(2)?.iter().all(|name| name == LOST_AND_FOUND))
    }

    /// [`Dir::folder`] and [`Dir::names`], with one open for both.
    pub fn listed_folder(&self, name: impl AsRef<OsStr>, limit: usize) -> io::Result<Entry<(Self, Vec<OsString>)>> {
        let folder = self.folder_with(name.as_ref(), READABLE_FOLDER)?;
        folder.and_then(|folder| names_in(&folder.fd, limit).map(|names| Entry::Is((folder, names))))
    }

    /// Opens a folder, after making it if nothing has its name.
    pub fn make_folder(&self, name: impl AsRef<OsStr>, mode: u32) -> io::Result<Self> {
        let name = name.as_ref();
        match stat::mkdirat(&self.fd, name, Mode::from_bits_truncate(mode)) {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        match self.folder(name)? {
            Entry::Is(folder) => Ok(folder),
            _ => Err(io::Error::other(format!("{} is not a folder", name.display()))),
        }
    }

    /// Makes a link unless something has its name.
    pub fn make_link(&self, name: impl AsRef<OsStr>, target: &Path) -> io::Result<()> {
        match unistd::symlinkat(target, &self.fd, name.as_ref()) {
            Ok(()) | Err(Errno::EEXIST) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn replace_link(&self, name: impl AsRef<OsStr>, target: &Path) -> io::Result<()> {
        let draft = draft_name(name.as_ref());
        self.remove(&draft)?;
        unistd::symlinkat(target, &self.fd, draft.as_os_str())?;
        Ok(fcntl::renameat(&self.fd, draft.as_os_str(), &self.fd, name.as_ref())?)
    }

    /// Removes a file or a link, if it is there.
    pub fn remove(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        match unistd::unlinkat(&self.fd, name.as_ref(), UnlinkatFlags::NoRemoveDir) {
            Ok(()) | Err(Errno::ENOENT) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Removes a folder that is empty.
    pub fn remove_folder(&self, name: impl AsRef<OsStr>) -> io::Result<()> {
        Ok(unistd::unlinkat(&self.fd, name.as_ref(), UnlinkatFlags::RemoveDir)?)
    }

    /// Gives `from` the name `to`, unless something has it. Tells whether it did.
    pub fn rename_if_free(&self, from: &OsStr, to: &OsStr) -> io::Result<bool> {
        let renamed = match fcntl::renameat2(&self.fd, from, &self.fd, to, RenameFlags::RENAME_NOREPLACE) {
            // NFS lacks the flag.
            Err(Errno::EINVAL) if self.kind(to)?.is_some() => Err(Errno::EEXIST),
            Err(Errno::EINVAL) => fcntl::renameat(&self.fd, from, &self.fd, to),
            other => other,
        };
        match renamed {
            Ok(()) => self.sync().map(|()| true),
            Err(Errno::EEXIST) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(unistd::fsync(self.opened()?)?)
    }

    /// Flushes the whole file system, which for many small files is quicker than a sync of each.
    pub fn sync_file_system(&self) -> io::Result<()> {
        Ok(unistd::syncfs(self.opened()?)?)
    }

    /// After a crash at any point, the name holds the old content or the new.
    pub fn replace(&self, name: impl AsRef<OsStr>, content: &[u8], attributes: Attributes) -> io::Result<()> {
        let draft = self.write_draft(name.as_ref(), content, attributes)?;
        if let Err(errno) = fcntl::renameat(&self.fd, draft.as_os_str(), &self.fd, name.as_ref()) {
            self.remove(&draft)?;
            return Err(errno.into());
        }
        self.sync()
    }

    /// Like [`Dir::replace`], but whatever has the name already stays. Tells whether it wrote.
    pub fn create(&self, name: impl AsRef<OsStr>, content: &[u8], attributes: Attributes) -> io::Result<bool> {
        let draft = self.write_draft(name.as_ref(), content, attributes)?;
        let created = self.rename_if_free(&draft, name.as_ref());
        self.remove(&draft)?;
        created
    }

    fn write_draft(&self, name: &OsStr, content: &[u8], attributes: Attributes) -> io::Result<OsString> {
        let draft = draft_name(name);
        self.remove(&draft)?;
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let mut file = File::from(fcntl::openat(&self.fd, draft.as_os_str(), flags, Mode::S_IRUSR | Mode::S_IWUSR)?);
        let written = file.write_all(content).and_then(|()| {
            if let Some((uid, gid)) = attributes.owner {
                std::os::unix::fs::fchown(&file, Some(uid.0), Some(gid.0))?;
            }
            file.set_permissions(Permissions::from_mode(attributes.mode))?;
            file.sync_all()
        });
        if written.is_err() {
            self.remove(&draft)?;
        }
        written.map(|()| draft)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_and_pipes_are_named_and_never_opened() {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("/etc", folder.path().join("out")).unwrap();
        unistd::mkfifo(&folder.path().join("pipe"), Mode::S_IRWXU).unwrap();
        let dir = Dir::open(folder.path()).unwrap();
        let me = dir.owner().unwrap();

        assert!(matches!(dir.folder("out").unwrap(), Entry::Other(Kind::Link)));
        assert_eq!(dir.read("out", me, 10).unwrap(), Entry::Other(Kind::Link));
        assert_eq!(dir.read("pipe", me, 10).unwrap(), Entry::Other(Kind::Special));
        assert!(matches!(dir.listed_folder("out", 10).unwrap(), Entry::Other(Kind::Link)));
        assert!(matches!(dir.listed_folder("pipe", 10).unwrap(), Entry::Other(Kind::Special)));
        assert!(dir.make_folder("out", 0o700).is_err());
    }

    #[test]
    fn a_long_listing_is_whole_up_to_its_limit() {
        let folder = tempfile::tempdir().unwrap();
        let dir = Dir::open(folder.path()).unwrap();
        let made: Vec<OsString> = (0..200).map(|number| format!("{number:0255}").into()).collect();
        for name in &made {
            dir.make_link(name, Path::new("x")).unwrap();
        }

        let mut listed = dir.names(usize::MAX).unwrap();
        listed.sort();

        assert_eq!(listed, made);
        assert_eq!(dir.names(150).unwrap().len(), 150);
    }

    #[test]
    fn create_keeps_what_is_there_and_leaves_no_draft() {
        let folder = tempfile::tempdir().unwrap();
        let dir = Dir::open(folder.path()).unwrap();

        assert!(dir.create("f", b"first", Attributes::PRIVATE).unwrap());
        assert!(!dir.create("f", b"second", Attributes::PRIVATE).unwrap());

        assert_eq!(std::fs::read(folder.path().join("f")).unwrap(), b"first");
        assert_eq!(dir.names(10).unwrap(), ["f"]);
    }
}
