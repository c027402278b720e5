//! What runs as a user, or will: processes, sessions, system units, linger, cron and `at`.

mod jobs;
mod links;
mod owner;
mod running;
mod units;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

pub use self::jobs::misnamed_jobs;
use self::links::Link;
use self::owner::Owner;
use self::running::Scan;
use self::units::{EVERY_UNIT, Units};
use crate::gated::Permit;
use crate::ledger::{self, Person};
use crate::model::{Account, Problem, UserName, listed};
use crate::sys::process::{command, run};
use crate::sys::processes::Process;
use crate::sys::{files, systemd};

const POLL: Duration = Duration::from_millis(20);
/// How long nothing of theirs must show before it counts as ended, since one thing may start another.
const QUIET: Duration = Duration::from_millis(300);
/// How long to go on killing what keeps coming back.
const PATIENCE: Duration = Duration::from_secs(5);
/// On a host so loaded that one round outlasts the patience, there are still this many.
const FEWEST_ROUNDS: u32 = 5;

#[derive(Clone, Debug)]
pub struct Presence {
    /// The account's current name, and then any that it had before. One that is another account's now is passed over.
    pub names: Vec<UserName>,
    pub account: Account,
    /// Holds what was set aside, each file under its own path.
    pub shelf: PathBuf,
}

#[derive(Debug)]
pub struct Survey {
    pub processes: Vec<Process>,
    /// Those of a colleague or of the host that only share a number with them.
    pub spared: Vec<Process>,
    /// The units that run, wait to restart or wait to trigger.
    pub units: Vec<String>,
    /// The jobs and the enabling links that would be set aside.
    pub files: Vec<PathBuf>,
    /// Each unit of theirs that another unit would start, in words.
    pub ways_back: Vec<String>,
}

impl Survey {
    /// Whether there is nothing to end.
    pub fn is_empty(&self) -> bool {
        self.processes.is_empty() && self.units.is_empty() && self.files.is_empty() && self.ways_back.is_empty()
    }

    /// What [`Presence::end`] would do.
    pub fn summary(&self) -> String {
        let mut parts = vec![match self.processes.len() {
            0 => "end their sessions".to_owned(),
            1 => "end their sessions and 1 process".to_owned(),
            count => format!("end their sessions and {count} processes"),
        }];
        if !self.units.is_empty() {
            parts.push(format!("stop {}", listed(&self.units)));
        }
        if !self.files.is_empty() {
            parts.push(format!("set aside {}", listed(self.files.iter().map(|file| file.display()))));
        }
        parts.join("; ")
    }
}

impl Presence {
    pub fn of(account: &Account, person: &Person) -> Self {
        let shelf = ledger::state_path("shelf").join(&**person.first_name(&account.name));
        Self { names: person.names(&account.name).cloned().collect(), account: account.clone(), shelf }
    }

    /// Changes nothing. It asks systemd about every unit, so in an emergency call [`Self::end`] first.
    pub fn survey(&self) -> Result<Survey, Problem> {
        let owner = self.whole_owner()?;
        let units = Units::find(&owner, EVERY_UNIT)?;
        let scan = whole_scan(&owner, &units.names())?;
        let mut files = jobs::find(&owner)?;
        files.extend(links::find(&owner)?.iter().map(Link::path));
        Ok(Survey {
            processes: scan.theirs,
            spared: scan.spared,
            units: units.live().into_iter().map(str::to_owned).collect(),
            files,
            ways_back: ways_back(&owner, &units)?,
        })
    }

    /// Their processes alone, which is quick enough to poll.
    pub fn processes(&self) -> Result<Vec<Process>, Problem> {
        let owner = self.whole_owner()?;
        let mut suspects = units::instances(&owner);
        suspects.extend(whole_scan(&owner, &BTreeSet::new())?.services());
        let units = Units::find(&owner, suspects.iter().map(String::as_str))?;
        Ok(whole_scan(&owner, &units.names())?.theirs)
    }

    /// Ends it all, and sees that it stays so. `kill_all` is `kill(-1)` as the user.
    ///
    /// Whatever fails, the rest is still done: a full disk must not keep a process alive.
    pub fn end(&self, kill_all: impl Fn(), _: &Permit) -> Result<(), Problem> {
        let owner = Owner::read(&self.names, self.account.uid);
        let mut ending = Ending { owner: &owner, kill_all: &kill_all, suspects: units::instances(&owner) };

        // The kills come before anything that waits for systemd or for the disk.
        let first = Scan::take(&owner, &BTreeSet::new(), Some(Signal::SIGKILL));
        if first.allows_kill_all(&owner) {
            kill_all();
        }
        ending.suspects.extend(first.services());
        units::end_slice(&owner);
        ending.strike(false);

        let jobs_set_aside = jobs::set_aside(&owner, &self.shelf);
        if systemd::is_running() {
            // It fails for a user whom logind does not know.
            let _ = run(command("loginctl").args(["terminate-user", &owner.uid.to_string()]));
        }
        let all_found = Units::find(&owner, EVERY_UNIT).map(|units| ending.suspects.extend(units.names()));
        let settled = ending.settle();
        let links_set_aside = links::set_aside(&owner, &self.shelf);

        settled?;
        all_found?;
        jobs_set_aside?;
        links_set_aside?;
        first_gap(&owner)?;
        confirm(&owner)
    }

