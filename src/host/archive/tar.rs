//! GNU tar at one end of a pipe. It has no deadline, since a home can be of any size.

use std::ffi::OsString;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};

use super::relative;
use crate::sys::process;

const EVERY_ATTRIBUTE: [&str; 4] = ["--numeric-owner", "--acls", "--xattrs", "--xattrs-include=*"];
const CHUNK: usize = 1 << 20;

fn tar(verb: &str) -> Command {
    let mut tar = process::command("tar");
    // In the C locale tar would mark every accented name as binary.
    tar.env("LC_ALL", "C.UTF-8")
        .args([verb, "--file=-", "--no-unquote", "--blocking-factor=512", "--read-full-records"])
        .args(EVERY_ATTRIBUTE);
    tar
}

/// Runs tar while `pump` feeds or drains it. What tar says is kept in memory, so it can never block on that.
fn run(tar: &mut Command, pump: impl FnOnce(&mut Child) -> io::Result<()>) -> anyhow::Result<()> {
    let mut said = process::input(b"")?;
    let mut child = tar.stderr(said.try_clone()?).spawn().context("cannot run tar")?;
    let pumped = pump(&mut child);
    drop((child.stdin.take(), child.stdout.take()));
    let status = child.wait()?;
    // tar closing its end early is not the cause; its own words are.
    pumped.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })?;
    ensure!(status.success(), "tar failed ({status}): {}", beginning(&mut said)?);
    Ok(())
}

fn beginning(said: &mut std::fs::File) -> io::Result<String> {
    let mut text = Vec::new();
    said.rewind()?;
    said.take(400).read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(&text).trim().replace('\n', "; "))
}

fn widen(pipe: &impl AsFd) {
    let _ = nix::fcntl::fcntl(pipe, nix::fcntl::FcntlArg::F_SETPIPE_SZ(1 << 20));
}

fn copy(from: &mut impl Read, to: &mut impl Write, progress: impl Fn(u64)) -> io::Result<()> {
    let (mut chunk, mut done) = (vec![0; CHUNK], 0);
    loop {
        let length = from.read(&mut chunk)?;
        let Some(read @ [_, ..]) = chunk.get(..length) else { return Ok(()) };
        to.write_all(read)?;
        done += length as u64;
        progress(done);
    }
}

fn feed(child: &mut Child, archive: &mut impl Read, progress: impl Fn(u64)) -> io::Result<()> {
    child.stdin.as_mut().map_or(Ok(()), |pipe| {
        widen(pipe);
        copy(archive, pipe, progress)
    })
}

pub fn create(
    members: &[OsString],
    left_out: &[PathBuf],
    to: &mut impl Write,
    progress: impl Fn(u64),
) -> anyhow::Result<()> {
    let mut tar = tar("--create");
    tar.args(["--format=posix", "--sparse", "--one-file-system", "--anchored", "--no-wildcards"]);
    tar.args(left_out.iter().flat_map(|path| ["--exclude".as_ref(), relative(path)])).args(members);
    run(tar.stdout(Stdio::piped()), |child| {
        child.stdout.as_mut().map_or(Ok(()), |pipe| {
            widen(pipe);
            copy(pipe, to, progress)
        })
    })
}

pub fn compare(members: &[OsString], archive: &mut impl Read, progress: impl Fn(u64)) -> anyhow::Result<()> {
    let mut differences = process::input(b"")?;
    let compared =
        run(tar("--compare").args(members).stdin(Stdio::piped()).stdout(differences.try_clone()?), |child| {
            feed(child, archive, progress)
        });
    compared.context(format!("it does not match the files {}", beginning(&mut differences)?))
}

pub fn extract(into: &Path, archive: &mut impl Read) -> anyhow::Result<()> {
    let mut tar = tar("--extract");
    tar.args(["--same-owner", "--same-permissions", "--delay-directory-restore", "-C"]).arg(into);
    run(tar.stdin(Stdio::piped()), |child| feed(child, archive, |_| {}))
}

pub fn first_member(name: &str, archive: &mut impl Read) -> anyhow::Result<Vec<u8>> {
    let (mut member, mut content) = (process::input(b"")?, Vec::new());
    let mut tar = tar("--extract");
    tar.args(["--to-stdout", "--occurrence=1", name]).stdin(Stdio::piped()).stdout(member.try_clone()?);
    run(&mut tar, |child| feed(child, &mut archive.take(16 << 20), |_| {}))?;
    member.rewind()?;
    member.read_to_end(&mut content)?;
    Ok(content)
}
