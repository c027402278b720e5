//! Our own services, timers and path unit, and the copy of this program that they run.

use std::path::Path;

use super::parts::add;
use crate::commands::Invocation;
use crate::gated::Procedure;
use crate::host::owned::{self, Wanted};
use crate::ledger::Ledger;
use crate::model::{Plan, Problem, Remedy, Step, Topic};
use crate::sys::dir::Attributes;
use crate::sys::systemd::{self, Activity, UNIT_DIR};
use crate::sys::{files, process};
use crate::{roster, source};

const PACKAGED: &str = "/lib/systemd/system";
const OWN_COPY: &str = "/usr/local/bin/provision-users";
/// It needs no link: the main timer wants it.
const WATCH_TIMER: &str = "provision-users-watch.timer";
const UNITS: [(&str, &str, Option<&str>); 5] = [
    ("provision-users.service", include_str!("../../../systemd/provision-users.service"), None),
    ("provision-users.timer", include_str!("../../../systemd/provision-users.timer"), Some("timers.target")),
    ("provision-users.path", include_str!("../../../systemd/provision-users.path"), Some("paths.target")),
    ("provision-users-watch.service", include_str!("../../../systemd/provision-users-watch.service"), None),
    (WATCH_TIMER, include_str!("../../../systemd/provision-users-watch.timer"), None),
];

pub fn is_enabled() -> bool {
    Path::new(UNIT_DIR).join("timers.target.wants/provision-users.timer").exists()
}

/// The service has no arguments, so the default path is made to lead to the roster that was named.
pub fn plan_roster(invocation: &Invocation, procedure: &mut Procedure<'_>) {
    let (named, default) = (invocation.roster.clone(), Path::new(roster::DEFAULT_PATH));
    let follows_git = Path::new(source::CONFIG).exists();
    let is_the_timers =
        invocation.follows_git || named.canonicalize().ok() == default.canonicalize().ok() && !follows_git;
    if !is_the_timers && default.symlink_metadata().is_err() && !follows_git {
        procedure.add(add(format!("link {} to {}, for the timer", default.display(), named.display())), move |_| {
            files::link(default, &named)
        });
    } else if !is_the_timers {
        let cause = format!("the timer uses the roster of /etc/provision-users, not {}", named.display());
        procedure.warn(None, Topic::SETUP, Problem::new(cause, "move that one away, and run setup again"));
    }
    if std::env::var_os("WORKSTATION_CONFIG_BASE").is_some() {
        procedure.warn(
            None,
            Topic::SETUP,
            Problem::new("the timer does not get $WORKSTATION_CONFIG_BASE", "set `inherit.base`"),
        );
    }
}

pub fn plan(ledger: &mut Ledger, procedure: &mut Procedure<'_>) {
    let is_packaged = Path::new(PACKAGED).join("provision-users.service").exists();
    // `cargo install` leaves the program in a home, where the service could not trust it or find it.
    let own =
        (!is_packaged).then(|| files::read(Path::new(process::SELF), 1 << 30).remedy(files::READ_REMEDY)).transpose();
    match own.map(Option::flatten) {
        Ok(Some(own)) if std::fs::read(OWN_COPY).ok().as_ref() != Some(&own.content) => {
            procedure.add(add(format!("copy this program to {OWN_COPY}")), move |_| {
                files::write(Path::new(OWN_COPY), &own.content, Attributes::PROGRAM)
            });
        }
        Ok(_) => {}
        Err(problem) => procedure.fail(None, Topic::SETUP, problem),
    }

    let (steps_before, mut writes) = (procedure.steps.len(), Plan::default());
    for (name, content, _) in UNITS.into_iter().filter(|_| !is_packaged) {
        let path = format!("{UNIT_DIR}/{name}");
        owned::plan(
            &Wanted { subject: Topic::SETUP, path: &path, content, attributes: Attributes::PUBLIC },
            &files::observe(&path),
            ledger,
            &mut writes,
        );
    }
    for Step { change, action } in procedure.absorb(writes) {
        procedure.add(change, move |ledger| owned::apply(&action, ledger));
    }
    let triggers = UNITS.into_iter().filter_map(|(name, _, target)| Some((name, target?)));
    for (name, target) in triggers.clone() {
        let (link, unit) = (
            Path::new(UNIT_DIR).join(format!("{target}.wants/{name}")),
            Path::new(if is_packaged { PACKAGED } else { UNIT_DIR }).join(name),
        );
        if !link.exists() {
            procedure.add(add(format!("enable {name}")), move |_| files::link(&link, &unit));
        }
    }
    if !systemd::is_running() {
        return procedure.warn(
            None,
            Topic::SETUP,
            Problem::new(
                "systemd is not running, so the timer is enabled and not started",
                "it starts at the next boot",
            ),
        );
    }
    let names: Vec<String> = triggers.map(|(name, _)| name).chain([WATCH_TIMER]).map(str::to_owned).collect();
    let are_running = systemd::activities(&names).is_ok_and(|found| {
        names.iter().all(|name| matches!(found.get(name), Some(Activity::Running | Activity::Starting)))
    });
    if !are_running || procedure.steps.len() > steps_before {
        procedure.add(add("start the timers and the path unit".into()), move |_| {
            systemd::reload()?;
            systemd::systemctl(&["start", "--no-block"], names.iter().map(String::as_str)).map(drop)
        });
    }
}
