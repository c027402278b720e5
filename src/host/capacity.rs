//! A memory budget for each user, and warnings when the host is short of room.
//!
//! A user's servers are moved into their login slice, so that one limit covers both.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::ledger::Ledger;
use crate::model::{Change, Effect, Plan, Problem, ServiceName, Topic, UserName};
use crate::roster::Capacity;
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::memory::Memory;
use crate::sys::systemd::UNIT_DIR;

const DROP_IN: &str = "50-provision-users.conf";
const HEADER: &str = "# Written by provision-users from the roster's `capacity`. Edits here are undone.\n";
const MB: u64 = 1 << 20;

#[derive(Debug)]
pub struct Observation {
    drop_ins: Result<BTreeMap<PathBuf, Vec<u8>>, Problem>,
    memory: Option<Result<Memory, Problem>>,
    /// The free share of each disk that matters, in percent.
    disks: Vec<(&'static str, u64)>,
}

/// `None` removes the file.
#[derive(Debug)]
pub struct Action(PathBuf, Option<String>);

pub fn observe(section: Option<&Capacity>) -> Observation {
    let drop_in = |folder: &String| {
        let path = Path::new(UNIT_DIR).join(folder).join(DROP_IN);
        files::observe(&path).known().map(|found| found.map(|found| (path.clone(), found.content.clone()))).transpose()
    };
    let free = |path| {
        nix::sys::statvfs::statvfs(path)
            .ok()
            .and_then(|disk| Some((path, (disk.blocks_available() * 100).checked_div(disk.blocks())?)))
    };
    Observation {
        drop_ins: files::list(UNIT_DIR).and_then(|names| {
            names
                .iter()
                .filter(|name| name.ends_with(".slice.d") || name.ends_with(".service.d"))
                .filter_map(drop_in)
                .collect()
        }),
        memory: section.map(|_| Memory::read()),
        disks: section.into_iter().flat_map(|_| ["/", "/home"]).filter_map(free).collect(),
    }
}

/// `active` is the number of users who are not parked.
pub fn plan(
    section: Option<&Capacity>,
    services: &[&ServiceName],
    active: usize,
    observation: &Observation,
    ledger: &Ledger,
) -> Plan<Action> {
    let mut plan = Plan::default();
    for problem in section.map(|section| warnings(section, active, observation)).unwrap_or_default() {
        plan.warn(None, Topic::CAPACITY, problem);
    }
    let found = match &observation.drop_ins {
        Ok(found) => found,
        Err(problem) => {
            plan.fail(None, Topic::CAPACITY, problem.clone());
            return plan;
        }
    };
    let mut wanted: BTreeMap<PathBuf, (&UserName, String, String)> = BTreeMap::new();
    let place = |unit: &str| Path::new(UNIT_DIR).join(format!("{unit}.d")).join(DROP_IN);
    for (budget, (name, record)) in section
        .and_then(|section| section.memory_per_user_mb)
        .into_iter()
        .flat_map(|budget| ledger.accounts().map(move |entry| (budget.0, entry)))
    {
        let slice = format!("user-{}.slice", record.uid);
        // MemoryMax alone: without swap, a lower MemoryHigh would stall a hog, and all beside it, for ever.
        wanted.insert(
            place(&slice),
            (name, format!("{HEADER}[Slice]\nMemoryMax={budget}M\n"), format!("limit {slice} to {budget} MB")),
        );
        for unit in services.iter().map(|service| service.unit(name)) {
            wanted.insert(
                place(&unit),
                (
                    name,
                    format!("{HEADER}[Service]\nSlice={slice}\n"),
                    format!("count {unit} in that budget, from its next start"),
                ),
            );
        }
    }
    for path in found.keys().filter(|path| !wanted.contains_key(*path)) {
        plan.step(
            Change::new(Effect::Remove, None, Topic::CAPACITY, format!("remove {}", path.display())),
            Action(path.clone(), None),
        );
    }
    for (path, (name, text, summary)) in
        wanted.into_iter().filter(|(path, (_, text, _))| found.get(path).is_none_or(|found| found != text.as_bytes()))
    {
        plan.step(Change::update(name, Topic::CAPACITY, summary), Action(path, Some(text)));
    }
    plan
}

fn warnings(section: &Capacity, active: usize, observation: &Observation) -> Vec<Problem> {
    let mut problems = Vec::new();
    if let Some(Err(problem)) = &observation.memory {
        problems.push(problem.clone());
    }
    if let Some(Ok(Memory { total, available, swap, stalled })) = observation.memory {
        if swap == 0 {
            problems.push(Problem::new(
                "the host has no swap, so a shortage kills sessions at once",
                "set `capacity.swap_mb`, and run `provision-users setup`",
            ));
        }
        let users = (active as u64).min(section.max_active_users.map_or(u64::MAX, |most| most.0.into()));
        let promised = users * section.memory_per_user_mb.map_or(0, |budget| u64::from(budget.0));
        if promised > (total + swap) / MB {
            let cause =
                format!("the budgets add up to {promised} MB, and the host has {} MB with swap", (total + swap) / MB);
            problems.push(Problem::new(cause, "lower `memory_per_user_mb` or `max_active_users`, or add memory"));
        }
        if available < total / 10 || stalled > 10.0 {
            let cause = format!(
                "memory is under pressure: {} MB are free, and tasks stall {stalled:.0}% of the time",
                available / MB
            );
            problems.push(Problem::new(cause, "find the hog with `systemd-cgtop -m`, or park idle users"));
        }
    }
    let full = observation.disks.iter().filter(|(_, free)| *free < 10);
    problems.extend(
        full.map(|(path, free)| {
            Problem::new(format!("the disk of {path} has {free}% free"), "clear it up, or grow it")
        }),
    );
    problems
}

pub fn apply(Action(path, text): &Action) -> Result<(), Problem> {
    text.as_ref().map_or_else(|| files::remove(path), |text| files::write(path, text.as_bytes(), Attributes::PUBLIC))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::roster::Between;

    #[test]
    fn each_shortage_has_its_warning_and_a_roomy_host_has_none() {
        let section =
            Capacity { swap_mb: None, memory_per_user_mb: Some(Between(1000)), max_active_users: Some(Between(9)) };
        let roomy = Memory { total: 8000 * MB, available: 4000 * MB, swap: 1000 * MB, stalled: 0.0 };
        let causes = |memory, free| {
            let observation =
                Observation { drop_ins: Ok(BTreeMap::new()), memory: Some(Ok(memory)), disks: vec![("/home", free)] };
            warnings(&section, 20, &observation).into_iter().map(|problem| problem.cause).collect::<Vec<_>>().join("; ")
        };
        assert_eq!(causes(roomy, 50), "");
        assert!(
            causes(Memory { swap: 0, ..roomy }, 50)
                .contains("no swap, so a shortage kills sessions at once; the budgets add up to 9000 MB")
        );
        assert!(
            causes(Memory { available: 700 * MB, ..roomy }, 50).contains("under pressure")
                && causes(Memory { stalled: 20.0, ..roomy }, 50).contains("under pressure")
        );
        assert_eq!(causes(roomy, 9), "the disk of /home has 9% free");
    }
}
