//! The shell layer that every login gets, and the launcher.

use super::owned::{self, Wanted, Write};
use crate::ledger::Ledger;
use crate::model::{Change, Effect, Observed, Plan, Subject};
use crate::sys::dir::Attributes;
use crate::sys::files::{self, Found};

pub const LAUNCHER: &str = "/usr/local/bin/start-claude";

const FILES: [Wanted<'static>; 2] = [
    Wanted {
        subject: Subject::Shell,
        path: "/etc/profile.d/workstation.sh",
        content: include_str!("../../skel/workstation.sh"),
        attributes: Attributes::PUBLIC,
    },
    Wanted {
        subject: Subject::Shell,
        path: LAUNCHER,
        content: include_str!("../../skel/start-claude"),
        attributes: Attributes::PROGRAM,
    },
];

/// Debian's zsh does not read /etc/profile.d. The file is its package's, so it is added to and never made.
const ZPROFILE: &str = "/etc/zsh/zprofile";
const ZSH_HOOK: &str = include_str!("../../skel/zprofile-hook");

#[derive(Debug)]
pub struct Observation {
    files: [Observed<Found>; 2],
    zprofile: Observed<Found>,
}

pub fn observe() -> Observation {
    Observation { files: FILES.map(|file| files::observe(file.path)), zprofile: files::observe(ZPROFILE) }
}

pub fn plan(observation: &Observation, ledger: &mut Ledger) -> Plan<Write> {
    let mut plan = Plan::default();
    for (wanted, found) in FILES.iter().zip(&observation.files) {
        owned::plan(wanted, found, ledger, &mut plan);
    }
    let hook = ZSH_HOOK.trim_end();
    match observation.zprofile.known() {
        Ok(Some(found)) if !found.text().lines().any(|line| line.trim() == hook) => plan.step(
            Change::new(Effect::Update, None, Subject::Shell, format!("load the shell layer from {ZPROFILE}")),
            Write::appending(ZPROFILE, Some(found), hook),
        ),
        Ok(_) => {}
        Err(problem) => plan.fail(None, Subject::Shell, problem),
    }
    plan
}
