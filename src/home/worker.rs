//! A second process of this program, which becomes the user and works in their home.
//! It starts as root, so it runs even when the user could not reach the program's file.

use std::io::{self, Write as _};
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{clone, file, inherit, logins, probe, seed, ssh, swap};
use crate::ledger::Record;
use crate::model::{Account, Port, Problem, Remedy};
use crate::sys::dir::Dir;
use crate::sys::{privilege, process};

/// The hidden subcommand.
pub const COMMAND: &str = "__as-user";

/// What a worker is started for. Each has its own request and answer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Task {
    Jobs,
    Probe,
    Connect,
    Survey,
    ReadKeys,
    KillAll,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Job {
    /// Closes the home, and copies what is missing from this skeleton.
    Seed(std::path::PathBuf),
    Links(inherit::Edit),
    HomeLink(inherit::home_link::HomeLink),
    File(file::Edit),
    Credential(file::Edit),
    Keys(ssh::Edit),
    Clone(clone::Order),
    /// A credential, with the clone's path in the home.
    FileInClone(String, file::Edit),
    Logins(logins::Adoption),
    Swap(swap::Place),
    /// With the stamp for the name of whatever is in the way.
    Undo(swap::Place, swap::Made, String),
}

impl Job {
    /// Notes in the ledger that it is done.
    pub fn record(&self, record: &mut Record) {
        match self {
            Self::File(edit) => edit.record(&mut record.files),
            Self::Credential(edit) | Self::FileInClone(_, edit) => edit.record(&mut record.credential_files),
            Self::Keys(edit) => record.ssh_keys = edit.wanted.iter().cloned().collect(),
            _ => {}
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Done,
    /// It is done, and this is missing from the result.
    Lacking(Problem),
    /// The user has put something of their own there since the plan.
    Preempted,
}

pub type Outcome = Result<Ending, Problem>;

/// Runs `jobs` as `account`. `progress` hears how many of how many objects a clone has received.
pub fn run(account: &Account, jobs: &[&Job], deadline: Duration, mut progress: impl FnMut(u64, u64)) -> Vec<Outcome> {
    let watch = |output: &[u8]| {
        let output = String::from_utf8_lossy(output);
        let counts = output.lines().filter_map(|line| line.split_once('/')).next_back();
        if let Some((Ok(done), Ok(total))) = counts.map(|(done, total)| (done.parse(), total.parse())) {
            progress(done, total);
        }
    };
    match call::<Vec<Outcome>>(Task::Jobs, account, &jobs, deadline, watch) {
        Ok(outcomes) if outcomes.len() == jobs.len() => outcomes,
        failed => {
            let problem =
                failed.err().unwrap_or_else(|| Problem::new("the worker's answer is incomplete", "run again"));
            vec![Err(problem); jobs.len()]
        }
    }
}

pub fn run_one(account: &Account, job: &Job) -> Outcome {
    run(account, &[job], process::DEADLINE, |_, _| {}).pop().unwrap_or(Ok(Ending::Preempted))
}

pub fn probe(account: &Account, probes: &[probe::Probe]) -> Result<Vec<Option<std::path::PathBuf>>, Problem> {
    call(Task::Probe, account, &probes, process::DEADLINE, |_| {})
}

/// The first of these on loopback that takes a connection from the user.
pub fn open_port(account: &Account, ports: &[Port]) -> Result<Option<Port>, Problem> {
    call(Task::Connect, account, &ports, process::DEADLINE, |_| {})
}

pub fn read_keys(account: &Account) -> Result<ssh::KeyFile, Problem> {
    call(Task::ReadKeys, account, &(), process::DEADLINE, |_| {})
}

/// Kills every process of the user in one stroke, which no fork bomb outruns. The caller checks the result.
pub fn kill_all(account: &Account) {
    let _ = call::<bool>(Task::KillAll, account, &(), Duration::from_secs(5), |_| {});
}

/// Sends `request` to a new worker, which answers through [`serve`].
pub fn call<R: DeserializeOwned>(
    task: Task,
    account: &Account,
    request: &impl Serialize,
    deadline: Duration,
    watch: impl FnMut(&[u8]),
) -> Result<R, Problem> {
    let call = || {
        let mut worker = process::command(process::SELF);
        worker.arg(COMMAND).env("HOME", &account.home).env("USER", &*account.name).env("LOGNAME", &*account.name);
        let output = process::capture(
            worker.stdin(process::input(&serde_json::to_vec(&(task, account, request))?)?),
            deadline,
            watch,
        )?;
        serde_json::from_slice::<Result<R, Problem>>(&output.stdout)
            .ok()
            .with_context(|| format!("it ended early ({})", output.status))
    };
    call()
        .with_context(|| format!("the work as {} failed", account.name))
        .remedy("the next run tries again; a large clone may need a higher `repo.timeout_seconds`")?
}

/// The worker's side of [`call`].
pub fn serve() -> io::Result<()> {
    fn answer<Q: DeserializeOwned, R: Serialize>(
        account: &Account,
        request: Value,
        work: impl FnOnce(&Account, Q) -> Result<R, Problem>,
    ) -> io::Result<()> {
        let request = serde_json::from_value(request)?;
        let answer = privilege::drop_to(account).remedy("run as root").and_then(|()| work(account, request));
        io::stdout().write_all(&serde_json::to_vec(&answer)?)?;
        io::stdout().flush()
    }
    let (task, account, request): (Task, Account, Value) = serde_json::from_reader(io::stdin().lock())?;
    match task {
        Task::Jobs => answer(&account, request, work),
        Task::Survey => answer(&account, request, |account, wanted| Ok(swap::survey(&account.home, &wanted))),
        Task::ReadKeys => answer(&account, request, |account, ()| ssh::read_as_user(&account.home)),
        Task::KillAll => answer(&account, request, |_, ()| Ok(kill(Pid::from_raw(-1), Signal::SIGKILL).is_ok())),
        Task::Connect => {
            answer(&account, request, |_, ports: Vec<Port>| Ok(ports.into_iter().find(|port| probe::is_open(*port))))
        }
        Task::Probe => answer(&account, request, |_, probes: Vec<probe::Probe>| {
            Ok(probes.iter().map(probe::Probe::try_out).collect::<Vec<_>>())
        }),
    }
}

fn work(account: &Account, jobs: Vec<Job>) -> Result<Vec<Outcome>, Problem> {
    let home = super::open(account)?;
    Ok(jobs.into_iter().map(|job| carry_out(account, &home, &job)).collect())
}

fn carry_out(account: &Account, home: &Dir, job: &Job) -> Outcome {
    let remedy = "check that the user owns it, and that the disk is writable and has room";
    let is_done = match job {
        Job::Seed(skeleton) => seed::copy(home, &account.home, skeleton).map(|()| true).remedy(remedy),
        Job::Links(edit) => inherit::apply(home, edit).remedy(remedy),
        Job::HomeLink(link) => link.make_with_folder(home).remedy(remedy),
        Job::File(edit) | Job::Credential(edit) => file::apply(home, edit).remedy(remedy),
        Job::Keys(edit) => ssh::apply(home, &account.home, edit).map(|()| true).remedy(remedy),
        Job::FileInClone(place, edit) => {
            let is_there = clone::exclude(&account.home, place, &edit.path);
            is_there.and_then(|is_there| Ok(is_there && file::apply(home, edit)?)).remedy(remedy)
        }
        Job::Logins(adoption) => logins::adopt(&account.home, adoption),
        Job::Swap(place) => swap::swap(&account.home, place).map(|()| true).remedy(remedy),
        Job::Undo(place, made, stamp) => swap::undo(&account.home, place, made, stamp).map(|()| true).remedy(remedy),
        Job::Clone(order) => {
            let mut told = None;
            let made = clone::apply(home, &account.home, order, |done, total| {
                let percent = Some(done * 100 / total.max(1));
                if std::mem::replace(&mut told, percent) != percent {
                    let _ = io::stderr().write_all(format!("{done}/{total}\n").as_bytes());
                }
            })?;
            match made.lack {
                Some(lack) if made.is_placed => return Ok(Ending::Lacking(lack)),
                _ => Ok(made.is_placed),
            }
        }
    };
    Ok(if is_done? { Ending::Done } else { Ending::Preempted })
}
