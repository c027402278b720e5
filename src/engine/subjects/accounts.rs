//! Each person's account, its lock and its groups.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder, Snapshot};
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::{Batch, Phase};
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::gated::Procedure;
use crate::home::worker::Job;
use crate::host::accounts::{self, Action, login};
use crate::ledger::{Ledger, Origin, Record};
use crate::model::{Change, Finding, Problem, Runtime, Step, Topic, UserName};
use crate::roster::{HomeStage, Placement, User};
use crate::sys::dir::Dir;
use crate::sys::files;
use crate::sys::lock::AccessLock;

pub const SUBJECT: Registration =
    Registration { observe, topic: Topic::ACCOUNT, occasions: &[Occasion::Cut, Occasion::Archive] };

const EXPIRY_WARNING_DAYS: i64 = 14;
const SNAPSHOT_KEY: &str = "groups";

struct Accounts<'a>(&'a Context);

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Accounts(context)))
}

impl<'a> Subject<'a> for Accounts<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let (context, mut users) = (self.0, self.0.users());
        users.retain(|name, _| !plan.blocks.contains_key(name));
        self.settle_doubtful_hosts(&mut users, plan);
        let expired = self.enrol_the_expired(&mut plan.ledger);
        let (roster, database, logins) = (&context.roster, &context.database, &context.logins);
        let observation = accounts::observe(&users, database, &plan.ledger);
        let volumes = context.volumes();
        let wanted = accounts::Wanted { roster, users: &users, expired: &expired, database, logins, volumes: &volumes };
        let (steps, members) = accounts::plan(wanted, observation, &mut plan.ledger);
        self.report_stale_groups(&steps.steps, plan);
        plan.steps.add_batch(Phase::Accounts, steps, make_accounts);

        let new = members.iter().filter(|member| member.home != HomeStage::Existing);
        let new: Vec<UserName> = new.map(|member| member.name().clone()).collect();
        let carry_out = Box::new(move |run: &mut Run| finish_accounts(run, &new));
        plan.steps.batches.push(Batch { phase: Phase::Homes, changes: Vec::new(), carry_out });
        plan.members = members;
        self.report_departures(plan, &users);
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        if home.member.home != HomeStage::HalfMade {
            return;
        }
        match accounts::Settings::read().map(|settings| settings.skeleton()) {
            Ok(skeleton) => {
                let summary = format!("copy what the home lacks from {}", skeleton.components().as_path().display());
                home.steps
                    .jobs
                    .push(Change::add(home.member.name(), Topic::ACCOUNT, summary).then(Job::Seed(skeleton)));
            }
            Err(problem) => home.steps.fail(home.member.name(), Topic::ACCOUNT, problem),
        }
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let (name, database) = (holder.name(), &self.0.database);
        if let Goal::Tier(grantee) = goal {
            let beyond = database.groups_beyond(name, &self.0.roster.groups_of(grantee.user.tier));
            let mut kept = self.groups_of(name);
            kept.retain(|group| !beyond.contains(&group.as_str()));
            self.bring_groups_to(name, &kept, &mut excess.procedure);
            if let Some(group) = database.group_name(holder.account.gid).filter(|group| beyond.contains(group)) {
                let cause = format!("their primary group, {group}, is beyond the tier");
                let problem = Problem::new(cause, format!("change it with `usermod --gid GROUP {name}`"));
                excess.leftovers.push(Finding::error(Some(name), Topic::ACCOUNT, problem));
            }
            return Ok(());
        }
        if holder.record.origin == Origin::External {
            let cause = "the account is external, so it cannot be locked here";
            excess.procedure.warn(name, Topic::ACCOUNT, Problem::new(cause, "disable it in its directory"));
        }
        if database.users.contains_key(&**name)
            && !login::Shadow::read(name).is_ok_and(|shadow| login::is_cut_off(&shadow.state()))
        {
            let change = Change::remove(name, Topic::ACCOUNT, "lock and expire the account");
            excess.procedure.add_removal(change, |_, permit| login::cut_off(name, permit));
        }
        Ok(())
    }

    fn snapshot(&self, holder: &Holder, snapshot: &mut Snapshot) -> Result<(), Problem> {
        snapshot.set(SNAPSHOT_KEY, &self.groups_of(holder.name()));
        Ok(())
    }

    fn roll_back(&self, holder: &'a Holder, snapshot: &Snapshot, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        if let Some(groups) = snapshot.get(SNAPSHOT_KEY)? {
            self.bring_groups_to(holder.name(), &groups, procedure);
        }
        Ok(())
    }
}

