//! `status`: a plan, shown by user.

use std::collections::BTreeMap;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Context, Options};
use crate::model::{Finding, ServiceName, Topic, UserName};
use crate::report::status::{LastRun, Row, Status};
use crate::roster::User;

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let status = gather(&invocation.context()?);
    invocation.print(&status, |out| status.write(out));
    Ok(Exit::after(&status.findings))
}

fn gather(context: &Context) -> Status {
    let clients = context.clients();
    let plan = engine::plan(context, &clients, Options::default());
    let users = context.users();
    let states: BTreeMap<_, _> =
        plan.steps.states.iter().map(|state| ((&state.user, state.subject), state.word)).collect();
    let row = |(&name, user): (&&UserName, &&User)| {
        let state = |subject| states.get(&(name, subject)).copied();
        Row {
            user: name.clone(),
            tier: user.tier,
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
