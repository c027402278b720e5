//! The walks over the list of subjects. Everything is decided in [`plan`], and [`apply`] only carries it out.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::context::Context;
use super::people;
use super::plan::{Options, RunPlan};
use super::run::{Jobs, Run};
use super::steps::{Batch, Phase, Steps};
use super::subject::{Boxed, Home, Occasion, Scope};
use super::subjects;
use crate::home::{self, worker::Job};
use crate::ledger::{Ledger, Person};
use crate::model::{Finding, Problem, Runtime, Step, Topic, UserName};
use crate::report::Report;
use crate::roster::{HomeStage, Member};
use crate::services::Clients;
use crate::sys::dir::Entry;
use crate::sys::lock::Lock;
use crate::sys::pool;

/// Every subject that the roster has on, as it was read.
pub struct Subjects<'a> {
    context: &'a Context,
    pub all: Vec<Boxed<'a>>,
}

pub fn plan<'a>(context: &'a Context, clients: &'a Clients<'a>, options: Options) -> RunPlan<'a> {
    Subjects::observe(Scope { context, clients }, Runtime::Host).plan(options)
}

/// Only the machine-wide layer, which is the same whoever is listed.
pub fn plan_machine<'a>(context: &'a Context, clients: &'a Clients<'a>) -> RunPlan<'a> {
    let mut plan = blank_plan(context, Options::default());
    for (_, subject) in each_for(Scope { context, clients }, Occasion::Setup, Runtime::Host) {
        subject.plan(&mut plan);
    }
    plan
}

/// Inside a pod: its one home.
pub fn plan_pod_home<'a>(context: &'a Context, clients: &'a Clients<'a>) -> RunPlan<'a> {
    let mut plan = blank_plan(context, Options::default());
    let all =
        each_for(Scope { context, clients }, Occasion::PodHome, Runtime::Host).map(|(_, subject)| subject).collect();
    super::pods::inside::plan(context, &mut plan);
    Subjects { context, all }.plan_homes(&mut plan);
    plan
}

/// Each is read only when its turn comes, so that no service delays what comes before it.
pub fn each_for(scope: Scope<'_>, occasion: Occasion, runtime: Runtime) -> impl Iterator<Item = (Topic, Boxed<'_>)> {
    let concerned = subjects::of(runtime).iter().filter(move |subject| subject.occasions.contains(&occasion));
    concerned.filter_map(move |subject| Some((subject.topic, (subject.observe)(scope, Some(occasion))?)))
}

fn blank_plan(context: &Context, options: Options) -> RunPlan<'_> {
    let mut plan = RunPlan { options, ledger: context.ledger.clone(), ..RunPlan::default() };
    plan.steps.findings.clone_from(&context.findings);
    if let Some(problem) = &context.distrust {
        plan.steps.warn(None, Topic::ROSTER, problem.clone().at("outside a rehearsal"));
    }
    if let Some(problem) = &context.refusal {
        plan.steps.fail(None, Topic::ROSTER, problem.clone().at("the last good roster stays in use"));
    }
    plan
}

impl<'a> Subjects<'a> {
    /// With [`Runtime::Pod`], only those that someone in a pod can hold.
    pub fn observe(scope: Scope<'a>, runtime: Runtime) -> Self {
        // The services mostly wait, so there are more threads than cores.
        let observed = pool::map(subjects::of(runtime), 6, |subject| (subject.observe)(scope, None));
        Self { context: scope.context, all: observed.into_iter().flatten().collect() }
    }

    /// A plan that only says who everyone is. The blocked are still among its grantees.
    pub fn identify(&self, options: Options) -> RunPlan<'a> {
        let mut plan = blank_plan(self.context, options);
        people::identify(self.context, &self.all, &mut plan);
        plan
    }

    pub fn plan(&self, options: Options) -> RunPlan<'a> {
        let mut plan = self.identify(options);
        plan.grantees.retain(|grantee| !plan.blocks.contains_key(grantee.name));
        plan.pods.retain(|name, _| !plan.blocks.contains_key(name));
        for (name, block) in &plan.blocks {
            plan.steps.fail(*name, block.topic, block.problem.clone());
            for topic in [Topic::ACCOUNT, Topic::CLUSTER, Topic::GROUP] {
                plan.steps.state(name, topic, "blocked");
            }
        }
        self.all.iter().for_each(|subject| subject.plan(&mut plan));
        self.plan_homes(&mut plan);
        self.all.iter().for_each(|subject| subject.conclude(&mut plan));
        if self.context.rehearsal {
            leave_services_out(&mut plan.steps);
        }
        plan
    }

    fn plan_homes(&self, plan: &mut RunPlan<'a>) {
        // Both are in the order of their names.
        let (mut people, withholds_grants) = (plan.ledger.people.iter_mut(), plan.withholds_grants);
        let mut person_of =
            |member: &Member<'_>| people.find(|(name, _)| *name == member.name()).map(|(_, person)| person);
        let homes: Vec<(&Member<'a>, Mutex<&mut Person>)> =
            plan.members.iter().filter_map(|member| Some((member, Mutex::new(person_of(member)?)))).collect();
        // Threads pay for themselves only from some dozens of homes each.
        let planned = pool::map(&homes, pool::cores().min(homes.len() / 32), |(member, person)| {
            let mut steps = Steps::default();
            let open = || self.context.check_mounted(&member.account.home).and_then(|()| home::open(&member.account));
            let dir = match (member.home == HomeStage::Existing).then(open) {
                Some(Ok(dir)) => Entry::Is(dir),
                None => Entry::Absent,
                Some(Err(problem)) => {
                    steps.fail(member.name(), Topic::ACCOUNT, problem);
                    return steps;
                }
            };
            let mut person = person.lock().unwrap_or_else(PoisonError::into_inner);
            let mut home = Home { member, dir: dir.as_ref(), person: &mut person, steps, withholds_grants };
            self.all.iter().for_each(|subject| subject.plan_home(&mut home));
            home.steps
        });
        for steps in planned {
            plan.steps.append(steps);
        }
    }
}

