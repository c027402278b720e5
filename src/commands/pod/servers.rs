//! The user's servers, kept running as systemd does on a host. None is restarted unasked.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::model::ServiceName;
use crate::pod::launch::Launch;
use crate::pod::standing;
use crate::sys::process;
use crate::sys::systemd::Activity;

const PAUSE: Duration = Duration::from_secs(5);
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const MAX_LOG_BYTES: u64 = 8 << 20;
/// With these, a server was stopped on purpose.
const CLEAN_EXITS: [i32; 3] = [0, 130, 143];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Wanted,
    Running(Pid),
    /// For a restart, since then.
    Ending(Pid, Instant),
    Crashed(Instant),
    Stopped,
    NotInstalled,
}

struct Server {
    /// `None` once the roster no longer has it.
    launch: Option<Launch>,
    phase: Phase,
}

#[derive(Default)]
pub struct Servers(BTreeMap<ServiceName, Server>);

fn open_log(name: &str) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(standing::log_path(name))
}

/// Gives it a process group of its own. The supervisor reaps it.
pub fn start(command: &mut Command, log: &str, is_quiet: bool) -> io::Result<Pid> {
    let output = if is_quiet { Stdio::null() } else { open_log(log)?.into() };
    let child = command.stdout(output).stderr(open_log(log)?).process_group(0).spawn()?;
    Ok(Pid::from_raw(child.id().cast_signed()))
}

fn launch(name: &str, launch: &Launch) -> io::Result<Pid> {
    let (program, arguments) = launch.words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    launch.runtime_folders.iter().try_for_each(fs::create_dir_all)?;
    let mut command = process::command(program);
    command.args(arguments).env_remove("LC_ALL").env_remove("TZ").env("LANG", "C.UTF-8").envs(&launch.variables);
    start(command.current_dir(&launch.folder), name, launch.is_quiet)
}

impl Server {
    fn advance(&mut self, name: &ServiceName) {
        let is_asked = fs::remove_file(standing::restart_request(name)).is_ok();
        self.phase = match (self.phase, &self.launch) {
            (Phase::Running(pid), _) if is_asked => {
                let _ = killpg(pid, Signal::SIGTERM);
                Phase::Ending(pid, Instant::now())
            }
            (Phase::Ending(pid, since), _) if since.elapsed() > STOP_PATIENCE => {
                let _ = killpg(pid, Signal::SIGKILL);
                self.phase
            }
            (Phase::Running(_) | Phase::Ending(..), _) => self.phase,
            (_, None) => Phase::Stopped,
            (Phase::Stopped | Phase::NotInstalled, _) if !is_asked => self.phase,
            (Phase::Crashed(since), _) if !is_asked && since.elapsed() < PAUSE => self.phase,
            (_, Some(wanted)) if !process::is_installed(&wanted.program) => Phase::NotInstalled,
            (_, Some(wanted)) => launch(name, wanted).map_or_else(|_| Phase::Crashed(Instant::now()), Phase::Running),
        };
        let log = standing::log_path(name);
        if log.metadata().is_ok_and(|found| found.len() > MAX_LOG_BYTES) {
            let _ = File::create(log);
        }
    }

    fn activity(&self) -> Option<Activity> {
        Some(match self.phase {
            Phase::Wanted | Phase::Ending(..) => Activity::Starting,
            Phase::Running(_) => Activity::Running,
            Phase::Crashed(_) => Activity::Crashing,
            Phase::Stopped => Activity::Stopped,
            Phase::NotInstalled => return None,
        })
    }
}

impl Servers {
    /// One that runs gets its new settings at its next start.
    pub fn want(&mut self, launches: &BTreeMap<ServiceName, Launch>) {
        self.0.values_mut().for_each(|server| server.launch = None);
        for (name, launch) in launches {
            self.0.entry(name.clone()).or_insert(Server { launch: None, phase: Phase::Wanted }).launch =
                Some(launch.clone());
        }
    }

    pub fn advance(&mut self) {
        self.0.iter_mut().for_each(|(name, server)| server.advance(name));
        self.0.retain(|_, server| server.launch.is_some() || server.phase != Phase::Stopped);
    }

    /// `code` is `None` if a signal ended it.
    pub fn note_end(&mut self, ended: Pid, code: Option<i32>) {
        for server in self.0.values_mut() {
            server.phase = match server.phase {
                Phase::Ending(pid, _) if pid == ended => Phase::Wanted,
                Phase::Running(pid) if pid == ended && code.is_some_and(|code| CLEAN_EXITS.contains(&code)) => {
                    Phase::Stopped
                }
                Phase::Running(pid) if pid == ended => Phase::Crashed(Instant::now()),
                _ => continue,
            };
            // What it has started would keep its port.
            let _ = killpg(ended, Signal::SIGKILL);
        }
    }

    pub fn states(&self) -> standing::Servers {
        self.0.iter().map(|(name, server)| (name.clone(), server.activity())).collect()
    }
}
