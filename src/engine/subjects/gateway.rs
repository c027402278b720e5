//! The gateway, and each person's route through it.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use crate::engine::context::Context;
use crate::engine::front_door::{self, route_of};
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::{Batch, Phase};
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::{gateway, owned};
use crate::ledger::holds;
use crate::model::{Change, Digest, Effect, Finding, Observed, Plan, Problem, Step, Tier, Topic, Uid, UserName};
use crate::report::checks::Checks;
use crate::roster;
use crate::sys::files::{self, StoredFile};
use crate::sys::lock::AccessLock;
use crate::sys::{process, systemd};
use crate::web::routes::{self, Proxy, Routes, Server};

const TOPIC: Topic = Topic::GATEWAY;
const SHORTEST_SECRET: usize = 16;

pub const SUBJECT: Registration = Registration { observe, topic: TOPIC, occasions: &[Occasion::Cut] };

struct Gateway<'a> {
    context: &'a Context,
    file: Observed<StoredFile>,
    /// Empty if the file is missing or damaged.
    published: Routes,
    units: Option<Result<gateway::Observation, Problem>>,
}

fn observe(Scope { context, .. }: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    let (section, file) = (context.roster.gateway.as_ref(), files::observe(routes::PATH));
    if section.is_none() && matches!(file, Observed::Absent) {
        return None;
    }
    let published =
        file.known().ok().flatten().and_then(|found| Routes::decode(&found.content).ok()).unwrap_or_default();
    let units = section.filter(|_| occasion.is_none()).map(|_| gateway::observe());
    Some(Box::new(Gateway { context, file, published, units }))
}

fn read_proxy(context: &Context, section: &roster::Proxy, plan: &mut RunPlan<'_>) -> Result<Proxy, Problem> {
    let path = &section.secret_file;
    let make = format!("as root: (umask 077; openssl rand -hex 32 >{})", path.display());
    if path.symlink_metadata().is_err() {
        return Err(Problem::new(
            format!("the proxy's secret {} is missing", path.display()),
            format!("make it, {make}"),
        ));
    }
    let secret = crate::model::Secret::new(context.trust().read(path)?.trim());
    if secret.expose().is_empty() || secret.expose().contains(char::is_control) {
        return Err(Problem::new("this must hold the proxy's secret, on one line", format!("make it anew, {make}"))
            .at(path.display()));
    }
    let is_public = crate::sys::access::Traversal::to(path).is_ok_and(|way| way.end.mode & 0o004 != 0);
    if is_public || secret.expose().len() < SHORTEST_SECRET {
        let cause = format!(
            "whoever can {} {} can sign in as anyone",
            if is_public { "read" } else { "guess" },
            path.display()
        );
        plan.steps.warn(None, TOPIC, Problem::new(cause, format!("remove it, and make it anew, {make}")));
    }
    Ok(Proxy { header: section.header.0.clone(), secret: Digest::of(secret.expose()) })
}

impl<'a> Gateway<'a> {
    fn wanted_routes(&self, section: &roster::Gateway, plan: &mut RunPlan<'a>) -> Result<Routes, Problem> {
        let proxy = section.proxy.as_ref().and_then(|proxy| {
            let read = read_proxy(self.context, proxy, plan).map_err(|problem| plan.steps.fail(None, TOPIC, problem));
            read.ok().or_else(|| self.published.proxy.clone().filter(|old| old.header == proxy.header.0))
        });
        // Someone who is no member keeps their route for as long as the maps do.
        let mut users = self.published.users.clone();
        users.retain(|_, route| route.pod.is_none());
        if let Some(maps) = plan.ledger.routes.as_ref().map(|history| &history.published) {
            users.retain(|name, route| {
                maps.terminal.get(route.login.local_part()).is_some_and(|account| *account == **name)
                    && plan.ledger.account(name).is_some_and(|record| record.uid == route.profile.uid)
                    && (route.profile.tier != Tier::Admin || maps.admins.contains(&**name))
            });
        }
        let services = self.context.roster.all_services();
        for member in &plan.members {
            let (name, mut servers) = (member.name(), BTreeMap::new());
            for (service, settings) in services.iter().filter(|(_, settings)| settings.is_for(name)) {
                let port = plan.ports.get(service).and_then(|ports| ports.get(name)).copied();
                let is_installed = !plan.missing_programs.contains(service);
                servers.insert(service.clone(), Server { port, is_web: settings.web || service.is_t3(), is_installed });
            }
            users.insert(name.clone(), route_of(self.context, member, servers, self.published.users.get(name))?);
        }
        users.append(&mut front_door::pod_routes(self.context, &self.published, plan)?);
        // A link must not lead to whatever holds the port.
        let stays = self.obstacle(section).is_some() && !self.published.origin.is_empty();
        let origin = if stays { self.published.origin.clone() } else { section.origin() };
        Ok(Routes { origin, proxy, users })
    }

