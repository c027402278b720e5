//! Other programs, run without a shell, in a fixed environment and against a deadline.

use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io::{Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// This program. The kernel resolves it even when its folder is out of reach or it has been replaced.
pub const SELF: &str = "/proc/self/exe";

/// Long enough for `useradd` to wait out a held passwd lock, and for systemd to stop a unit.
pub const DEADLINE: Duration = Duration::from_mins(2);

const OUTPUT_LIMIT: usize = 64 << 20;

#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

pub fn command(program: impl AsRef<OsStr>) -> Command {
    // Given a path, std starts the child without first copying this process's address space.
    let mut command = Command::new(find(program.as_ref()).unwrap_or_else(|| program.as_ref().into()));
    command.arg0(program);
    command.env_clear().env("PATH", PATH).env("LC_ALL", "C").env("TZ", "UTC").current_dir("/").stdin(Stdio::null());
    command
}

/// Whether `program`, a path or a bare name, can be run.
pub fn is_installed(program: &str) -> bool {
    find(program.as_ref()).is_some()
}

fn find(program: &OsStr) -> Option<PathBuf> {
    let runs = |found: Metadata| found.is_file() && found.permissions().mode() & 0o111 != 0;
    PATH.split(':').map(|folder| Path::new(folder).join(program)).find(|path| path.metadata().is_ok_and(runs))
}

fn name_of(command: &Command) -> impl Display {
    Path::new(command.get_program()).file_name().unwrap_or_default().display()
}

/// Standard input for a child, held in memory: it shows in no process list, and writing it cannot block.
pub fn input(content: &[u8]) -> anyhow::Result<File> {
    let mut file = File::from(memfd_create("input", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(content)?;
    file.rewind()?;
    Ok(file)
}

/// Runs a program that must succeed, and gives its standard output.
pub fn run(command: &mut Command) -> anyhow::Result<String> {
    run_within(command, DEADLINE)
}

pub fn run_within(command: &mut Command, deadline: Duration) -> anyhow::Result<String> {
    let output = capture(command, deadline, |_| {})?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        let message = message.lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ");
        bail!("{} failed ({}): {message}", name_of(command), output.status);
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs a program to its end, or kills it at the deadline. `watch` sees standard error as it arrives.
pub fn capture(command: &mut Command, deadline: Duration, watch: impl FnMut(&[u8])) -> anyhow::Result<Output> {
    tracing::debug!(program = ?command.get_program(), arguments = ?command.get_args().collect::<Vec<_>>(), "running");
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.with_context(|| format!("cannot run {}", name_of(command)))?;
    let output = collect(&mut child, deadline, watch);
    if output.is_err() {
        // The child is not reaped yet, so a group with its number can only be its own.
        let _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
        let _ = child.kill();
        let _ = child.wait();
    }
    output
}

fn collect(child: &mut Child, deadline: Duration, mut watch: impl FnMut(&[u8])) -> anyhow::Result<Output> {
    let start = Instant::now();
    let remaining = || {
        let left = deadline.checked_sub(start.elapsed());
        left.with_context(|| format!("it did not finish within {} seconds, and was stopped", deadline.as_secs()))
    };
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let pipes = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let mut open: Vec<(File, bool)> = pipes.into_iter().flatten().map(File::from).zip([false, true]).collect();
    let mut buffer = vec![0; 1 << 16];
    while !open.is_empty() {
        let mut waits: Vec<_> = open.iter().map(|(pipe, _)| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
        match poll(&mut waits, PollTimeout::try_from(remaining()?).unwrap_or(PollTimeout::MAX)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let Some(ready) = waits.iter().position(|wait| wait.any() == Some(true)) else { continue };
        let (mut pipe, is_stderr) = open.remove(ready);
        let length = pipe.read(&mut buffer)?;
        let Some(chunk @ [_, ..]) = buffer.get(..length) else { continue };
        if is_stderr {
            watch(chunk);
        }
        if is_stderr { &mut stderr } else { &mut stdout }.extend_from_slice(chunk);
        if stdout.len() + stderr.len() > OUTPUT_LIMIT {
            bail!("it printed without end, and was stopped");
        }
        open.push((pipe, is_stderr));
    }
    let mut pause = Duration::from_micros(50);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(Output { status, stdout, stderr });
        }
        std::thread::sleep(pause.min(remaining()?));
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_hangs_is_stopped_at_the_deadline() {
        let error = capture(command("sleep").arg("600"), Duration::from_millis(50), |_| {}).unwrap_err();
        assert!(error.to_string().contains("did not finish"), "{error}");
    }

    #[test]
    fn a_failure_carries_what_the_program_said() {
        let error = run(command("sh").args(["-c", "cat >&2; exit 3"]).stdin(input(b"no room\n").unwrap())).unwrap_err();
        assert_eq!(error.to_string(), "sh failed (exit status: 3): no room");
    }
}
