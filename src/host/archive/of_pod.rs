//! The archive of a pod's home. Root only stores it: the user's own process packs it, and unpacks it.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::{DAMAGED, MANIFEST, Manifest, Owner, VERSION, open, read_manifest, write_compressed};
use crate::host::accounts::DEFAULT_SHELL;
use crate::ledger::{self, Person};
use crate::model::{Account, Problem, Remedy, UserName};
use crate::pod::courier::Courier;
use crate::pod::parcel::Fingerprint;
use crate::sys::dir::{Dir, draft_name};
use crate::sys::files;

/// The two empty blocks that end a tar stream.
const TRAILER_BYTES: usize = 1024;

fn first_member(name: &UserName, person: &Person, fingerprint: &Fingerprint) -> anyhow::Result<Vec<u8>> {
    let manifest = Manifest {
        account: Account::in_pod(name),
        real_home: None,
        comment: person.identity().map(|identity| identity.login.local_part()).unwrap_or_default().to_owned(),
        shell: DEFAULT_SHELL.into(),
        shadow: None,
        groups: Vec::new(),
        primary_group: None,
        subuids: Vec::new(),
        subgids: Vec::new(),
        ports: BTreeMap::new(),
        env_files: BTreeMap::new(),
        fingerprint: Some(fingerprint.clone()),
        owner: Owner::Person(Box::new(person.clone())),
    };
    let json = ledger::encode(VERSION, &manifest).map_err(|problem| anyhow::anyhow!(problem.cause))?;
    let (mut builder, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(ledger::now().as_second().unsigned_abs());
    header.set_size(json.len() as u64);
    builder.append_data(&mut header, MANIFEST, json.as_bytes())?;
    let mut member = builder.into_inner()?;
    member.truncate(member.len() - TRAILER_BYTES);
    Ok(member)
}

fn check(path: &Path, name: &UserName, expected: &Fingerprint) -> anyhow::Result<()> {
    let mut archive = open(path)?;
    ensure!(Fingerprint::of_parcel(name, &mut archive)? == *expected, "it does not match the files");
    // The compression's own checksum is at the very end.
    Ok(io::copy(&mut archive, &mut io::sink()).map(drop)?)
}

/// Gives the path of an archive that was read back and holds the home as it is now. None is ever replaced.
pub fn write(stem: &Path, name: &UserName, person: &Person, mover: &Courier<'_>) -> Result<PathBuf, Problem> {
    let (fingerprint, folder) = (mover.fingerprint()?, stem.parent().unwrap_or(stem));
    let numbered = |number| match number {
        1 => PathBuf::from(format!("{}.tar.zst", stem.display())),
        _ => format!("{}.{number}.tar.zst", stem.display()).into(),
    };
    let is_usable = |path: &PathBuf| {
        let is_theirs = |found: Manifest| found.person().identity().is_none_or(|owner| person.has_been(owner));
        !path.exists() || read_manifest(path).is_ok_and(is_theirs) && check(path, name, &fingerprint).is_ok()
    };
    let path = (1..u32::MAX).map(numbered).find(is_usable).unwrap_or_default();
    if path.exists() {
        return Ok(path);
    }
    ledger::make_private(folder)?;
    let draft = path.with_file_name(draft_name(path.file_name().unwrap_or_default()));
    let explained = |result: anyhow::Result<()>| {
        let remedy = "nothing was deleted; make room there or set `offboard.archive_dir`, then run again";
        result.with_context(|| format!("cannot archive to {}", path.display())).remedy(remedy)
    };
    files::remove(&draft)?;
    let packed = mover.pack(|parcel| {
        explained(write_compressed(&draft, |encoder| {
            encoder.write_all(&first_member(name, person, &fingerprint)?)?;
            Ok(io::copy(parcel, encoder).map(drop)?)
        }))
    });
    let keep = || {
        check(&draft, name, &fingerprint)?;
        std::fs::rename(&draft, &path)?;
        Ok(Dir::open(folder)?.sync()?)
    };
    let written = packed.and_then(|()| explained(keep()));
    files::remove(&draft)?;
    written.map(|()| path)
}

/// Has the courier's home hold what the archive does. Tells whether another home was there, and is now inside it.
pub fn deliver(path: &Path, to: &Courier<'_>) -> Result<bool, Problem> {
    let unreadable = || format!("{} is not the archive of a pod", path.display());
    let (expected, found) =
        (read_manifest(path)?.fingerprint.with_context(unreadable).remedy(DAMAGED)?, to.fingerprint()?);
    if found == expected {
        return Ok(false);
    }
    to.unpack(&mut open(path).with_context(unreadable).remedy(DAMAGED)?, &expected).map(|()| !found.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_3_archive_opens_whole_and_still_has_its_fingerprint() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/archive-v3.tar.zst");
        let manifest = read_manifest(&path).unwrap();
        let (name, fingerprint) = (&manifest.account.name, manifest.fingerprint.as_ref().unwrap());
        assert_eq!(&*manifest.person().identity().unwrap().login, "ann.login");
        assert!(manifest.person().pod.unwrap().offboarding.unwrap().revoked.is_some());
        check(&path, name, fingerprint).unwrap();
        let home = tempfile::tempdir().unwrap();
        crate::pod::parcel::unpack(name, open(&path).unwrap(), home.path(), fingerprint).unwrap();
        assert_eq!(std::fs::read_to_string(home.path().join("notes")).unwrap(), "mine\n");
    }
}
