//! Each pod user's volume, Secret and StatefulSet, the base that they share, and the gateway's way to them.

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::{Obstacle, RunPlan};
use crate::engine::pods::orders::Orders;
use crate::engine::pods::steps::Planner;
use crate::engine::pods::{self, base, owners};
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject, verdict};
use crate::host::gateway;
use crate::model::{Change, Effect, Plan, Problem, Runtime, ServiceName, Step, Tier, Topic, UserName, listed};
use crate::report::checks::Checks;
use crate::roster::{Grant, Kubernetes};
use crate::services::kubernetes::access;
use crate::services::kubernetes::bindings::Principal;
use crate::services::kubernetes::pods::condition::Condition;
use crate::services::kubernetes::pods::door::Door;
use crate::services::kubernetes::pods::{Found, Observation, Workstations, object_name, pod_name};
use crate::sys::lock::AccessLock;
use crate::sys::systemd::Activity;
use crate::web::routes;

const TOPIC: Topic = Topic::POD;

pub const SUBJECT: Registration =
    Registration { observe, topic: TOPIC, occasions: &[Occasion::Cut, Occasion::Revoke, Occasion::Archive] };

struct Pods<'a> {
    scope: Scope<'a>,
    /// `None` for a leaver, of whom only their own objects are read.
    seen: Option<Result<(Workstations<'a>, Observation), Problem>>,
}

fn observe(scope: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    let Context { roster, ledger, .. } = scope.context;
    if roster.pods.is_none() && ledger.people.values().all(|person| person.pod.is_none() && person.moving().is_none()) {
        return None;
    }
    let read = || pods::workstations(scope).and_then(|pods| Ok((pods, pods.observe()?)));
    Some(Box::new(Pods { scope, seen: occasion.is_none().then(read) }))
}

impl<'a> Subject<'a> for Pods<'a> {
    fn identify(&self, plan: &mut RunPlan<'a>) {
        match &self.seen {
            Some(Ok((_, seen))) => owners::identify(self.scope.context, seen, plan),
            Some(Err(problem)) => plan.steps.fail_once(TOPIC, problem),
            None => {}
        }
    }

    fn plan(&self, plan: &mut RunPlan<'a>) {
        let context = self.scope.context;
        report_moves(context, plan);
        let Some(Ok((pods, seen))) = &self.seen else { return };
        let manages_any = plan.pods.values().any(|pod| pod.is_managed);
        if let Some(path) = context.roster.base().filter(|_| manages_any) {
            base::plan(path, &context.host.name, *pods, seen, &mut plan.steps);
        }
        if !plan.pods.is_empty() {
            plan_door(context, *pods, plan);
            if context
                .roster
                .kubernetes
                .as_ref()
                .and_then(Kubernetes::oidc_login)
                .is_some_and(|oidc| oidc.grant == Grant::Browser)
            {
                let cause = "kubectl cannot sign in from a pod, which has no browser to be called back in";
                plan.steps.warn(
                    None,
                    TOPIC,
                    Problem::new(cause, "set `kubernetes.oidc.grant` to `device-code` or `keyboard`"),
                );
            }
        }
        let orders =
            manages_any.then(|| Orders::read(context).map_err(|problem| plan.steps.fail_once(TOPIC, &problem)).ok());
        let mut planner =
            Planner { context, pods: *pods, orders: orders.flatten(), ledger: &mut plan.ledger, plan: Plan::default() };
        for grantee in &plan.grantees {
            if let (Some(member), Ok(found)) = (plan.pods.get(grantee.name), seen.of(grantee.name)) {
                planner.converge(grantee, member, &found);
            }
        }
        for (&name, _) in plan.blocks.iter().filter(|(_, block)| block.obstacle < Obstacle::AnotherPerson) {
            if let (Some(user), Ok(found)) = (context.roster.users.get(name), seen.of(name))
                && user.parked
                && found.volume.as_ref().is_some_and(|volume| volume.host == context.host.name)
            {
                planner.stop(name, &found, "parked");
            }
        }
        plan.steps.add_batch(Phase::Services, planner.plan, |run, steps| {
            for Step { change, action } in steps {
                let _lock = AccessLock::acquire();
                run.require(change, action);
            }
        });
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        if holder.runtime() == Runtime::Host {
            return Ok(());
        }
        if holder.is_elsewhere {
            excess.remains.push("their pod, which the roster still wants them to reach through another host".into());
            return Ok(());
        }
        let (name, host, pods) = (holder.name(), &*self.scope.context.host.name, pods::workstations(self.scope)?);
        let found = pods.find(name)?;
        if found.volume.as_ref().is_some_and(|volume| !volume.is_of(name, &holder.person)) {
            excess.remains.push(format!("{}, which is now another person's", object_name(name)));
            return Ok(());
        }
        match goal {
            Goal::Cut { .. } | Goal::Destroyed if found.is_halted_by(host) => {}
            Goal::Cut { .. } | Goal::Destroyed => {
                if let Some(volume) = found.volume.as_ref().filter(|volume| volume.is_ending && found.pod.is_some()) {
                    let Problem { cause, remedy } = volume.ending();
                    if !matches!(goal, Goal::Cut { is_urgent: true }) {
                        let remedy = format!("{remedy}; then delete the pod {}, and run again", pod_name(name));
                        return Err(Problem::new(cause, remedy));
                    }
                    excess.procedure.warn(name, TOPIC, Problem::new(cause, remedy));
                }
                let change = Change::remove(name, TOPIC, "stop their pod, for every host");
                excess.procedure.add_removal(change, move |_, permit| pods.halt(name, &found, host, permit));
            }
            Goal::Revoked { .. } if found.secret.is_some() => {
                let change = Change::remove(name, TOPIC, format!("delete Secret {}", object_name(name)));
                excess.procedure.add_removal(change, move |_, permit| pods.delete_order(name, permit));
            }
            Goal::Revoked { .. } => {}
            Goal::Tier(_) => match found.volume {
                Some(volume) if volume.host == host => {}
                Some(volume) => {
                    let change =
                        Change::update(name, TOPIC, format!("take the care of their pod over from {}", volume.host));
                    excess.procedure.add_removal(change, move |_, permit| pods.take_over(&volume, host, permit));
                }
                None => {
                    excess.procedure.add(Change::remove(name, TOPIC, "forget their volume, which is gone"), |ledger| {
                        ledger.person_mut(name).close_pod();
                        Ok(())
                    });
                }
            },
        }
        Ok(())
    }

    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        let (context, Some(Ok((pods, seen)))) = (self.scope.context, &self.seen) else { return };
        let namespace = &pods.section.namespace;
        let is_open = Problem::new(
            format!("the namespace {namespace} admits pods that are not `restricted`"),
            "apply manifests/rbac/pods.yaml",
        );
        checks.record(
            None,
            TOPIC,
            "pods-restricted",
            pods.is_restricted().map_or_else(Some, |is| (!is).then_some(is_open)),
        );
        let login = context.roster.kubernetes.as_ref().map(|section| section.login);
        for grantee in plan.grantees.iter().filter(|grantee| grantee.user.is_on(&context.host)) {
            let (name, user) = (grantee.name, grantee.user);
            let principal = login.and_then(|login| Principal::of(login, &user.k8s_user, grantee.email.as_ref()));
            if let Some(principal) = principal.filter(|_| user.tier != Tier::Admin) {
                let ways = access::ways_into_pods(pods.cluster, &principal, namespace);
                let remedy = format!(
                    "remove the binding that `kubectl -n {namespace} auth can-i --list --as {principal}` shows"
                );
                checks.record(name, TOPIC, "pods-closed", verdict(ways, "the cluster", remedy));
            }
            if let Some(found) = seen.of(name).ok().filter(|_| plan.pods.contains_key(name) && !user.parked) {
                check_pod(*pods, name, &found, context.rehearsal, checks);
            }
        }
    }
}