    /// Puts back what was set aside, starts what was enabled, and removes the shelf.
    pub fn resume(&self) -> Result<(), Problem> {
        let owner = self.whole_owner()?;
        jobs::put_back(&owner, &self.account.name, &self.shelf)?;
        links::put_back(&owner, &self.shelf)?;
        files::remove_tree(&self.shelf)
    }

    fn whole_owner(&self) -> Result<Owner, Problem> {
        let owner = Owner::read(&self.names, self.account.uid);
        first_gap(&owner)?;
        Ok(owner)
    }
}

fn first_gap(owner: &Owner) -> Result<(), Problem> {
    owner.gaps.first().cloned().map_or(Ok(()), Err)
}

fn whole_scan(owner: &Owner, units: &BTreeSet<String>) -> Result<Scan, Problem> {
    let scan = Scan::take(owner, units, None);
    scan.gap.clone().map_or(Ok(scan), Err)
}

fn ways_back(owner: &Owner, units: &Units) -> Result<Vec<String>, Problem> {
    let ways: BTreeSet<String> = units.ways_back(owner).into_iter().chain(links::ways_back(owner)?).collect();
    Ok(ways.into_iter().collect())
}

/// Fails unless every unit of theirs is down, and nothing would start one.
fn confirm(owner: &Owner) -> Result<(), Problem> {
    let mut units = Units::find(owner, EVERY_UNIT)?;
    if !units.ways_back(owner).is_empty() {
        // systemd goes by the links that it last read.
        systemd::reload()?;
        units = Units::find(owner, EVERY_UNIT)?;
    }
    units.reset_failed();
    if !units.live().is_empty() {
        return Err(still_running(listed(units.live())));
    }
    let ways = ways_back(owner, &units)?;
    if !ways.is_empty() {
        return Err(Problem::new(
            format!("these run as them, and could start again: {}", listed(ways)),
            "mask each, give it another `User=`, or remove that dependency; then run the stage again",
        ));
    }
    Ok(())
}

fn still_running(survivors: impl std::fmt::Display) -> Problem {
    Problem::new(format!("still running: {survivors}"), "find what starts it again, stop that, and run the stage again")
}

struct Ending<'a> {
    owner: &'a Owner,
    kill_all: &'a dyn Fn(),
    /// The names and patterns of the units that may be theirs.
    suspects: BTreeSet<String>,
}

/// What one round found.
struct Round {
    units: Result<Units, Problem>,
    scan: Scan,
}

impl Round {
    fn survivors(&self) -> Vec<String> {
        let units = self.units.iter().flat_map(Units::live).map(str::to_owned);
        self.scan.theirs.iter().map(Process::to_string).chain(units).collect()
    }

    fn outcome(self) -> Result<(), Problem> {
        let survivors = self.survivors();
        if !survivors.is_empty() {
            return Err(still_running(listed(survivors)));
        }
        self.units?;
        self.scan.gap.map_or(Ok(()), Err)
    }
}

impl Ending<'_> {
    fn units(&self) -> Result<Units, Problem> {
        Units::find(self.owner, self.suspects.iter().map(String::as_str))
    }

    fn look(&self) -> Round {
        let units = self.units();
        let scan = Scan::take(self.owner, &units.as_ref().map(Units::names).unwrap_or_default(), None);
        Round { units, scan }
    }

    /// Stops and kills all that it finds, without waiting for it to end.
    fn strike(&mut self, may_freeze: bool) -> Round {
        let units = self.units();
        if let Ok(Err(problem)) = units.as_ref().map(Units::stop) {
            // A unit that stays up for it fails the cut by name.
            tracing::debug!("{}", problem.cause);
        }
        let names = units.as_ref().map(Units::names).unwrap_or_default();
        let scan = Scan::take(self.owner, &names, Some(Signal::SIGKILL));
        if !scan.theirs.is_empty() {
            if scan.allows_kill_all(self.owner) {
                (self.kill_all)();
            } else if may_freeze {
                running::freeze_and_kill(self.owner, &names);
            }
        }
        self.suspects.extend(scan.services());
        Round { units, scan }
    }

    /// Strikes until it has been quiet for a while, or the patience is spent.
    fn settle(&mut self) -> Result<(), Problem> {
        let start = Instant::now();
        let (mut last_seen, mut rounds) = (start, 0);
        while start.elapsed() < PATIENCE || rounds < FEWEST_ROUNDS {
            let was_quiet = last_seen.elapsed() >= QUIET;
            let round = self.strike(true);
            if !round.survivors().is_empty() {
                last_seen = Instant::now();
            } else if was_quiet {
                return round.outcome();
            }
            rounds += 1;
            std::thread::sleep(POLL);
        }
        // What is named must still be there for the admin to look at, so nothing more is killed.
        std::thread::sleep(QUIET);
        let watch = Instant::now();
        loop {
            let round = self.look();
            if !round.survivors().is_empty() || watch.elapsed() >= QUIET {
                return round.outcome();
            }
            std::thread::sleep(POLL);
        }
    }
}
