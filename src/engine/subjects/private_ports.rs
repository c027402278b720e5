//! Each user's ports refuse every other user.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::home::worker;
use crate::host::{firewall, owned, units};
use crate::ledger::Ledger;
use crate::model::{Change, Effect, Observed, Plan, Port, Problem, Topic, Uid};
use crate::report::checks::Checks;
use crate::roster::Member;
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::systemd::{self, Activity, UNIT_DIR};
use crate::sys::{passwd, pool, process};

const TOPIC: Topic = Topic("ports");
/// How many of the others' ports each user tries.
const TRIED: usize = 32;

pub const SUBJECT: Registration = Registration { observe, topic: TOPIC, occasions: &[] };

struct PrivatePorts<'a> {
    context: &'a Context,
    file: Observed<StoredFile>,
}

enum Action {
    Write(owned::Write),
    Load,
    Unit(units::Action),
    Remove,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let file = files::observe(firewall::PATH);
    let is_concerned = context.roster.has_private_ports() || !matches!(file, Observed::Absent);
    is_concerned.then(|| Box::new(PrivatePorts { context, file }) as Boxed<'_>)
}

fn change(summary: impl Into<String>) -> Change {
    Change::new(Effect::Add, None, TOPIC, summary)
}

fn link() -> PathBuf {
    Path::new(UNIT_DIR).join("multi-user.target.wants").join(firewall::UNIT)
}

/// Leavers count for as long as they have an account, but not the ports of a service that has left the roster.
fn owners(context: &Context, ledger: &Ledger) -> BTreeMap<Port, Uid> {
    let (services, mut owners) = (context.roster.all_services(), BTreeMap::new());
    for (name, record) in ledger.accounts() {
        owners.extend(services.keys().filter_map(|service| Some((ledger.port(service, name)?, record.uid))));
    }
    owners
}

/// Through a user namespace, a user can also run programs under their subordinate IDs.
fn people(ledger: &Ledger) -> Result<BTreeSet<(u32, u32)>, Problem> {
    let mut ranges = Vec::new();
    for (_, record) in ledger.accounts() {
        ranges.push(record.uid.0..record.uid.0.saturating_add(1));
        ranges.extend(record.subordinates.uids.iter().cloned());
    }
    let listed = passwd::subordinates("/etc/subuid")?;
    ranges.extend(listed.into_iter().filter(|(name, _)| ledger.account(name).is_some()).map(|(_, range)| range));
    Ok(ranges.into_iter().filter(|range| !range.is_empty()).map(|range| (range.start, range.end - 1)).collect())
}

impl PrivatePorts<'_> {
    fn plan_table(&self, ledger: &mut Ledger, plan: &mut Plan<Action>) -> Result<(), Problem> {
        let text = firewall::render(&owners(self.context, ledger), &people(ledger)?);
        let (unit, mut writes) = (format!("{UNIT_DIR}/{}", firewall::UNIT), Plan::default());
        for (path, content, found) in
            [(firewall::PATH, &*text, &self.file), (&unit, firewall::UNIT_TEXT, &files::observe(&unit))]
        {
            owned::plan(
                &owned::Wanted { subject: TOPIC, path, content, attributes: Attributes::PUBLIC },
                found,
                ledger,
                &mut writes,
            );
        }
        plan.include(writes, Action::Write);
        // A rehearsal, or a chroot, would change the table of the real host.
        let is_live = systemd::is_running() && !self.context.rehearsal;
        if is_live && !firewall::is_loaded(&text) {
            plan.step(change("close each user's ports to the other users"), Action::Load);
        }
        if !link().is_symlink() {
            let enable = units::Action::Enable { link: link(), template: unit.into() };
            plan.step(change(format!("enable {}", firewall::UNIT)), Action::Unit(enable));
        }
        if !is_live {
            return Ok(());
        }
        match systemd::activities(&[firewall::UNIT.into()])?.get(firewall::UNIT) {
            Some(Activity::Running | Activity::Starting) => {}
            Some(Activity::Crashing) => {
                let cause = format!(
                    "{} keeps exiting, so a flush or a boot opens the ports until the next run",
                    firewall::UNIT
                );
                plan.warn(None, TOPIC, Problem::new(cause, format!("see why with `journalctl -u {}`", firewall::UNIT)));
            }
            _ => plan.step(
                change(format!("start {}", firewall::UNIT)),
                Action::Unit(units::Action::Start(firewall::UNIT.into())),
            ),
        }
        Ok(())
    }
}

fn apply(action: &Action, ledger: &mut Ledger) -> Result<(), Problem> {
    match action {
        Action::Write(write) => owned::apply(write, ledger),
        Action::Load => firewall::load(&crate::sys::text::read(Path::new(firewall::PATH))?),
        Action::Unit(action) => units::apply(&[action]).into_iter().collect(),
        // The file goes last, since it is what tells the next run to finish this.
        Action::Remove => {
            files::remove(&link())?;
            if systemd::is_running() && process::is_installed("nft") {
                let _ = systemd::systemctl(&["stop"], [firewall::UNIT]);
                firewall::unload()?;
            }
            files::remove(Path::new(firewall::PATH))
        }
    }
}

impl<'a> Subject<'a> for PrivatePorts<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (roster, mut steps) = (&self.context.roster, Plan::default());
        let lacking = || {
            let remedy = "install nftables, as `provision-users setup` does";
            Problem::new("nft is not installed, so every user can reach the others' ports", remedy)
        };
        if !roster.has_private_ports() {
            steps.step(Change::new(Effect::Remove, None, TOPIC, "open the users' ports to each other"), Action::Remove);
        } else if process::is_installed("nft") {
            if let Err(problem) = self.plan_table(&mut plan.ledger, &mut steps) {
                steps.fail(None, TOPIC, problem);
            }
        } else if roster.host.private_ports.is_some() && !self.context.rehearsal {
            steps.fail(None, TOPIC, lacking());
        } else {
            steps.warn(None, TOPIC, lacking());
        }
        plan.steps.add_each(Phase::Servers, steps, apply);
    }

    /// A refusal looks like a port on which nothing listens, so only those in use show anything.
    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        let Ok(listeners) = self.context.listeners() else { return };
        let mut in_use = owners(self.context, &plan.ledger);
        in_use.retain(|port, uid| self.context.roster.has_private_ports() && listeners.get(port) == Some(uid));
        let members: Vec<&Member<'_>> = plan.members.iter().filter(|member| member.account.home.exists()).collect();
        let found = pool::map(&members, 2 * pool::cores(), |member| {
            let others = in_use.iter().filter(|(_, uid)| **uid != member.account.uid);
            let ports: Vec<Port> = others.map(|(port, _)| *port).take(TRIED).collect();
            (!ports.is_empty()).then(|| worker::open_port(&member.account, &ports))
        });
        for (member, found) in members.iter().zip(found) {
            let problem = match found {
                None => continue,
                Some(Err(problem)) => Some(problem),
                Some(Ok(port)) => port.map(|port| {
                    Problem::new(
                        format!("can reach port {port}, which is another user's"),
                        "run `provision-users apply`",
                    )
                }),
            };
            checks.record(member.name(), TOPIC, "others-ports-closed", problem);
        }
    }
}
