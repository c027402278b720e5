//! `apply` and `plan`.

use std::path::PathBuf;
use std::time::Instant;

use super::{Exit, Invocation, Outcome, offboard, refusal, require_root, setup, status};
use crate::engine::{self, Context, Options, RunPlan};
use crate::host::units::ServerState;
use crate::ledger::Stage;
use crate::model::{Finding, Problem, Topic, UserName};
use crate::report::metrics::{self, Metrics};
use crate::report::status::LastRun;
use crate::report::{Report, log};
use crate::source::base::{self, Progress};
use crate::sys::lock::Lock;
use crate::sys::memory::Memory;

pub fn apply(invocation: &Invocation, options: Options) -> Outcome {
    require_root()?;
    Ok(invocation.show(&converge(invocation, options)?))
}

pub fn converge(invocation: &Invocation, options: Options) -> Result<Report, Vec<Finding>> {
    let lock = Lock::acquire().map_err(refusal(Topic::LEDGER))?;
    let start = Instant::now();
    let context = invocation.fresh_context(&lock).inspect_err(|findings| {
        // A timer that is refused every time must show. Where no run has ever been, nothing is written.
        let path = LastRun::load()
            .map(|run| run.metrics_file)
            .or_else(|| invocation.follows_git.then(|| metrics::DEFAULT_PATH.into()));
        let _ = path.map(|path| record(&Report::planned(Vec::new(), findings.clone()), start, path, true, |_| {}));
    })?;
    // The base moves before it is read, so that this run links its new skills.
    let followed = if context.rehearsal {
        Progress::default()
    } else {
        base::follow(&context.roster, &invocation.roster, context.trust())
    };
    let clients = context.clients();
    let plan = engine::plan(&context, &clients, options);
    let figures = Figures::of(&plan);
    let standing = context.roster.gateway.as_ref().map(|_| status::of_plan(&context, &plan));
    let mut report = engine::apply(&lock, &context, &clients, plan);
    if let Some(change) = &followed.change {
        report.record(change, Ok(()));
    }
    if let Some(problem) = followed.problem {
        report.note(Finding::error(None, Topic::INHERIT, problem));
    }
    let path = metrics::path(&context.roster);
    if let Err(problem) =
        record(&report, start, path, context.refusal.is_some(), |metrics| figures.add_to(metrics, &context))
    {
        report.note(Finding::warning(None, Topic::LEDGER, problem));
    }
    if let Some(Err(problem)) = standing.map(|standing| status::publish(invocation, standing, &report)) {
        report.note(Finding::warning(None, Topic::GATEWAY, problem));
    }
    log::summary(report.changes.len(), report.errors(), &report.summary());
    Ok(report)
}

fn record(
    report: &Report,
    start: Instant,
    metrics_file: PathBuf,
    roster_refused: bool,
    more: impl FnOnce(&mut Metrics),
) -> Result<(), Problem> {
    let run = LastRun::after(report, start.elapsed(), metrics_file);
    let mut metrics = Metrics::of(&run, roster_refused);
    more(&mut metrics);
    metrics.write(&run.metrics_file).and(run.save())
}

/// What the metrics need of a blueprint, which the run uses up.
struct Figures {
    expiring: usize,
    servers: [(&'static str, usize); 3],
}

impl Figures {
    fn of(plan: &RunPlan<'_>) -> Self {
        let count =
            |state: ServerState| (state.as_str(), plan.servers.values().filter(|found| **found == state).count());
        Self {
            expiring: plan.expiring,
            servers: [ServerState::Running, ServerState::Waiting, ServerState::Parked].map(count),
        }
    }

    fn add_to(&self, metrics: &mut Metrics, context: &Context) {
        let pending = offboard::list::pending(context);
        let stages = [Stage::Cut, Stage::Revoke, Stage::Destroy]
            .map(|stage| (stage, pending.iter().filter(|row| row.next == stage).count()));
        metrics.gauges(
            "pending_offboardings",
            "Accounts that the roster no longer wants, by their next stage.",
            "next",
            stages,
        );
        metrics.gauge(
            "credentials_expiring",
            "Delivered credentials that expire within 14 days, or have expired.",
            self.expiring,
        );
        metrics.gauge("users", "The roster's users on this host.", context.users().len());
        if context.roster.pods.is_some() {
            metrics.gauge(
                "pod_users",
                "The roster's users who reach a pod through this host.",
                context.pod_users().len(),
            );
        }
        metrics.gauges("servers", "Users' servers, as the last run found them.", "state", self.servers);
        let tools = setup::tool_drift(context);
        metrics.gauge(
            "tools_list_refused",
            "Whether the list of tools could not be trusted or read.",
            u8::from(tools.is_err()),
        );
        if let Ok(tools) = tools {
            metrics.gauge("tools_differing", "Tools that are missing, or differ from their pins.", tools.len());
        }
        let Some(capacity) = &context.roster.capacity else { return };
        if let Some(most) = capacity.max_active_users {
            metrics.gauge("max_active_users", "The ceiling on users with a server.", most.0);
        }
        if let Some((budget, memory)) = capacity.memory_per_user_mb.zip(Memory::read().ok()) {
            metrics.gauge("memory_per_user_bytes", "Each user's memory budget.", u64::from(budget.0) << 20);
            metrics.gauge("memory_and_swap_bytes", "What the budgets are drawn from.", memory.total + memory.swap);
        }
    }
}

pub fn plan(invocation: &Invocation, options: Options, check: bool) -> Outcome {
    require_root()?;
    let context = invocation.context()?;
    let clients = context.clients();
    let plan = engine::plan(&context, &clients, options);
    let report = Report::planned(plan.changes(), plan.steps.findings);
    Ok(match invocation.show(&report) {
        Exit::Done if check && !report.changes.is_empty() => Exit::ChangesFound,
        exit => exit,
    })
}

/// The routine run, for one person.
pub fn for_one(invocation: &Invocation, name: &UserName, lock: &Lock, report: &mut Report) {
    match invocation.context() {
        Ok(context) => {
            let clients = context.clients();
            let plan = engine::plan(&context, &clients, Options::default());
            report.merge(engine::apply_for(name, lock, &context, &clients, plan));
        }
        Err(findings) => report.findings.extend(findings),
    }
}
