//! `~/.ssh/id_ed25519` and its public half. Only a key that the sync wrote is replaced or removed unasked.
//!
//! The private key always moves last, so that doing a change again finishes one that was cut short.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::disk::{self, Content};
use super::origins::Origins;
use crate::model::{Digest, Problem, Remedy, Secret};
use crate::sys::{files, process};

pub const PATH: &str = ".ssh/id_ed25519";

/// From the key that counted on this host to the one that counts now.
pub struct KeyChange<'a> {
    pub old: Option<&'a Secret>,
    pub new: Option<&'a Secret>,
    pub new_is_from_store: bool,
    pub own_key: OwnKey,
}

/// What becomes of the old key, if the user made it on this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnKey {
    Stays,
    IsSetAside,
    IsDeleted,
}

pub fn follow(home: &Path, change: &KeyChange<'_>) -> Result<(), Problem> {
    if change.old != change.new {
        vacate(home, change)?;
    }
    if change.old.or(change.new).is_none() || disk::exists(&home.join(PATH))? {
        return Ok(());
    }
    match change.new {
        Some(key) => install(home, key, change.new_is_from_store),
        None => Origins::update(home, |origins| origins.synced_key = None),
    }
}

fn vacate(home: &Path, change: &KeyChange<'_>) -> Result<(), Problem> {
    let path = home.join(PATH);
    let found = disk::read(&path)?;
    if change.new.is_some_and(|new| found.is(new.expose())) {
        return Ok(());
    }
    if is_noted(&path, &found, Origins::load(home)?.synced_key.as_ref()) {
        clear_public(home)?;
        files::remove(&path)?;
    } else if let Some(old) = change.old.filter(|old| found.is(old.expose())) {
        match change.own_key {
            OwnKey::Stays => {}
            OwnKey::IsSetAside => set_aside(home, old)?,
            OwnKey::IsDeleted => {
                files::remove(&public(&path))?;
                files::remove(&path)?;
            }
        }
    }
    Ok(())
}

fn install(home: &Path, key: &Secret, is_from_store: bool) -> Result<(), Problem> {
    let (path, aside) = (home.join(PATH), aside_path(home, key));
    if disk::read(&aside)?.is(key.expose()) {
        if disk::exists(&public(&aside))? {
            clear_public(home)?;
            disk::rename_if_free(&public(&aside), &public(&path))?;
        }
        Origins::update(home, |origins| origins.synced_key = None)?;
        return disk::rename_if_free(&aside, &path).map(drop);
    }
    // ssh refuses a key beside the public half of another.
    clear_public(home)?;
    let line = public_key(key)?;
    Origins::update(home, |origins| {
        origins.synced_key = is_from_store.then(|| Digest::of(key.expose()));
        origins.derived_public_key = line.as_ref().map(Digest::of);
    })?;
    if let Some(line) = &line {
        disk::create(&public(&path), line)?;
    }
    disk::create(&path, key.expose())
}

/// We write no links, so one is the user's wherever it leads.
fn is_noted(path: &Path, found: &Content, noted: Option<&Digest>) -> bool {
    matches!(found, Content::Bytes(bytes) if noted == Some(&Digest::of(bytes))) && !path.is_symlink()
}

/// Frees the name of the `.pub` file.
fn clear_public(home: &Path) -> Result<(), Problem> {
    let path = public(&home.join(PATH));
    match disk::read(&path)? {
        Content::Absent => Ok(()),
        found if is_noted(&path, &found, Origins::load(home)?.derived_public_key.as_ref()) => files::remove(&path),
        _ => move_to_free_name(&path, &suffixed(&path, ".aside")),
    }
}

fn set_aside(home: &Path, key: &Secret) -> Result<(), Problem> {
    let (path, aside) = (home.join(PATH), aside_path(home, key));
    if disk::exists(&public(&path))? {
        move_to_free_name(&public(&path), &public(&aside))?;
    }
    move_to_free_name(&path, &aside)
}

fn move_to_free_name(from: &Path, to: &Path) -> Result<(), Problem> {
    let (mut target, mut number) = (to.to_owned(), 1_u64);
    while !disk::rename_if_free(from, &target)? {
        number += 1;
        target = suffixed(to, &format!(".{number}"));
    }
    Ok(())
}

/// Named by the key, so that it is found when that key counts again, and a revoked one stays where it is.
fn aside_path(home: &Path, key: &Secret) -> PathBuf {
    home.join(format!("{PATH}.aside-{}", Digest::of(key.expose()).short()))
}

fn public(private: &Path) -> PathBuf {
    suffixed(private, ".pub")
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// `None` for a key under a passphrase, and on a host without SSH.
pub fn public_key(key: &Secret) -> Result<Option<String>, Problem> {
    if !process::is_installed("ssh-keygen") {
        return Ok(None);
    }
    let derive = || {
        let input = process::input(key.expose().as_bytes())?;
        // ssh-keygen ignores a key that others could read.
        input.set_permissions(Permissions::from_mode(0o600))?;
        let mut keygen = process::command("ssh-keygen");
        keygen.args(["-y", "-P", "", "-f", "/dev/stdin"]).stdin(input);
        let output = process::capture(&mut keygen, process::DEADLINE, |_| {})?;
        match output.status.code() {
            Some(0) if output.stdout.ends_with(b"\n") => Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned())),
            Some(0) | None => anyhow::bail!("ssh-keygen ended early ({})", output.status),
            Some(_) => Ok(None),
        }
    };
    derive().context("cannot derive the public half of the SSH key").remedy("run again")
}