impl<'a> Accounts<'a> {
    fn groups_of(&self, name: &UserName) -> BTreeSet<String> {
        self.0.database.listed_groups(name).iter().cloned().collect()
    }

    fn bring_groups_to(&self, name: &'a UserName, wanted: &BTreeSet<String>, procedure: &mut Procedure<'a>) {
        let held = self.groups_of(name);
        for group in &held - wanted {
            let change = Change::remove(name, Topic::ACCOUNT, format!("leave group {group}"));
            procedure.add_removal(change, move |_, permit| accounts::leave(name, &group, permit));
        }
        for group in wanted - &held {
            let change = Change::add(name, Topic::ACCOUNT, format!("join group {group}"));
            procedure.add(change, move |_| accounts::join(name, &group));
        }
    }

    /// Whoever may be meant for a namesake of this host keeps an account, and gets no new one.
    fn settle_doubtful_hosts(&self, users: &mut BTreeMap<&UserName, &User>, plan: &mut RunPlan<'_>) {
        let (host, ledger) = (&self.0.host, &self.0.ledger);
        for (name, user) in self.0.wanted() {
            match (user.placement(host), ledger.workstation(name)) {
                (Placement::Unknown, known) => {
                    let problem = Problem::new(
                        format!("their `hosts` gives a full name, and the domain of {} is not known", host.name),
                        format!("make `hostname --fqdn` print it, through /etc/hosts, or write `{}`", host.name),
                    );
                    if known.is_some() {
                        plan.steps.warn(name, Topic::ACCOUNT, problem);
                    } else {
                        users.remove(name);
                        plan.steps.fail(name, Topic::ACCOUNT, problem);
                    }
                }
                (Placement::Namesake, Some(_)) => {
                    let full = host.full_name().unwrap_or_default();
                    let cause = format!("their `hosts` names another domain than that of {full}");
                    plan.steps.warn(
                        name,
                        Topic::ACCOUNT,
                        Problem::new(cause, format!("if they belong here, write `{full}`")),
                    );
                }
                _ => {}
            }
        }
    }

    fn report_stale_groups(&self, steps: &[Step<Action>], plan: &mut RunPlan<'_>) {
        for step in steps {
            if let Action::Join(name, group) = &step.action
                && let Some(entry) = self.0.database.users.get(&**name)
                && self.0.listeners().as_ref().is_ok_and(|listeners| listeners.values().any(|uid| *uid == entry.uid))
            {
                let cause = format!("their running servers and sessions will not have the group {group}");
                plan.steps.warn(name, Topic::ACCOUNT, Problem::new(cause, "they get it when they restart them"));
            }
        }
    }

    /// Gives those past their last day who have an account here. The ledger may be meeting it for the first time.
    fn enrol_the_expired(&self, ledger: &mut Ledger) -> Vec<(&'a UserName, &'a User)> {
        let (context, mut expired) = (self.0, Vec::new());
        for (name, user) in context.roster.users.iter().filter(|(_, user)| context.has_expired(user)) {
            let entry = context.database.ordinary_user(name);
            let Some(entry) = entry.filter(|_| user.is_on(&context.host)) else { continue };
            let person = ledger.person_mut(name);
            if person.identity().is_none() {
                person.set_identity(user.identity(user.email.clone()));
            }
            if person.account().is_none() {
                person.set_account(Record::new(&entry.account(name), Origin::Adopted));
            }
            expired.push((name, user));
        }
        expired
    }

