//! Root's side: the skeleton that `useradd` copies, and the link through which the path unit watches the base.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::{Base, CLAUDE, Claim, Edit, Layout, SKEL, relink, set_links};
use crate::ledger::{self, Ledger};
use crate::model::{Change, Effect, Plan, Problem, Remedy, Topic};
use crate::sys::dir::{Dir, Entry};
use crate::sys::files;

#[derive(Debug)]
pub struct Observation {
    skel: io::Result<Entry<Layout>>,
    watched: Option<PathBuf>,
}

#[derive(Debug)]
pub enum Action {
    Skel(Edit),
    Watch(PathBuf),
}

pub fn observe() -> Observation {
    let skel = match Dir::open(Path::new(SKEL)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Entry::Absent),
        opened => opened.and_then(|skel| super::observe(Entry::Is(&skel), &HashSet::new())),
    };
    Observation { skel, watched: ledger::state_path("base").read_link().ok() }
}

pub fn plan(base: &Base, observation: &Observation, ledger: &mut Ledger) -> Plan<Action> {
    ledger.bases.insert(base.path.clone());
    let mut skel = Plan::default();
    let remedy = "make it a folder";
    match &observation.skel {
        Ok(Entry::Absent) => relink(None, base, &Layout::default(), Claim::Held, &mut skel),
        Ok(Entry::Is(layout)) => relink(None, base, layout, Claim::Held, &mut skel),
        Ok(Entry::Other(kind)) => {
            skel.fail(None, Topic::INHERIT, Problem::new(format!("{SKEL}/{CLAUDE} is {}", kind.noun()), remedy));
        }
        Err(error) => skel.fail(None, Topic::INHERIT, Problem::new(format!("cannot read {SKEL}: {error}"), remedy)),
    }
    let mut plan = Plan::default();
    plan.include(skel, Action::Skel);
    if observation.watched.as_ref() != Some(&base.path) {
        let change =
            Change::new(Effect::Add, None, Topic::INHERIT, format!("use {} as the config base", base.path.display()));
        plan.step(change, Action::Watch(base.path.clone()));
    }
    plan
}

pub fn apply(action: &Action) -> Result<(), Problem> {
    match action {
        Action::Watch(base) => files::link(&ledger::state_path("base"), base),
        Action::Skel(edit) => {
            let claude = Path::new(SKEL).join(CLAUDE);
            let linked =
                files::make_folders(&claude, 0o755).and_then(|()| Ok(set_links(&Dir::open(&claude)?, &edit.links)?));
            linked.with_context(|| format!("cannot link {} to the base", claude.display())).remedy(files::WRITE_REMEDY)
        }
    }
}
