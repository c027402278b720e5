//! The launchers' helper. It takes the environment on standard input, since this program drops its own.

use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::Context;

use super::{Exit, Outcome, refusal};
use crate::home::env::{self, Note};
use crate::home::inherit::launch::Environment;
use crate::home::tools;
use crate::model::{Problem, Remedy, Topic};

pub fn run(program: &str) -> Outcome {
    prepare(program).map(|()| Exit::Done).map_err(refusal(Topic::INHERIT))
}

fn prepare(program: &str) -> Result<(), Problem> {
    let remedy = "use a launcher, such as `start-claude`, in a login shell";
    let tool =
        tools::ALL.iter().find(|tool| tool.program == program).context("this is no known tool").remedy(remedy)?;
    let mut listing = Vec::new();
    io::stdin().read_to_end(&mut listing).context("cannot read the environment").remedy(remedy)?;
    let mut environment = Environment::parse(&listing);
    let home = &PathBuf::from(environment.get("HOME").context("HOME is not set").remedy(remedy)?);
    let owner = crate::sys::dir::Dir::open(home).and_then(|home| home.owner());
    let owner = owner.with_context(|| format!("cannot open {}", home.display())).remedy(remedy)?;
    if owner.0 != nix::unistd::geteuid().as_raw() {
        return Err(Problem::new(format!("{} is someone else's home", home.display()), remedy));
    }
    let note = Note::read(&std::fs::read(home.join(env::PATH)).unwrap_or_default());
    environment.delivered_files = note.files.keys().map(|path| home.join(path)).collect();
    (tool.inheritance.prepare)(home, &environment)
}
