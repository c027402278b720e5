//! A destroyed account's archive. GNU tar reads and writes the files, so that every attribute is kept the way that
//! standard tar expects it; the compression is done here, on several cores.

mod inventory;
pub mod of_pod;
pub mod own_volume;

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub use self::inventory::Inventory;
use super::accounts::login::Shadow;
use crate::gated::Permit;
use crate::ledger::{self, Person, Subordinates, v1};
use crate::model::{Account, Port, Problem, Remedy, ServiceName, Uid};
use crate::pod::parcel::Fingerprint;
use crate::sys::dir::{Dir, draft_name};
pub use crate::sys::tar::relative;
use crate::sys::{files, pool, tar};

const MANIFEST: &str = "provision-users.json";
const VERSION: u32 = 3;
/// Written for an account, so that an earlier release still restores it.
const VERSION_OF_ACCOUNTS: u32 = 2;
/// The quickest: the lock is held meanwhile.
const LEVEL: i32 = 1;
/// More would be quicker on a large machine, and each costs about 20 MB.
const MAX_COMPRESSORS: usize = 3;

/// The archive's first member: all that it takes to make the account again.
#[derive(Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub account: Account,
    /// Where the home really lay, which is its name as a member.
    #[serde(default)]
    pub real_home: Option<PathBuf>,
    pub comment: String,
    pub shell: PathBuf,
    /// `None` if someone had deleted the account by hand.
    pub shadow: Option<Shadow>,
    pub groups: Vec<String>,
    #[serde(default)]
    pub primary_group: Option<String>,
    pub subuids: Vec<Range<u32>>,
    pub subgids: Vec<Range<u32>>,
    pub ports: BTreeMap<ServiceName, Port>,
    /// The services' env files. An archive that also has them as members knows their modes.
    pub env_files: BTreeMap<ServiceName, String>,
    /// Of the home, if that was in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Fingerprint>,
    #[serde(flatten)]
    pub owner: Owner,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Owner {
    #[serde(rename = "person")]
    Person(Box<Person>),
    #[serde(rename = "record")]
    Version1(Box<v1::Record>),
}

impl Manifest {
    /// As the ledger knew them when the archive was made.
    pub fn person(&self) -> Person {
        let mut person = match &self.owner {
            Owner::Person(person) => Person::clone(person),
            Owner::Version1(record) => record.clone().migrate(&self.account.name),
        };
        self.ports.iter().for_each(|(service, port)| person.set_port(service, *port));
        if let Some(record) = person.account_mut() {
            record.subordinates = Subordinates { uids: self.subuids.clone(), gids: self.subgids.clone() };
        }
        person
    }
}

/// What goes into an archive besides the manifest.
#[derive(Debug)]
pub struct Sources<'a> {
    /// A folder for root alone. What it holds is archived under its paths within it.
    pub shelf: &'a Path,
    /// Absolute paths.
    pub trees: Vec<PathBuf>,
    /// Hard links to other people's files that live on elsewhere.
    pub left_out: Vec<PathBuf>,
    pub bytes: u64,
}

impl<'a> Sources<'a> {
    pub fn survey(shelf: &'a Path, trees: Vec<PathBuf>, is_theirs: impl Fn(Uid) -> bool) -> Self {
        let (mut foreign, mut bytes) = (BTreeMap::<_, Vec<PathBuf>>::new(), 0);
        for entry in trees.iter().flat_map(|tree| files::tree(tree)).filter(|entry| !entry.file_type().is_dir()) {
            let Ok(found) = entry.metadata() else { continue };
            bytes += 512 * (found.blocks() + 3);
            if found.nlink() > 1 && !is_theirs(Uid(found.uid())) {
                foreign.entry((found.dev(), found.ino(), found.nlink())).or_default().push(entry.into_path());
            }
        }
        let left_out = foreign
            .into_iter()
            .filter(|((.., links), inside)| (inside.len() as u64) < *links)
            .flat_map(|(_, inside)| inside)
            .collect();
        Self { shelf, trees, left_out, bytes }
    }

    fn members(&self) -> anyhow::Result<Vec<std::ffi::OsString>> {
        let mut members = vec!["-C".into(), self.shelf.into(), MANIFEST.into()];
        for entry in walkdir::WalkDir::new(self.shelf).min_depth(2).sort_by_file_name() {
            let entry = entry?;
            if !entry.file_type().is_dir() {
                members.push(entry.path().strip_prefix(self.shelf)?.into());
            }
        }
        if !self.trees.is_empty() {
            members.extend(["-C".into(), "/".into()]);
            members.extend(self.trees.iter().map(|tree| relative(tree).into()));
        }
        Ok(members)
    }
}

