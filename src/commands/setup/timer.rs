//! Our own service, timer and path unit, and the copy of this program that they run.

use std::path::Path;

use super::add;
use crate::commands::procedure::Procedure;
use crate::host::owned::{self, Wanted};
use crate::ledger::Ledger;
use crate::model::{Plan, Problem, Remedy, Step, Subject};
use crate::sys::dir::Attributes;
use crate::sys::systemd::{self, Activity, UNIT_DIR};
use crate::sys::{files, process};

const PACKAGED: &str = "/lib/systemd/system";
const OWN_COPY: &str = "/usr/local/bin/provision-users";
const UNITS: [(&str, &str, Option<&str>); 3] = [
    ("provision-users.service", include_str!("../../../systemd/provision-users.service"), None),
    ("provision-users.timer", include_str!("../../../systemd/provision-users.timer"), Some("timers.target")),
    ("provision-users.path", include_str!("../../../systemd/provision-users.path"), Some("paths.target")),
];

pub fn plan(ledger: &mut Ledger, procedure: &mut Procedure<'_>) {
    let is_packaged = Path::new(PACKAGED).join("provision-users.service").exists();
    // `cargo install` leaves the program in a home, where the service could not trust it or find it.
    let own =
        (!is_packaged).then(|| files::read(Path::new(process::SELF), 1 << 30).remedy(files::READ_REMEDY)).transpose();
    match own.map(Option::flatten) {
        Ok(Some(own)) if std::fs::read(OWN_COPY).ok().as_ref() != Some(&own.content) => {
            procedure.will(add(format!("copy this program to {OWN_COPY}")), move |_| {
                files::write(Path::new(OWN_COPY), &own.content, Attributes::PROGRAM)
            });
        }
        Ok(_) => {}
        Err(problem) => procedure.fail(None, Subject::Setup, problem),
    }

    let (steps_before, mut writes) = (procedure.steps.len(), Plan::default());
    for (name, content, _) in UNITS.into_iter().filter(|_| !is_packaged) {
        let path = format!("{UNIT_DIR}/{name}");
        owned::plan(
            &Wanted { subject: Subject::Setup, path: &path, content, attributes: Attributes::PUBLIC },
            &files::observe(&path),
            ledger,
            &mut writes,
        );
    }
    for Step { change, action } in procedure.absorb(writes) {
        procedure.will(change, move |ledger| owned::apply(&action, ledger));
    }
    let triggers = UNITS.into_iter().filter_map(|(name, _, target)| Some((name, target?)));
    for (name, target) in triggers.clone() {
        let (link, unit) = (
            Path::new(UNIT_DIR).join(format!("{target}.wants/{name}")),
            Path::new(if is_packaged { PACKAGED } else { UNIT_DIR }).join(name),
        );
        if !link.exists() {
            procedure.will(add(format!("enable {name}")), move |_| files::link(&link, &unit));
        }
    }
    if !systemd::is_running() {
        return procedure.warn(
            None,
            Subject::Setup,
            Problem::new(
                "systemd is not running, so the timer is enabled and not started",
                "it starts at the next boot",
            ),
        );
    }
    let names: Vec<String> = triggers.map(|(name, _)| name.to_owned()).collect();
    let are_running = systemd::activities(&names).is_ok_and(|found| {
        names.iter().all(|name| matches!(found.get(name), Some(Activity::Running | Activity::Starting)))
    });
    if !are_running || procedure.steps.len() > steps_before {
        procedure.will(add("start the timer and the path unit".into()), move |_| {
            systemd::reload()?;
            systemd::systemctl(&["start", "--no-block"], names.iter().map(String::as_str)).map(drop)
        });
    }
}
