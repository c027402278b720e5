//! The first process of the user's container. It has the home converged whenever the host sends something new, keeps
//! the page and the servers running, and reaps what others leave.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::lifetime::{Lifetime, RETRY, TICK, plainly};
use super::servers::{self, Servers};
use crate::pod::order::{self, Order};
use crate::pod::{self, standing};
use crate::sys::dir::Attributes;
use crate::sys::{files, process};

/// As often as the timer on a host.
const PERIOD: Duration = Duration::from_mins(15);
const END_PATIENCE: Duration = Duration::from_secs(5);

/// What the home is converged from: the Secret, and the layer's last run.
type Inputs = (Option<PathBuf>, u64, i64);

/// A part of this program, of which one runs at a time.
struct Helper {
    part: &'static str,
    running: Option<Pid>,
    due: Instant,
}

impl Helper {
    fn new(part: &'static str) -> Self {
        Self { part, running: None, due: Instant::now() }
    }

    fn start_if_due(&mut self) {
        if self.running.is_none() && Instant::now() >= self.due {
            let mut command = process::command(pod::PROGRAM);
            command.args([pod::COMMAND, self.part]).envs(std::env::vars_os());
            self.running = servers::start(&mut command, &format!("_{}", self.part), false).ok();
            self.due = Instant::now() + Duration::from_secs(1);
        }
    }
}

fn inputs() -> Option<Inputs> {
    let layer = Path::new(standing::LAYER_ERRORS).metadata().ok()?;
    Some((order::edition(pod::ORDER_DIR), layer.ino(), layer.mtime_nsec()))
}

fn reap() -> Option<(Pid, Option<i32>)> {
    match waitpid(None, Some(WaitPidFlag::WNOHANG)).ok()? {
        WaitStatus::Exited(pid, code) => Some((pid, Some(code))),
        other => Some((other.pid()?, None)),
    }
}

pub fn run() -> anyhow::Result<()> {
    anyhow::ensure!(std::process::id() == 1, "this is not the first process of a container");
    let lifetime = Lifetime::begin()?;
    // The folder outlasts a restart of the container.
    files::remove_tree(pod::RUN_DIR.as_ref()).map_err(plainly)?;
    files::make_folders(pod::RUN_DIR.as_ref(), 0o700)?;
    let (mut page, mut home, mut servers) = (Helper::new("page"), Helper::new("home"), Servers::default());
    let (mut seen, mut states) = (None, None);
    loop {
        while let Some((pid, code)) = reap() {
            page.running.take_if(|running| *running == pid);
            servers.note_end(pid, code);
            if home.running.take_if(|running| *running == pid).is_some() {
                home.due = Instant::now() + if code == Some(0) { PERIOD } else { RETRY };
                // Whatever has failed, they need a terminal to mend it.
                let _ = files::write(pod::READY.as_ref(), b"", Attributes::PUBLIC);
            }
        }
        page.start_if_due();
        let now = inputs();
        if now != seen && home.running.is_none() {
            (seen, home.due) = (now, Instant::now());
            if let Ok(order) = Order::load() {
                servers.want(&order.servers);
            }
        }
        if seen.is_some() {
            home.start_if_due();
        }
        if Path::new(pod::READY).exists() {
            servers.advance();
        }
        let now = Some(servers.states());
        if now != states && standing::save(standing::SERVERS, &now).is_ok() {
            states = now;
        }
        if !lifetime.goes_on() {
            end_all();
            return Ok(());
        }
    }
}

/// Gives each process a moment to save its work. The kernel kills what is left when this one exits.
fn end_all() {
    let start = Instant::now();
    for signal in [Signal::SIGTERM, Signal::SIGHUP] {
        let _ = kill(Pid::from_raw(-1), signal);
    }
    while kill(Pid::from_raw(-1), None).is_ok() && start.elapsed() < END_PATIENCE {
        std::thread::sleep(TICK);
        while reap().is_some() {}
    }
}
