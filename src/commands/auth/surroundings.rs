//! The variables and processes that decide which login a user's tools really have.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::SystemTime;

use anyhow::Context;

use crate::home::env;
use crate::home::tools::{self, Tool, Variables};
use crate::model::{Problem, Provider, Remedy, Secret, ServiceName};
use crate::sys::process;
use crate::sys::processes::{self, Process};

pub struct Surroundings {
    pub new_shell: Variables,
    pub this_shell: Variables,
    /// Their servers' units, and what each started with.
    pub servers: Vec<(String, Variables)>,
    processes: Result<Vec<Process>, Problem>,
}

fn parse(environment: &str) -> Variables {
    let pairs = environment.split('\0').filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name.to_owned(), Secret::new(value))).collect()
}

/// Has `sh` read the env file, which the user may have edited.
fn new_shell(home: &Path, this_shell: &Variables) -> Result<Variables, Problem> {
    let ours: Vec<&str> = Provider::ALL.into_iter().flat_map(tools::variables_of).collect();
    let mut variables = this_shell.clone();
    variables.retain(|name, _| !ours.contains(&name.as_str()));
    let script = r#"if [ -r "$1" ]; then . "$1" >/dev/null 2>&1; fi; exec /usr/bin/env -0"#;
    let mut command = process::command("sh");
    let output = command.args(["-c", script, "sh"]).arg(home.join(env::PATH)).env("HOME", home).output();
    let output = output.context("cannot run sh").remedy("ask an admin to check /bin/sh")?;
    variables.extend(parse(&String::from_utf8_lossy(&output.stdout)));
    Ok(variables)
}

impl Surroundings {
    pub fn observe(user: &nix::unistd::User) -> Result<Self, Problem> {
        // The program has dropped most of its variables by now. The kernel still shows those that it started with.
        let given = std::fs::read("/proc/self/environ").context("cannot read this shell's variables");
        let this_shell = parse(&String::from_utf8_lossy(&given.remedy("ask an admin to mount /proc")?));
        let is_theirs = |process: &Process| process.real_uid.0 == user.uid.as_raw();
        let processes: Result<Vec<Process>, Problem> =
            processes::all().map(|all| all.flatten().filter(is_theirs).collect());
        let (ending, page) = (format!("@{}.service", user.name), format!("{}@", ServiceName::page()));
        let units = processes.iter().flatten().filter_map(|process| process.unit.as_ref());
        let units: BTreeSet<&String> =
            units.filter(|unit| unit.ends_with(&ending) && !unit.starts_with(&page)).collect();
        let server = |unit: &String| {
            let first = processes
                .iter()
                .flatten()
                .filter(|process| process.is_in(unit))
                .min_by_key(|process| process.started());
            // A unit that does not read the shell layer has no login to keep.
            let variables = parse(first?.environment()?.expose());
            (variables.contains_key("WORKSTATION_LAYER") || *unit == env::server_unit(&user.name))
                .then(|| (unit.clone(), variables))
        };
        let servers = units.into_iter().filter_map(server).collect();
        Ok(Self { new_shell: new_shell(&user.dir, &this_shell)?, this_shell, servers, processes })
    }

    /// A note on a daemon that is older than the tool's login.
    pub fn stale_daemon(&self, home: &Path, tool: &Tool) -> Option<String> {
        tool.daemon.as_ref()?;
        let processes = match &self.processes {
            Ok(processes) => processes,
            Err(problem) => return Some(format!("a daemon may have an older login: {}", problem.cause)),
        };
        let changed = home.join(tool.login.path).metadata().and_then(|found| found.modified());
        let changed = changed.unwrap_or_else(|_| SystemTime::now());
        let mut older = processes.iter().filter(|process| process.started().is_some_and(|start| start < changed));
        let restart = older.find_map(|process| tool.restart_of(&process.name, &process.arguments()))?;
        Some(format!("its daemon is older than this login, and keeps the one it started with until `{restart}`"))
    }
}