fn report_moves(context: &Context, plan: &mut RunPlan<'_>) {
    let cutover = |name: &UserName| format!("`provision-users cutover {name} --confirm {name}`");
    for (name, person) in &context.ledger.people {
        if let Some(relocation) = person.moving() {
            let cause = format!("their move to {} was cut short, and may have locked them out", relocation.to.place());
            plan.steps.fail(
                name,
                TOPIC,
                Problem::new(cause, format!("{} finishes it, and `--rollback` gives it up", cutover(name))),
            );
        }
    }
    for (name, user) in context.served().filter(|(name, _)| !context.is_moving(name)) {
        let now = context.runtime_of(name, user);
        if now != user.runtime && plan.ledger.workstation(name).is_some() {
            let cause =
                format!("the roster says `runtime: {}`, and their home is still that of {}", user.runtime, now.place());
            let remedy = format!("{} moves them", cutover(name));
            plan.steps.warn(name, TOPIC, Problem::new(cause, remedy));
        }
    }
}

fn plan_door<'a>(context: &Context, pods: Workstations<'a>, plan: &mut RunPlan<'a>) {
    if context.roster.gateway.is_none() {
        let problem = Problem::new("the roster has no `gateway`, so nobody reaches their pod", "add `gateway: {}`");
        return plan.steps.warn(None, TOPIC, problem);
    }
    let mut steps = Plan::default();
    match pods.doorkeeper() {
        Ok(keeper) if Door::load().ok().flatten().is_some_and(|door| pods.is_fresh(&door, &keeper, context.now)) => {}
        Ok(keeper) => {
            steps.step(Change::new(Effect::Update, None, TOPIC, "give the gateway a new token for the pods"), keeper);
        }
        Err(problem) => steps.fail(None, TOPIC, problem),
    }
    plan.steps.add_each(Phase::Services, steps, move |keeper, _| {
        pods.make_door(keeper)?.save(routes::readable_by(gateway::group()?))
    });
}

fn check_pod(pods: Workstations<'_>, name: &UserName, found: &Found, is_rehearsal: bool, checks: &mut Checks) {
    let (condition, kubectl) = (Condition::of(found.pod.as_ref()), format!("kubectl -n {}", pods.section.namespace));
    let is_running = condition == Condition::Running;
    let problem = Problem::new(
        format!("their pod {}", condition.describe()),
        format!("see `{kubectl} describe pod {}`", pod_name(name)),
    );
    checks.record(name, TOPIC, "pod-running", (!is_running).then_some(problem));
    if !is_running || is_rehearsal {
        return;
    }
    let report = match pods.visit(name).report() {
        Ok(report) => report,
        Err(problem) => return checks.record(name, TOPIC, "pod-converged", Some(problem)),
    };
    let first = report.errors.into_iter().next();
    checks.record(name, TOPIC, "pod-converged", first.map(|problem| problem.at("in their pod")));
    let is_down = |(service, state): &(&ServiceName, &Option<Activity>)| match state {
        Some(activity) => *activity != Activity::Running,
        None => service.is_t3(),
    };
    let down = listed(report.servers.iter().filter(is_down).map(|(service, _)| service));
    let remedy = format!(
        "check that the image has it, and see `{kubectl} exec {} -- tail /run/workstation/NAME.log`",
        pod_name(name)
    );
    let problem = Problem::new(format!("not running in their pod: {down}"), remedy);
    checks.record(name, Topic::SERVER, "servers-run", (!down.is_empty()).then_some(problem));
}