    fn report_departures(&self, plan: &mut RunPlan<'_>, users: &BTreeMap<&UserName, &User>) {
        let context = self.0;
        for (name, day) in
            users.iter().chain(&context.pod_users()).filter_map(|(name, user)| Some((name, user.expires?)))
        {
            if day.days_left(context.now) <= EXPIRY_WARNING_DAYS {
                let problem =
                    Problem::new(format!("their access ends after {day}"), "if they are staying, move `expires`");
                plan.steps.warn(*name, Topic::ACCOUNT, problem);
            }
        }
        let is_leaving = |name: &UserName| {
            !users.contains_key(name)
                && !plan.blocks.contains_key(name)
                && plan.ledger.people.get(name).is_some_and(|person| context.is_leaving(name, person))
        };
        for (name, record) in plan.ledger.workstations().filter(|(name, _)| is_leaving(name)) {
            let cut = format!("run `provision-users offboard {name} --stage cut`");
            let last_day =
                context.roster.users.get(name).filter(|user| context.has_expired(user)).and_then(|user| user.expires);
            let is_unlocked = context.logins.get(&**name).is_some_and(|state| !login::is_cut_off(state));
            let problem = match (&record.offboarding, last_day) {
                (Some(_), _) if is_unlocked => {
                    Problem::new("is not locked: their cut was interrupted, or undone by hand", format!("{cut} again"))
                }
                (Some(progress), _) if record.runtime() == Runtime::Pod && progress.cut.is_none() => {
                    Problem::new("their cut is unfinished, so their pod may still run", format!("{cut} again"))
                }
                (Some(progress), _) if progress.hold => Problem::new(
                    "is held: the cut outranks the roster, and the account stays locked",
                    format!("`provision-users offboard {name} --release` ends that"),
                ),
                (Some(_), _) => Problem::new(
                    "is partly offboarded: offboarding is pending",
                    "`provision-users offboard` shows what is due",
                ),
                (None, Some(day)) => Problem::new(
                    format!("their last day was {day}: offboarding is pending"),
                    format!("{cut}, or move `expires`"),
                ),
                (None, None) if record.runtime() == Runtime::Pod => Problem::new(
                    "is no longer in the roster, and still has a pod: offboarding is pending",
                    format!("{cut}, or put their entry back"),
                ),
                (None, None) if record.origin != Origin::External && !context.database.users.contains_key(&**name) => {
                    Problem::new("is no longer in the roster, and their account is gone: offboarding is pending", cut)
                }
                (None, None) => Problem::new(
                    "is no longer in the roster, and can still log in: offboarding is pending",
                    format!("{cut}, or put their entry back"),
                ),
            };
            plan.steps.warn(name, Topic::ACCOUNT, problem);
        }
    }
}

/// `useradd` takes one account at a time, so each new home is filled while the next account is made.
fn make_accounts(run: &mut Run, steps: &[Step<Action>]) {
    let mut just_made: Option<&UserName> = None;
    for steps in steps.chunk_by(|one, next| one.change.user == next.change.user) {
        let make = |run: &mut Run| steps.iter().for_each(|step| take(run, step));
        match just_made {
            Some(user) => run.fill_home_during(user, make),
            None => make(run),
        }
        just_made = steps
            .iter()
            .find(|step| matches!(step.action, Action::Create(_)))
            .and_then(|step| step.change.user.as_ref());
    }
}

fn take(run: &mut Run, Step { change, action }: &Step<Action>) {
    let _lock = matches!(action, Action::Reinstate(_) | Action::SetExpiry(..)).then(AccessLock::acquire);
    if action.is_foundation() {
        run.require(change, |ledger| accounts::apply(action, ledger));
    } else {
        run.attempt(change, |ledger| accounts::apply(action, ledger));
    }
}

/// A new account is whole once its home is. Until then the next run takes it up again.
fn finish_accounts(run: &mut Run, new: &[UserName]) {
    let is_founding =
        |finding: &&Finding| finding.is_error() && matches!(finding.subject, Topic::ACCOUNT | Topic::INHERIT);
    let failed = run.report.findings.iter().filter(is_founding).filter_map(|finding| finding.user.clone());
    let failed: BTreeSet<UserName> = failed.collect();
    // `useradd` does not sync the skeleton that it copies.
    let homes = new.iter().filter_map(|name| run.accounts.get(name)).map(|account| &account.home);
    let volumes: BTreeMap<u64, _> =
        homes.filter_map(|home| Some((home.metadata().ok()?.dev(), home.clone()))).collect();
    for home in volumes.into_values() {
        // Where root may not open a home, the server that holds it has the data.
        if let Err(error) = Dir::open(&home).and_then(|home| home.sync_file_system())
            && error.kind() != std::io::ErrorKind::PermissionDenied
        {
            let problem = Problem::new(format!("cannot sync {}: {error}", home.display()), files::WRITE_REMEDY);
            return run.report.note(Finding::error(None, Topic::ACCOUNT, problem));
        }
    }
    for name in new {
        if !failed.contains(name)
            && run.may_serve(name)
            && let Some(record) = run.ledger.account_mut(name)
        {
            record.origin = Origin::Created;
        }
    }
}
