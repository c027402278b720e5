//! A user's running processes, from /proc.

use std::ops::Range;
use std::{fmt, fs, io};

use anyhow::Context;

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
        fs::metadata("/proc/self/status")?;
        let pids = fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let has_ended = |error: &io::Error| {
            error.kind() == io::ErrorKind::NotFound || error.raw_os_error() == Some(nix::libc::ESRCH)
        };
        pids.filter_map(|pid| {
            read(pid, &uids).or_else(|error| if has_ended(&error) { Ok(None) } else { Err(error) }).transpose()
        })
        .collect::<io::Result<_>>()
    };
    list().context("cannot list the processes").remedy("mount /proc, then run again")
}

fn read(pid: i32, uids: &[Range<u32>]) -> io::Result<Option<Process>> {
    let file =
        |name: &str| fs::read(format!("/proc/{pid}/{name}")).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let status = file("status")?;
    let field = |key: &str| status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default().trim();
    let is_theirs = field("Uid:")
        .split_whitespace()
        .filter_map(|uid| uid.parse().ok())
        .any(|uid| uids.iter().any(|range| range.contains(&uid)));
    // A process whose first thread has ended shows as a zombie while the others run on.
    if !is_theirs || field("State:").starts_with(['Z', 'X']) && field("Threads:") == "1" {
        return Ok(None);
    }
    let (stat, cgroups) = (file("stat")?, file("cgroup")?);
    let terminal = stat.rsplit(')').next().and_then(|rest| rest.split_whitespace().nth(4));
    let cgroup = cgroups
        .lines()
        .find_map(|line| line.split_once(":name=systemd:").map(|(_, path)| path).or_else(|| line.strip_prefix("0::")));
    let groups = field("Groups:").split_whitespace().filter_map(|gid| gid.parse().ok().map(Gid)).collect();
    Ok(Some(Process {
        pid,
        groups,
        name: field("Name:").to_owned(),
        cgroup: cgroup.unwrap_or_default().to_owned(),
        has_terminal: terminal != Some("0"),
    }))
}
