//! What a pod's containers run. None of it is root.

mod errand;
mod lifetime;
mod runs;
mod seed;
mod servers;
mod supervisor;
mod volume;

use clap::Subcommand;

use self::lifetime::Lifetime;
use super::{Exit, Outcome, page, refusal};
use crate::model::{Mark, Remedy, Topic, Uid};
use crate::sys::privilege;

#[derive(Debug, Subcommand)]
pub enum Part {
    /// Copy the image's /etc, add the account, and make the home
    Seed {
        spec: String,
        mark: String,
    },
    /// Keep the base and the machine-wide layer up to date
    Layer,
    /// Be the first process of the user's container
    Run,
    /// Converge the home once
    Home,
    Page,
    /// Be the first process of a mover
    Wait,
    Errand {
        errand: String,
    },
}

pub fn run(part: &Part) -> Outcome {
    let done = match part {
        Part::Errand { errand } => errand::serve(errand),
        _ if privilege::own_uid() != Uid::POD => Err(anyhow::anyhow!("this runs only in a pod")),
        Part::Seed { spec, mark } => seed::run(spec, Mark(mark.clone())),
        Part::Layer => runs::keep_layer(),
        Part::Run => supervisor::run(),
        Part::Home => return runs::converge_home(),
        Part::Page => page::serve_in_pod(),
        Part::Wait => Lifetime::begin().map(|lifetime| while lifetime.goes_on() {}),
    };
    done.map(|()| Exit::Done).remedy("see docs/pods.md").map_err(refusal(Topic::POD))
}