    fn obstacle(&self, section: &roster::Gateway) -> Option<Problem> {
        self.units.as_ref()?.as_ref().ok()?.obstacle(section.listen, self.context.listeners().as_ref().ok()?)
    }

    fn plan_routes(&self, wanted: Routes, plan: &mut RunPlan<'a>) {
        let is_closed =
            |found: &StoredFile| (found.mode, found.uid) == (0o640, Uid::ROOT) && gateway::group() == Ok(found.gid);
        match self.file.known() {
            Err(problem) => return plan.steps.fail(None, TOPIC, problem),
            Ok(Some(found)) if wanted == self.published && (is_closed(found) || self.units.is_none()) => return,
            Ok(_) => {}
        }
        let lines = |routes: &Routes| {
            routes.users.iter().map(|(name, route)| format!("{} -> {name}\n", route.login)).collect::<Vec<_>>().concat()
        };
        let change = Change::new(Effect::Update, None, TOPIC, "publish the gateway's routes");
        let (mut steps, before) = (Plan::default(), self.published.clone());
        steps.step(change.with_diff(&lines(&before), &lines(&wanted)), wanted);
        plan.steps.add_batch(Phase::Servers, steps, move |run, steps| {
            let _lock = AccessLock::acquire();
            for Step { change, action } in steps {
                let result = publish(action.clone(), &before, run);
                run.report.record(change, result);
            }
        });
    }

    fn plan_units(&self, section: &roster::Gateway, found: &gateway::Observation, plan: &mut RunPlan<'a>) {
        let mut account = Plan::default();
        if found.account.is_none() {
            account.step(
                Change::new(Effect::Add, None, TOPIC, format!("create the system account {}", crate::web::ACCOUNT)),
                (),
            );
        }
        plan.steps.add_each(Phase::Machine, account, |(), _| gateway::make_account());
        let names = |parked: bool| {
            plan.members.iter().filter(move |member| member.user.parked == parked).map(roster::Member::name)
        };
        let wanted = gateway::Wanted {
            listen: section.listen,
            listeners: &self.context.listeners().clone().unwrap_or_default(),
            active: names(false).collect(),
            parked: names(true).collect(),
        };
        let gateway::Plans { stops, writes, renewals, starts } = found.plan(&wanted, &mut plan.ledger);
        let reloads = !writes.steps.is_empty() || !starts.steps.is_empty();
        plan.steps.add_batch(Phase::Servers, stops, Run::change_units);
        plan.steps.add_each(Phase::Servers, writes, owned::apply);
        let (renewals, steps) = (plan.steps.absorb(renewals), plan.steps.absorb(starts));
        if reloads {
            let changes = [Step::changes(&renewals), Step::changes(&steps)].concat();
            let carry_out = Box::new(move |run: &mut Run| {
                if let Err(problem) = systemd::reload() {
                    run.report.note(Finding::error(None, TOPIC, problem));
                }
                run.change_units(&renewals);
                run.change_units(&steps);
            });
            plan.steps.batches.push(Batch { phase: Phase::Servers, changes, carry_out });
        }
        for program in crate::web::TERMINAL_PROGRAMS.into_iter().filter(|program| !process::is_installed(program)) {
            let remedy = "run `provision-users setup`, with it in any list of tools or packages of your own";
            plan.steps.warn(
                None,
                TOPIC,
                Problem::new(format!("{program} is not installed, so nobody has a terminal"), remedy),
            );
        }
    }
}