fn write_compressed(
    draft: &Path,
    produce: impl FnOnce(&mut zstd::Encoder<'_, File>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft)?;
    let mut encoder = zstd::Encoder::new(file, LEVEL)?;
    encoder.include_checksum(true)?;
    encoder.multithread(pool::cores().min(MAX_COMPRESSORS).try_into()?)?;
    produce(&mut encoder)?;
    let file = encoder.finish()?;
    file.sync_all()?;
    // Without this, reading it back would check the page cache and not the disk.
    Ok(nix::fcntl::posix_fadvise(&file, 0, 0, nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

/// Writes the archive, syncs it, reads it back and compares it with the files. Only then does it get its name.
pub fn write(
    path: &Path,
    manifest: &Manifest,
    sources: &Sources<'_>,
    progress: impl Fn(u64, u64),
) -> Result<Inventory, Problem> {
    ledger::save(&sources.shelf.join(MANIFEST), VERSION_OF_ACCOUNTS, manifest)?;
    let draft = path.with_file_name(draft_name(path.file_name().unwrap_or_default()));
    files::remove(&draft)?;
    let write = || {
        let (members, total) = (sources.members()?, 2 * sources.bytes);
        write_compressed(&draft, |encoder| {
            tar::create(&members, &sources.left_out, encoder, |done| progress(done, total))
        })?;
        let mut inventory = Inventory::new(&draft)?;
        let compared = |done| progress(sources.bytes + done, total);
        tar::compare(&members, &mut open(&draft)?, compared, |member| inventory.add(member))?;
        sources.trees.iter().try_for_each(|tree| inventory.check(tree, &sources.left_out))?;
        keep_if_fuller(path, &inventory)?;
        std::fs::rename(&draft, path)?;
        Dir::open(path.parent().unwrap_or(path))?.sync()?;
        anyhow::Ok(inventory)
    };
    let written = write().with_context(|| format!("cannot archive to {}", path.display()));
    files::remove(&draft)?;
    written.remedy(
        "nothing was deleted; make room there or set `offboard.archive_dir`, or mend the file that is named, such as by \
         moving a folder that lies too deep; then run the stage again",
    )
}

/// An earlier attempt's archive may be the only copy of what that attempt went on to delete.
fn keep_if_fuller(path: &Path, new: &Inventory) -> io::Result<()> {
    if !path.try_exists()? || read_inventory(path).is_ok_and(|old| new.includes(&old)) {
        return Ok(());
    }
    let stem = path.with_extension("").with_extension("");
    let mut names = (1..u32::MAX).map(|number| PathBuf::from(format!("{}.earlier-{number}.tar.zst", stem.display())));
    let kept = names.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
    tracing::warn!("an earlier archive holds files that are gone from the home, and is kept as {}", kept.display());
    std::fs::rename(path, kept)
}

fn open(path: &Path) -> io::Result<impl io::Read + use<>> {
    zstd::Decoder::new(File::open(path)?)
}

const DAMAGED: &str = "check it with `tar --zstd --list --file`, or use another copy";

pub fn read_manifest(path: &Path) -> Result<Manifest, Problem> {
    let json = open(path).map_err(Into::into).and_then(|mut archive| tar::first_member(MANIFEST, &mut archive));
    let json = json.with_context(|| format!("{} is not an archive of an account", path.display())).remedy(DAMAGED)?;
    ledger::decode(&json, VERSION, DAMAGED).map_err(|problem| problem.at(path.display()))
}

/// Reads a whole archive again, for a `destroy` that was cut short.
pub fn read_inventory(path: &Path) -> Result<Inventory, Problem> {
    let read = || {
        let mut inventory = Inventory::new(path)?;
        tar::list(&mut open(path)?, |member| inventory.add(member))?;
        anyhow::Ok(inventory)
    };
    read().with_context(|| format!("cannot read {}", path.display())).remedy(DAMAGED)
}

/// Where a home stands while it is deleted, so that its own name holds it whole or not at all.
pub fn doomed_path(home: &Path) -> PathBuf {
    home.with_file_name(draft_name(home.file_name().unwrap_or_default()))
}

/// Where `restore` unpacks: on the file system of the home.
pub fn staging_path(home: &Path) -> PathBuf {
    own_volume::vacated(home).map_or_else(|| doomed_path(home), |real| real.join(draft_name("home".as_ref())))
}

/// Clears away what a killed `destroy` left of a home, or the folder in which a killed `restore` unpacked it.
pub fn clear_leftover(account: &Account, archive: &Path, permit: &Permit) -> Result<(), Problem> {
    if let Some(real) = own_volume::vacated(&account.home) {
        own_volume::vacate(&real)?;
        files::remove_tree(&staging_path(&real))?;
        return read_inventory(archive)?.delete(&real, &real, account.uid, permit);
    }
    let doomed = doomed_path(&account.home);
    match doomed.symlink_metadata() {
        Err(_) => Ok(()),
        Ok(found) if found.uid() == Uid::ROOT.0 => files::remove_tree(&doomed),
        Ok(_) => {
            let real = doomed.canonicalize().unwrap_or_else(|_| doomed.clone());
            let archived_as = real.with_file_name(account.home.file_name().unwrap_or_default());
            read_inventory(archive)?.delete(&doomed, &archived_as, account.uid, permit)
        }
    }
}

/// Unpacks everything into an empty folder that only root can enter.
pub fn unpack(path: &Path, left_out: Option<&Path>, into: &Path) -> Result<(), Problem> {
    let unpack = || {
        files::make_folders(into, 0o700)?;
        tar::extract(into, left_out, &mut open(path)?)?;
        anyhow::Ok(Dir::open(into)?.sync_file_system()?)
    };
    unpack().with_context(|| format!("cannot unpack {}", path.display())).remedy(&format!("make room, or {DAMAGED}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_accounts_archive_of_each_version_opens_whole() {
        for version in 1..=VERSION_OF_ACCOUNTS {
            let path = format!("{}/tests/fixtures/archive-v{version}.tar.zst", env!("CARGO_MANIFEST_DIR"));
            let manifest = read_manifest(path.as_ref()).unwrap();
            assert_eq!((&*manifest.account.name, manifest.account.uid), ("dev1", Uid(1000)));
            let person = manifest.person();
            assert_eq!(person.ports()[&ServiceName::t3()], Port(3773));
            assert_eq!(&*person.identity().unwrap().login, "dev.one");
            assert!(person.offboarding().unwrap().revoked.is_some());
            assert!(crate::host::accounts::login::is_cut_off(&manifest.shadow.unwrap().state()));
        }
    }
}
