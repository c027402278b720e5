//! The base, as the Secrets from which this host's pods take it.

use std::path::Path;

use crate::engine::steps::{Phase, Steps};
use crate::model::{Change, Digest, Effect, Plan, Problem, Topic, listed};
use crate::pod::bundle::{Bundle, MAX_PARTS};
use crate::services::kubernetes::pods::{Observation, Workstations, base_name};

pub fn plan<'a>(base: &Path, host: &'a str, pods: Workstations<'a>, seen: &Observation, steps: &mut Steps<'a>) {
    let bundle = match Bundle::of(base) {
        Ok(bundle) => bundle,
        Err(problem) => return steps.fail(None, Topic::POD, problem),
    };
    if !bundle.outward_links.is_empty() {
        let links = listed(bundle.outward_links.iter().map(|link| link.display()));
        let cause = format!("these links lead out of the base, and so to nothing in a pod: {links}");
        steps.warn(None, Topic::POD, Problem::new(cause, "put what they lead to in the base itself"));
    }
    let digests: Vec<Option<&str>> =
        (0..MAX_PARTS).map(|index| seen.secrets.get(&base_name(host, index)).map(|part| &*part.digest)).collect();
    let present: Vec<usize> = digests.iter().enumerate().filter_map(|(index, digest)| digest.map(|_| index)).collect();
    // Each part's seal says how many there are, so a converged run compresses nothing.
    let seal = seal(&bundle, present.len());
    if !present.is_empty() && digests.iter().take(present.len()).all(|digest| *digest == Some(seal.as_str())) {
        return;
    }
    let mut plan = Plan::default();
    match bundle.parts() {
        Ok(parts) => {
            plan.step(Change::new(Effect::Update, None, Topic::POD, "send the config base to the pods"), parts);
        }
        Err(problem) => plan.fail(None, Topic::POD, problem),
    }
    steps.add_each(Phase::Services, plan, move |parts, _| {
        let seal = self::seal(&bundle, parts.len());
        // The label goes last: pods take nothing until it fits the parts.
        parts
            .iter()
            .enumerate()
            .rev()
            .try_for_each(|(index, part)| pods.write_base_part(host, index, &seal, part.clone()))?;
        present.iter().filter(|index| **index >= parts.len()).try_for_each(|index| pods.delete_base_part(host, *index))
    });
}

fn seal(bundle: &Bundle, parts: usize) -> Digest {
    Digest::of(format!("{} {parts}", bundle.digest.as_str()))
}
