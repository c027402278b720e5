//! The routine run inside a pod, in its two halves: the machine-wide layer with the base, and the home.

use std::path::Path;
use std::time::Instant;

use anyhow::Context as _;

use super::lifetime::{Lifetime, RETRY, plainly};
use crate::commands::{Exit, Outcome, refusal};
use crate::engine::{self, Context, RunPlan};
use crate::model::{Digest, Finding, Problem, Topic};
use crate::pod::order::edition;
use crate::pod::{self, bundle, standing};
use crate::services::Clients;
use crate::sys::lock::Lock;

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

pub fn keep_layer() -> anyhow::Result<()> {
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

pub fn converge_home() -> Outcome {
    let findings = converge(engine::plan_pod_home, None);
    standing::save_errors(standing::HOME_ERRORS, &findings)
        .map(|()| Exit::after(&findings))
        .map_err(refusal(Topic::POD))
}