fn leave_services_out(steps: &mut Steps<'_>) {
    let batches: Vec<Batch<'_>> = steps.batches.extract_if(.., |batch| batch.phase == Phase::Services).collect();
    for change in batches.into_iter().flat_map(|batch| batch.changes) {
        let cause = format!("a rehearsal writes to no service, and does not {}", change.summary);
        steps.warn(change.user.as_ref(), change.subject, Problem::new(cause, "`apply` does"));
    }
}

/// Carries out a plan. A failed step spares every step that does not need it.
pub fn apply(_lock: &Lock, context: &Context, clients: &Clients<'_>, plan: RunPlan<'_>) -> Report {
    carry_out(context, clients, plan, BTreeSet::new())
}

/// Carries out only the steps of one user, and those of the machine.
pub fn apply_for(
    user: &UserName,
    _lock: &Lock,
    context: &Context,
    clients: &Clients<'_>,
    mut plan: RunPlan<'_>,
) -> Report {
    plan.steps.findings.retain(|finding| finding.user.as_ref().is_none_or(|whose| whose == user));
    let others = context.roster.users.keys().filter(|name| *name != user).cloned().collect();
    carry_out(context, clients, plan, others)
}

fn by_user(steps: Vec<Step<Job>>) -> Jobs {
    let mut jobs = Jobs::new();
    for step in steps {
        if let Some(user) = step.change.user.clone() {
            jobs.entry(user).or_default().push(step);
        }
    }
    jobs
}

/// Saves the ledger whenever it differs from what is on disk.
struct Saver<'a> {
    /// `None` if the file holds something else.
    loaded: Option<&'a Ledger>,
    saved: Option<Ledger>,
}

impl Saver<'_> {
    /// Tells whether it is on disk now.
    fn save(&mut self, run: &mut Run) -> bool {
        if self.saved.as_ref().or(self.loaded) == Some(&run.ledger) {
            return true;
        }
        self.saved = Some(run.ledger.clone());
        run.ledger.save().map_err(|problem| run.report.note(Finding::error(None, Topic::LEDGER, problem))).is_ok()
    }
}

fn carry_out(context: &Context, clients: &Clients<'_>, plan: RunPlan<'_>, blocked: BTreeSet<UserName>) -> Report {
    let is_converged = plan.changes().is_empty();
    let Steps { findings, mut batches, jobs, clones, jobs_in_clones, .. } = plan.steps;
    let mut run =
        Run { ledger: plan.ledger, report: Report::done(), accounts: [].into(), blocked, jobs: by_user(jobs) };
    for finding in findings {
        run.report.note(finding);
    }
    let mut saver = Saver { loaded: (!context.is_ledger_unsaved).then_some(&context.ledger), saved: None };
    if !saver.save(&mut run) || is_converged {
        return run.report;
    }

    clients.begin_writing();
    run.accounts = plan.members.into_iter().map(|member| (member.name().clone(), member.account)).collect();
    let mut go_through = |phase: Phase, run: &mut Run| {
        batches.extract_if(.., |batch| batch.phase == phase).for_each(|batch| (batch.carry_out)(run));
    };
    go_through(Phase::Machine, &mut run);
    go_through(Phase::Accounts, &mut run);
    let jobs = std::mem::take(&mut run.jobs);
    run.fill_homes(jobs);
    go_through(Phase::Homes, &mut run);
    let without_home = run.blocked.clone();
    for phase in [Phase::Servers, Phase::Services] {
        go_through(phase, &mut run);
        saver.save(&mut run);
    }

    // A clone needs a home, and neither a port nor a grant.
    run.blocked = without_home;
    if let Some(repo) = &context.roster.repo {
        run.clone_all(&clones, repo);
    }
    run.fill_homes(by_user(jobs_in_clones));
    saver.save(&mut run);
    run.report
}
