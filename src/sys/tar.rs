//! GNU tar at one end of a pipe. It has no deadline, since a home can be of any size.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};

use super::process;

const EVERY_ATTRIBUTE: [&str; 4] = ["--numeric-owner", "--acls", "--xattrs", "--xattrs-include=*"];
const CHUNK: usize = 1 << 20;

/// A file's name as a member.
pub fn relative(path: &Path) -> &Path {
    path.strip_prefix("/").unwrap_or(path)
}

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
    let mut output = process::input(b"")?;
    let mut child = tar.stderr(output.try_clone()?).spawn().context("cannot run tar")?;
    let pumped = pump(&mut child);
    drop((child.stdin.take(), child.stdout.take()));
    let status = child.wait()?;
    // tar closing its end early is not the cause; its own words are.
    pumped.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })?;
    ensure!(status.success(), "tar failed ({status}): {}", beginning(&mut output)?);
    Ok(())
}

fn beginning(output: &mut std::fs::File) -> io::Result<String> {
    let mut text = Vec::new();
    output.rewind()?;
    output.take(400).read_to_end(&mut text)?;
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
    // Not `--one-file-system`: to that, a btrfs subvolume is another one. The caller refuses real mounts.
    let mut tar = tar("--create");
    tar.args(["--format=posix", "--sparse", "--anchored", "--no-wildcards"]);
    tar.args(left_out.iter().flat_map(|path| ["--exclude".as_ref(), relative(path)])).args(members);
    run(tar.stdout(Stdio::piped()), |child| {
        child.stdout.as_mut().map_or(Ok(()), |pipe| {
            widen(pipe);
            copy(pipe, to, progress)
        })
    })
}

/// Compares the archive with the files, and tells `seen` of each member.
pub fn compare(
    members: &[OsString],
    archive: &mut impl Read,
    progress: impl Fn(u64),
    mut seen: impl FnMut(&Path),
) -> anyhow::Result<()> {
    // The differences come among the names.
    let mut difference = String::new();
    let compared = name_members(tar("--compare").arg("--verbose").args(members), archive, progress, |line| {
        let text = line.to_string_lossy();
        if text.contains(": ") && (text.ends_with(" differs") || text.ends_with(" differ")) {
            difference = text.into_owned();
        }
        seen(line);
    });
    compared.with_context(|| format!("it does not match the files {difference}"))
}

pub fn list(archive: &mut impl Read, seen: impl FnMut(&Path)) -> anyhow::Result<()> {
    name_members(&mut tar("--list"), archive, |_| {}, seen)
}

fn name_members(
    tar: &mut Command,
    archive: &mut impl Read,
    progress: impl Fn(u64),
    mut seen: impl FnMut(&Path),
) -> anyhow::Result<()> {
    let mut names = process::input(b"")?;
    tar.arg("--quoting-style=escape").stdin(Stdio::piped()).stdout(names.try_clone()?);
    let ended = run(tar, |child| feed(child, archive, progress));
    names.rewind()?;
    for line in BufReader::new(names).split(b'\n') {
        seen(&unescape(&line?));
    }
    ended
}

/// Undoes tar's `escape` style, which is that of a C string.
fn unescape(line: &[u8]) -> PathBuf {
    let (mut bytes, mut name) = (line.iter().copied(), Vec::with_capacity(line.len()));
    while let Some(byte) = bytes.next() {
        if byte != b'\\' {
            name.push(byte);
            continue;
        }
        name.push(match bytes.next().unwrap_or(byte) {
            b'a' => 7,
            b'b' => 8,
            b't' => 9,
            b'n' => 10,
            b'v' => 11,
            b'f' => 12,
            b'r' => 13,
            first @ b'0'..=b'3' => bytes.by_ref().take(2).fold(first & 7, |value, digit| value << 3 | digit & 7),
            other => other,
        });
    }
    OsString::from_vec(name).into()
}

pub fn extract(into: &Path, left_out: Option<&Path>, archive: &mut impl Read) -> anyhow::Result<()> {
    let mut tar = tar("--extract");
    tar.args(["--anchored", "--no-wildcards"])
        .args(left_out.iter().flat_map(|path| ["--exclude".as_ref(), relative(path)]));
    tar.args(["--same-owner", "--same-permissions", "--delay-directory-restore", "-C"]).arg(into);
    run(tar.stdin(Stdio::piped()), |child| feed(child, archive, |_| {}))
}

/// Takes out what is in one folder of the archive, as files of the caller's own.
pub fn extract_folder(folder: &Path, into: &Path, archive: &mut impl Read) -> anyhow::Result<()> {
    let mut tar = tar("--extract");
    tar.args(["--no-same-owner", "--no-acls", "--same-permissions", "--delay-directory-restore", "--no-wildcards"]);
    tar.arg(format!("--strip-components={}", folder.components().count())).arg(folder).current_dir(into);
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
