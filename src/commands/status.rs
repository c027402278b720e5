//! `status`: a plan, shown by user.

use std::collections::BTreeMap;

use super::{Exit, Invocation, Outcome, require_root};
use crate::engine::{self, Ground, Options};
use crate::model::{ServiceName, Subject, UserName};
use crate::report::status::{LastRun, Row, Status};
use crate::roster::User;

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let status = gather(&invocation.ground()?);
    invocation.print(&status, |out| status.write(out));
    Ok(Exit::after(&status.findings))
}

fn gather(ground: &Ground) -> Status {
    let blueprint = engine::plan(ground, &ground.clients(), Options::default());
    let users = ground.users();
    let states: BTreeMap<_, _> =
        blueprint.said.states.iter().map(|state| ((&state.user, state.subject), state.word)).collect();
    let row = |(&name, user): (&&UserName, &&User)| {
        let state = |subject| states.get(&(name, subject)).copied();
        Row {
            user: name.clone(),
            tier: user.tier,
            account: state(Subject::Account),
            server: state(Subject::Server),
            port: blueprint.ledger.port(&ServiceName::t3(), name),
            clone: state(Subject::Clone),
            kubeconfig: state(Subject::Kubeconfig),
            cluster: state(Subject::Cluster),
            group: state(Subject::Group),
            credentials: state(Subject::Credentials),
        }
    };
    Status {
        users: users.iter().map(row).collect(),
        drift: blueprint.changes(),
        pending_offboardings: super::offboard::list::pending(ground),
        findings: blueprint.said.findings.clone(),
        off: ground.roster.parts_off(),
        last_run: LastRun::load(),
    }
}
