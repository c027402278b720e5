//! A user's running processes, from /proc.

use std::fmt;
use std::io::Read;
use std::ops::Range;

use anyhow::Context;
use procfs::process::Status;
use procfs::{FromRead, ProcError, ProcResult, ProcessCGroups};

use super::passwd;
use crate::model::{Gid, Problem, Remedy, Uid};

#[derive(Debug)]
pub struct Process {
    pub pid: i32,
    pub name: String,
    /// Its systemd unit's path, if it has one.
    cgroup: String,
    pub groups: Vec<Gid>,
    pub has_terminal: bool,
}

impl Process {
    pub fn is_in(&self, unit: &str) -> bool {
        self.cgroup.split('/').any(|part| part == unit)
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cgroup.rsplit('/').next().filter(|unit| unit.contains('.')) {
            Some(unit) => write!(f, "PID {} ({}, in {unit})", self.pid, self.name),
            None => write!(f, "PID {} ({})", self.pid, self.name),
        }
    }
}

/// Those that run under `uid` or one of the user's subordinate UIDs, as a rootless container does.
pub fn of(name: &str, uid: Uid) -> Result<Vec<Process>, Problem> {
    let mut uids = passwd::subordinates("/etc/subuid")?
        .into_iter()
        .filter(|(owner, _)| owner == name)
        .map(|(_, range)| range)
        .collect::<Vec<_>>();
    uids.push(uid.0..uid.0.saturating_add(1));
    let list = || {
        // An unmounted /proc would look like a host on which nothing runs.
        procfs::process::Process::myself()?;
        let mut found = Vec::new();
        for entry in procfs::process::all_processes()? {
            match entry.and_then(|entry| read(&entry, &uids)) {
                Err(ProcError::NotFound(_)) => {}
                Err(ProcError::Io(error, _)) if error.raw_os_error() == Some(nix::libc::ESRCH) => {}
                process => found.extend(process?),
            }
        }
        ProcResult::Ok(found)
    };
    list().context("cannot list the processes").remedy("mount /proc, then run again")
}

fn read(entry: &procfs::process::Process, uids: &[Range<u32>]) -> ProcResult<Option<Process>> {
    let status: Status = parse(entry, "status")?;
    let is_theirs =
        [status.ruid, status.euid, status.suid].iter().any(|uid| uids.iter().any(|range| range.contains(uid)));
    // A process whose first thread has ended shows as a zombie while the others run on.
    if !is_theirs || status.state.starts_with(['Z', 'X']) && status.threads <= 1 {
        return Ok(None);
    }
    let (stat, ProcessCGroups(cgroups)) = (entry.stat()?, parse(entry, "cgroup")?);
    let named = cgroups.iter().find(|cgroup| cgroup.controllers == ["name=systemd"]);
    let cgroup = named.or_else(|| cgroups.iter().find(|cgroup| cgroup.hierarchy == 0));
    Ok(Some(Process {
        pid: entry.pid,
        groups: status.groups.into_iter().map(Gid).collect(),
        name: stat.comm.escape_debug().to_string(),
        cgroup: cgroup.map(|cgroup| cgroup.pathname.clone()).unwrap_or_default(),
        has_terminal: stat.tty_nr != 0,
    }))
}

/// `procfs` refuses a file that is not UTF-8, and users name their own processes and cgroups.
fn parse<T: FromRead>(entry: &procfs::process::Process, file: &str) -> ProcResult<T> {
    let mut bytes = Vec::new();
    entry.open_relative(file)?.read_to_end(&mut bytes)?;
    T::from_read(String::from_utf8_lossy(&bytes).as_bytes())
}