/// Someone whom this run failed to set up keeps what they had. A hold may have come since the plan.
fn publish(mut routes: Routes, before: &Routes, run: &Run) -> Result<(), Problem> {
    for name in &run.blocked {
        if let (Some(new), Some(old)) = (routes.users.remove(name), before.users.get(name))
            && new.id == old.id
        {
            routes.users.insert(name.clone(), old.clone());
        }
    }
    routes.users.retain(|name, route| !holds::exists(name, route.profile.uid));
    routes.save(gateway::group()?)
}

/// The file is read afresh under the lock, so that nothing which a run has just published is undone.
fn withdraw(name: &UserName, uid: Uid) -> Result<(), Problem> {
    let _lock = AccessLock::acquire_urgently();
    // The gateway lets nobody in while the file is damaged.
    let Some(found) = files::observe(routes::PATH).known()?.cloned() else { return Ok(()) };
    let Ok(mut routes) = Routes::decode(&found.content) else { return Ok(()) };
    routes.users.retain(|other, route| other != name && !route.is_of_account(uid));
    routes.save(found.gid)
}

fn answers(section: &roster::Gateway) -> std::io::Result<bool> {
    let (patience, mut reply) = (Duration::from_secs(5), String::new());
    let mut stream = TcpStream::connect_timeout(&section.listen.local(), patience)?;
    stream.set_read_timeout(Some(patience))?;
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n")?;
    stream.take(4096).read_to_string(&mut reply)?;
    Ok(reply.split(' ').nth(1) == Some("200"))
}

impl<'a> Subject<'a> for Gateway<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let Some(section) = &self.context.roster.gateway else {
            if gateway::is_enabled() {
                let cause = "the roster has no `gateway`, so the one that is installed lets nobody in";
                let remedy = format!(
                    "stop any proxy that leads to it, then free its port: systemctl disable --now {} {}",
                    gateway::SOCKET,
                    gateway::SERVICE
                );
                plan.steps.warn(None, TOPIC, Problem::new(cause, remedy));
            }
            return self.plan_routes(Routes::default(), plan);
        };
        match self.wanted_routes(section, plan) {
            Ok(wanted) => self.plan_routes(wanted, plan),
            Err(problem) => plan.steps.fail(None, TOPIC, problem),
        }
        match &self.units {
            Some(Ok(found)) => self.plan_units(section, found, plan),
            Some(Err(problem)) => plan.steps.fail(None, TOPIC, problem.clone()),
            None => {}
        }
        let link = crate::report::metrics::path(&self.context.roster).with_file_name("provision-users-gateway.prom");
        let mut steps = Plan::default();
        if link.symlink_metadata().is_err() {
            steps.step(
                Change::new(Effect::Add, None, TOPIC, format!("link {} to the gateway's metrics", link.display())),
                link,
            );
        }
        plan.steps.add_each(Phase::Servers, steps, |link, _| files::link(link, Path::new(crate::web::METRICS)));
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let (name, uid) = (holder.name(), holder.account.uid);
        if matches!(goal, Goal::Cut { .. }) {
            self.file.known()?;
            if self.published.users.iter().any(|(other, route)| other == name || route.is_of_account(uid)) {
                let change = Change::remove(name, TOPIC, "close their route, with its sessions and connections");
                excess.procedure.add(change, move |_| withdraw(name, uid));
            }
        }
        Ok(())
    }

    fn check(&self, _: &RunPlan<'a>, checks: &mut Checks) {
        let Some(section) = &self.context.roster.gateway else { return };
        let problem = (self.obstacle(section).is_some() || !answers(section).unwrap_or(false)).then(|| {
            let remedy = format!("see `journalctl -u {}`", gateway::SERVICE);
            Problem::new(format!("the gateway does not answer on {}", section.listen.local()), remedy)
        });
        checks.record(None, TOPIC, "gateway-answers", problem);
    }
}
