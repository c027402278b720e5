//! The running processes, from /proc.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use nix::libc::{ENAMETOOLONG, ESRCH};
use procfs::process::{Process as Entry, Status};
use procfs::{Current, FromRead, ProcError, ProcResult, ProcessCGroups, Uptime};

use super::namespaces;
use crate::model::{Gid, Observed, Problem, Remedy, Secret, Uid};

#[derive(Clone, Debug)]
pub struct Process {
    pub pid: i32,
    /// Escaped, since a user chooses it and an admin's terminal shows it.
    pub name: String,
    pub real_uid: Uid,
    pub effective_uid: Uid,
    pub saved_uid: Uid,
    pub groups: Vec<Gid>,
    pub has_terminal: bool,
    /// The system's slices around it, the outermost first.
    pub slices: Vec<String>,
    /// Its system unit. The cgroups below a unit do not count, since a user or a container may name those.
    pub unit: Option<String>,
    /// Who made the outermost PID or user namespace around it. Absent if it is in ours.
    pub container_maker: Observed<Uid>,
}

impl Process {
    /// Whether it is in a system unit or slice.
    pub fn is_in(&self, unit: &str) -> bool {
        self.unit.iter().chain(&self.slices).any(|name| name == unit)
    }

    /// Empty once it has ended.
    pub fn arguments(&self) -> Vec<String> {
        Entry::new(self.pid).and_then(|entry| entry.cmdline()).unwrap_or_default()
    }

    /// The variables that it started with, each ended by a NUL.
    pub fn environment(&self) -> Option<Secret> {
        let environment = bytes(&Entry::new(self.pid).ok()?, "environ").ok()?;
        Some(Secret::new(String::from_utf8_lossy(&environment)))
    }

    pub fn started(&self) -> Option<SystemTime> {
        let ticks = Entry::new(self.pid).ok()?.stat().ok()?.starttime;
        let after_boot = Duration::from_millis((ticks * 1000).checked_div(procfs::ticks_per_second())?);
        SystemTime::now().checked_sub(Uptime::current().ok()?.uptime_duration().saturating_sub(after_boot))
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.unit {
            Some(unit) => write!(f, "PID {} ({}, in {unit})", self.pid, self.name),
            None => write!(f, "PID {} ({})", self.pid, self.name),
        }
    }
}

/// Every process but this one. Each is read only when its turn comes, so that a signal can follow at once.
pub fn all() -> Result<impl Iterator<Item = Result<Process, Problem>>, Problem> {
    let (reader, entries) = explain(Reader::new().and_then(|reader| Ok((reader, procfs::process::all_processes()?))))?;
    Ok(entries.filter_map(move |entry| match entry {
        Ok(entry) => explain(reader.read_if_running(&entry)).transpose(),
        Err(error) if is_gone(&error) => None,
        Err(error) => Some(explain(Err(error))),
    }))
}

fn explain<T>(result: ProcResult<T>) -> Result<T, Problem> {
    result.context("cannot list the processes").remedy("mount /proc, then run again")
}

/// What this host's own processes look like, which is not the same everywhere: the host may be a container itself.
struct Reader {
    own_pid: i32,
    /// `None` on a kernel without user namespaces.
    own_uid_map: Option<Vec<u8>>,
    root_cgroup: PathBuf,
}

impl Reader {
    fn new() -> ProcResult<Self> {
        // An unmounted /proc fails here. Otherwise it would look like a host on which nothing runs.
        let myself = Entry::myself()?;
        let own_uid_map = match bytes(&myself, "uid_map") {
            Err(ProcError::NotFound(_)) => None,
            map => Some(map?),
        };
        let mut root_cgroup = cgroup(&Entry::new(1)?)?;
        if root_cgroup.ends_with("init.scope") {
            root_cgroup.pop();
        }
        Ok(Self { own_pid: myself.pid, own_uid_map, root_cgroup })
    }

    fn read_if_running(&self, entry: &Entry) -> ProcResult<Option<Process>> {
        // The files of a process that ends meanwhile fail in many ways, "permission denied" among them.
        match self.read(entry) {
            Err(_) | Ok(Some(Process { container_maker: Observed::Unknown(_), .. })) if has_ended(entry) => Ok(None),
            read => read,
        }
    }

