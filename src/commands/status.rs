//! `status`: a plan, shown by user.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Context, Options, RunPlan};
use crate::model::{Finding, Problem, ServiceName, Topic, UserName};
use crate::report::Report;
use crate::report::status::{LastRun, Row, Status};
use crate::roster::User;
use crate::sys::files;
use crate::{host, web};

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let status = gather(&invocation.context()?);
    invocation.print(&status, |out| status.write(out));
    Ok(Exit::after(&status.findings))
}

fn gather(context: &Context) -> Status {
    let clients = context.clients();
    of_plan(context, &engine::plan(context, &clients, Options::default()))
}

/// Leaves the outcome of a run where the gateway shows it to admins. `planned` is how things stood before it.
pub fn publish(invocation: &Invocation, planned: Status, report: &Report) -> Result<(), Problem> {
    let afresh = (!report.changes.is_empty()).then(|| invocation.context().ok()).flatten();
    let mut status = afresh.map_or(planned, |context| gather(&context));
    let is_new = |finding: &&Finding| {
        finding.is_error() && !status.findings.iter().any(|known| known.problem == finding.problem)
    };
    let failures: Vec<Finding> = report.findings.iter().filter(is_new).cloned().collect();
    status.findings.extend(failures);
    status.last_run = LastRun::load();
    let json = format!("{}\n", serde_json::json!(status));
    files::write(Path::new(web::STATUS), json.as_bytes(), web::routes::readable_by(host::gateway::group()?))
}

/// Brings that view up to date with an offboarding, without asking any service.
pub fn publish_departures(invocation: &Invocation) {
    let update = || {
        let found = files::read(Path::new(web::STATUS), files::LIMIT).ok()??;
        let (mut status, context) = (serde_json::from_slice::<Value>(&found.content).ok()?, invocation.context().ok()?);
        let is_cut = |name: &str| {
            context.ledger.workstations().any(|(cut, record)| **cut == *name && record.offboarding.is_some())
        };
        status
            .get_mut("users")?
            .as_array_mut()?
            .retain(|row| !row.get("user").and_then(Value::as_str).is_some_and(is_cut));
        *status.get_mut("pending_offboardings")? = serde_json::json!(super::offboard::list::pending(&context));
        files::write(Path::new(web::STATUS), format!("{status}\n").as_bytes(), found.attributes()).err()
    };
    if let Some(problem) = update() {
        tracing::warn!("the admins' page is stale until the next run: {}", problem.cause);
    }
}

pub fn of_plan(context: &Context, plan: &RunPlan<'_>) -> Status {
    let users: BTreeMap<_, _> = context.served().collect();
    let states: BTreeMap<_, _> =
        plan.steps.states.iter().map(|state| ((&state.user, state.subject), state.word)).collect();
    let row = |(&name, user): (&&UserName, &&User)| {
        let state = |subject| states.get(&(name, subject)).copied();
        Row {
            user: name.clone(),
            tier: user.tier,
            runtime: context.runtime_of(name, user),
            account: state(Topic::ACCOUNT),
            server: state(Topic::SERVER),
            port: plan.ledger.port(&ServiceName::t3(), name),
            clone: state(Topic::CLONE),
            kubeconfig: state(Topic::KUBECONFIG),
            cluster: state(Topic::CLUSTER),
            group: state(Topic::GROUP),
            credentials: state(Topic::CREDENTIALS),
        }
    };
    let mut findings = plan.steps.findings.clone();
    let tools_differing = match super::setup::tool_drift(context) {
        Ok(tools) => Some(tools),
        Err(problems) => {
            findings.extend(Finding::errors(Topic::SETUP, problems));
            None
        }
    };
    Status {
        users: users.iter().map(row).collect(),
        drift: plan.changes(),
        pending_offboardings: super::offboard::list::pending(context),
        findings,
        tools_differing,
        off: context.roster.parts_off(),
        last_run: LastRun::load(),
    }
}
