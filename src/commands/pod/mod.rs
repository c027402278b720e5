//! What a pod's containers run. None of it is root.

mod errand;
mod seed;
mod servers;
mod supervisor;
mod volume;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context as _;
use clap::Subcommand;

use super::{Exit, Outcome, page, refusal};
use crate::engine::{self, Context, RunPlan};
use crate::model::{Digest, Finding, Problem, Remedy, Topic};
use crate::pod::order::edition;
use crate::pod::{self, bundle, standing};
use crate::services::Clients;
use crate::sys::lock::Lock;
use crate::sys::privilege;

const TICK: Duration = Duration::from_millis(250);
/// After an error, such as a git server that is down.
const RETRY: Duration = Duration::from_mins(1);

#[derive(Debug, Subcommand)]
pub enum Part {
    /// Copy the image's /etc, add the account, and make the home
    Seed {
        spec: String,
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
        json: String,
    },
}

pub fn run(part: &Part) -> Outcome {
    let done = match part {
        Part::Errand { json } => errand::serve(json),
        _ if privilege::own_uid() != crate::model::Uid::POD => Err(anyhow::anyhow!("this runs only in a pod")),
        Part::Seed { spec } => seed::run(spec),
        Part::Layer => keep_layer(),
        Part::Run => supervisor::run(),
        Part::Home => {
            let findings = converge(engine::plan_pod_home, None);
            return standing::save_errors(standing::HOME_ERRORS, &findings)
                .map(|()| Exit::after(&findings))
                .map_err(refusal(Topic::POD));
        }
        Part::Page => page::serve_in_pod(),
        Part::Wait => Lifetime::begin().map(|lifetime| while lifetime.goes_on() {}),
    };
    done.map(|()| Exit::Done).remedy("see docs/pods.md").map_err(refusal(Topic::POD))
}

fn plainly(Problem { cause, remedy }: Problem) -> anyhow::Error {
    anyhow::anyhow!("{cause}; {remedy}")
}

/// A container's first process ignores the kubelet's SIGTERM unless it asks for it.
struct Lifetime(Arc<AtomicBool>);

impl Lifetime {
    fn begin() -> anyhow::Result<Self> {
        let is_over = Arc::default();
        signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::clone(&is_over))?;
        Ok(Self(is_over))
    }

    /// After a short pause.
    fn goes_on(&self) -> bool {
        std::thread::sleep(TICK);
        !self.0.load(Ordering::Relaxed)
    }
}

/// `installed` is the base's digest, for the container that installs it.
fn converge(
    plan: for<'a> fn(&'a Context, &'a Clients<'a>) -> RunPlan<'a>,
    installed: Option<&mut Option<Digest>>,
) -> Vec<Finding> {
    let run = || {
        let (lock, context) = (Lock::acquire().map_err(refusal(Topic::POD))?, Context::in_pod()?);
        let mut findings = Vec::new();
        if let Some((base, installed)) = context.roster.base().zip(installed) {
            match bundle::install(Path::new(pod::BUNDLE_DIR), base, installed.as_ref())
                .context("the config base has not arrived")
            {
                Ok(digest) => *installed = Some(digest),
                // The rest of a new one is on its way.
                Err(_) if installed.is_some() => {}
                Err(error) => {
                    let problem = Problem::new(
                        format!("{error:#}"),
                        "if this lasts, ask an admin to run `provision-users status`",
                    );
                    findings.push(Finding::error(None, Topic::INHERIT, problem));
                }
            }
        }
        let clients = context.clients();
        findings.extend(engine::apply(&lock, &context, &clients, plan(&context, &clients)).findings);
        Ok(findings)
    };
    run().unwrap_or_else(|findings| findings)
}

fn keep_layer() -> anyhow::Result<()> {
    let (lifetime, mut seen, mut installed, mut retry) = (Lifetime::begin()?, None, None, None);
    loop {
        let editions = Some([pod::ORDER_DIR, pod::BUNDLE_DIR].map(edition));
        if editions != seen || retry.is_some_and(|time| Instant::now() >= time) {
            let findings = converge(engine::plan_machine, Some(&mut installed));
            standing::save_errors(standing::LAYER_ERRORS, &findings).map_err(plainly)?;
            (seen, retry) = (editions, findings.iter().any(Finding::is_error).then(|| Instant::now() + RETRY));
        }
        if !lifetime.goes_on() {
            return Ok(());
        }
    }
}