    fn read(&self, entry: &Entry) -> ProcResult<Option<Process>> {
        let status: Status = parse(entry, "status")?;
        if entry.pid == self.own_pid || is_dead(&status) {
            return Ok(None);
        }
        let stat = entry.stat()?;
        let (slices, unit) = slices_and_unit(&cgroup(entry)?, &self.root_cgroup);
        let container_maker = self
            .container_maker(entry, &status)
            .with_context(|| format!("cannot tell whose container PID {} is in", entry.pid))
            .remedy("run as root, with CAP_SYS_PTRACE");
        Ok(Some(Process {
            pid: entry.pid,
            name: stat.comm.escape_debug().to_string(),
            real_uid: Uid(status.ruid),
            effective_uid: Uid(status.euid),
            saved_uid: Uid(status.suid),
            groups: status.groups.into_iter().map(Gid).collect(),
            has_terminal: stat.tty_nr != 0,
            slices,
            unit,
            container_maker: container_maker.into(),
        }))
    }

    /// Both questions are put to files that anyone may read, so that only a container needs the capability.
    fn container_maker(&self, entry: &Entry, status: &Status) -> anyhow::Result<Option<Uid>> {
        if status.nspid.as_ref().is_some_and(|pids| pids.len() > 1) {
            return Ok(Some(namespaces::maker_of_pid_namespace(entry.open_relative("ns/pid")?)?));
        }
        if let Some(own_map) = &self.own_uid_map
            && bytes(entry, "uid_map")? != *own_map
        {
            return Ok(Some(namespaces::maker_of_user_namespace(entry.open_relative("ns/user")?)?));
        }
        Ok(None)
    }
}

/// A process whose first thread has ended shows as a zombie while the others run on.
fn is_dead(status: &Status) -> bool {
    status.state.starts_with(['Z', 'X']) && status.threads <= 1
}

fn has_ended(entry: &Entry) -> bool {
    match parse(entry, "status") {
        Ok(status) => is_dead(&status),
        Err(error) => is_gone(&error),
    }
}

fn is_gone(error: &ProcError) -> bool {
    match error {
        ProcError::NotFound(_) => true,
        ProcError::Io(error, _) => error.raw_os_error() == Some(ESRCH),
        _ => false,
    }
}

/// Its place in systemd's hierarchy. Empty if it has none that can be told.
fn cgroup(entry: &Entry) -> ProcResult<PathBuf> {
    let ProcessCGroups(cgroups) = match parse(entry, "cgroup") {
        // A user can nest cgroups deeper than the kernel will print.
        Err(ProcError::Io(error, _)) if error.raw_os_error() == Some(ENAMETOOLONG) => return Ok(PathBuf::new()),
        parsed => parsed?,
    };
    let named = cgroups.iter().find(|cgroup| cgroup.controllers == ["name=systemd"]);
    let cgroup = named.or_else(|| cgroups.iter().find(|cgroup| cgroup.hierarchy == 0));
    Ok(cgroup.map(|cgroup| PathBuf::from(&cgroup.pathname)).unwrap_or_default())
}

fn slices_and_unit(cgroup: &Path, root: &Path) -> (Vec<String>, Option<String>) {
    let mut slices = Vec::new();
    for part in cgroup.strip_prefix(root).into_iter().flatten() {
        let part = part.to_string_lossy();
        // systemd puts `_` before a name that could clash with a file of the kernel's.
        let name = part.strip_prefix('_').unwrap_or(&part);
        match name.rsplit_once('.') {
            Some((_, "slice")) => slices.push(name.to_owned()),
            Some((_, "service" | "scope" | "socket" | "mount" | "swap")) => return (slices, Some(name.to_owned())),
            _ => break,
        }
    }
    (slices, None)
}

/// `procfs` refuses a file that is not UTF-8, and users name their own processes and cgroups.
fn parse<T: FromRead>(entry: &Entry, file: &str) -> ProcResult<T> {
    T::from_read(String::from_utf8_lossy(&bytes(entry, file)?).as_bytes())
}

fn bytes(entry: &Entry, file: &str) -> ProcResult<Vec<u8>> {
    let mut bytes = Vec::with_capacity(2048);
    entry.open_relative(file)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_top_of_a_cgroup_names_the_slices_and_the_unit() {
        let place = |cgroup: &str, root: &str| {
            let (slices, unit) = slices_and_unit(Path::new(cgroup), Path::new(root));
            format!("{} {}", slices.join("/"), unit.unwrap_or_default())
        };
        assert_eq!(place("/a.slice/a-1.slice/b.service/c.slice/d.service", "/"), "a.slice/a-1.slice b.service");
        assert_eq!(place("/docker/1f/user.slice/user-1000.slice/a.scope", "/"), " ");
        assert_eq!(place("/user.slice/a.scope/b.slice/_cpu.service", "/user.slice/a.scope"), "b.slice cpu.service");
        assert_eq!(place("/../user.slice/a.scope", "/"), " ");
    }
}
