//! The config base: each tool's machine-wide layer, and the links in each home and in the skeleton.

use std::path::{Path, PathBuf};

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::inherit::content::Content;
use crate::home::inherit::home_link::HomeLink;
use crate::home::inherit::layer::{self, Layer, Source};
use crate::home::inherit::{self, Base, machine};
use crate::home::probe::Probe;
use crate::home::worker::{self, Job};
use crate::home::{self, swap, tools};
use crate::model::{Change, Plan, Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::roster::{Member, User};
use crate::sys::dir::Entry;
use crate::sys::{pool, process};

pub const SUBJECT: Registration =
    Registration { observe, topic: Topic::INHERIT, occasions: &[Occasion::Setup, Occasion::PodHome] };

struct Inherit<'a> {
    context: &'a Context,
    /// Without a base, the tools still get their launchers and the roster's MCP servers.
    base: Option<Result<Base, Problem>>,
    content: Result<Content, Problem>,
    layers: Vec<Layer>,
    home_links: Vec<HomeLink>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let path = context.roster.base();
    let base = path.map(|path| Base::read(path, &context.ledger));
    let content = match &base {
        Some(Ok(base)) => Content::read(&base.path),
        Some(Err(problem)) => Err(problem.clone()),
        None => Ok(Content::default()),
    };
    let (mut layers, mut home_links) = (Vec::new(), Vec::new());
    if let Ok(content) = &content {
        let source = Source { base: path, content, credentials: context.roster.credentials.as_ref() };
        for tool in tools::ALL {
            let inheritance = &tool.inheritance;
            if !inheritance.needs_program || process::is_installed(tool.program) {
                layers.push((inheritance.layer)(source));
                home_links.extend(path.and(inheritance.home_link).map(|link| link()));
            }
        }
    }
    Some(Box::new(Inherit { context, base, content, layers, home_links }))
}

impl Inherit<'_> {
    fn plan_layers(&self, plan: &mut RunPlan<'_>) {
        let content = match &self.content {
            Ok(content) => content,
            Err(problem) => return plan.steps.fail(None, Topic::INHERIT, problem.clone()),
        };
        for problem in &content.left_out {
            plan.steps.warn(None, Topic::INHERIT, problem.clone());
        }
        if self.layers.len() > 1 && !content.incomplete_skills.is_empty() {
            let cause = format!("only Claude Code loads these skills: {}", listed(&content.incomplete_skills));
            let remedy = "give each SKILL.md a header with `name` and `description`";
            plan.steps.warn(None, Topic::INHERIT, Problem::new(cause, remedy));
        }
        let mut edits = Plan::default();
        for layer in &self.layers {
            layer::plan(layer, &plan.ledger.bases, &mut edits);
        }
        plan.steps.add_each(Phase::Machine, edits, |edit, _| layer::apply(edit));
    }

    /// The first link to the base through which this user reads nothing.
    fn broken_link(&self, member: &Member<'_>) -> Result<Option<PathBuf>, Problem> {
        let account = &member.account;
        let own = inherit::kept_links(&home::open(account)?).map_err(|error| home::unreadable(account, &error))?;
        let own = own.into_iter().chain(self.home_links.iter().map(HomeLink::path)).map(|path| account.home.join(path));
        let links = own.chain(self.layers.iter().flat_map(Layer::links).cloned()).collect();
        Ok(worker::probe(account, &[Probe::BrokenLink(links)])?.pop().flatten())
    }
}

impl<'a> Subject<'a> for Inherit<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        if let Some(Ok(base)) = &self.base {
            let skeleton = machine::plan(base, &machine::observe(), &mut plan.ledger);
            plan.steps.add_each(Phase::Machine, skeleton, |action, _| machine::apply(action));
            if let Some(problem) = base.barrier(&plan.members, &self.context.database) {
                plan.steps.fail(None, Topic::INHERIT, problem);
            }
        }
        self.plan_layers(plan);
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        if let Some(Ok(base)) = &self.base
            && let Some(found) = home.seen(Topic::INHERIT, inherit::observe(home.dir, &base.settled_skills))
        {
            home.steps.add_jobs(inherit::plan(home.member, base, found), Job::Links);
        }
        // A folder that exists may be the user's own, and then only their launcher adds the link.
        for link in &self.home_links {
            let found = home.dir.and_then(|dir| Ok(dir.kind(&link.folder)?.map_or(Entry::Absent, Entry::Is)));
            if home.seen(Topic::INHERIT, found) == Some(Entry::Absent) {
                let change =
                    Change::add(home.member.name(), Topic::INHERIT, format!("link ~/{}", link.path().display()));
                home.steps.jobs.push(change.then(Job::HomeLink(link.clone())));
            }
        }
    }

    fn claim_home(&self, _: &User, wanted: &mut swap::Wanted) -> Result<(), Problem> {
        let Some(base) = &self.base else { return Ok(()) };
        let base = base.as_ref().map_err(Clone::clone)?;
        let links = base.links.keys().map(|(folder, name)| Path::new(folder).join(name)).collect();
        wanted.base = Some((base.path.canonicalize().unwrap_or_else(|_| base.path.clone()), links));
        Ok(())
    }

    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        if self.base.is_none() {
            return;
        }
        let members: Vec<&Member<'_>> = plan.members.iter().filter(|member| member.account.home.exists()).collect();
        let found = pool::map(&members, 2 * pool::cores(), |member| self.broken_link(member));
        for (member, found) in members.iter().zip(found) {
            let problem = match found {
                Ok(None) => continue,
                Ok(Some(link)) => Problem::new(
                    format!("cannot read through the link {}", link.display()),
                    "open or restore what it leads to; or delete the link, and run `provision-users apply`",
                ),
                Err(problem) => problem,
            };
            checks.retract(None, "converged");
            checks.retract(Some(member.name()), "base-readable");
            checks.record(member.name(), Topic::INHERIT, "base-readable", Some(problem));
        }
    }
}
