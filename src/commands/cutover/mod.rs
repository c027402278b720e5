//! `cutover`: takes away what is beyond a user's tier, then lets the routine run add the rest. `--rollback` undoes both.
//! Where the roster has changed their `runtime`, it moves them instead.

mod idle;
mod record;
mod relocation;
mod restart;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use self::record::Rollback;
use super::{Invocation, Outcome, apply, confirmed, refusal, spare_last_admin};
use crate::engine::{Context, Excess, Goal, Holder, Obstacle, Options, Scope, Snapshot, Subjects};
use crate::gated::Procedure;
use crate::home::swap::{self, Becomes, Before, Made, Place};
use crate::home::worker::{self, Job, Task};
use crate::ledger::{self, Ledger, Origin, Record};
use crate::model::{Account, Change, Digest, Problem, Runtime, Tier, Topic, UserName};
use crate::report::Report;
use crate::roster::{Grantee, User};
use crate::sys::lock::Lock;
use crate::sys::{files, process};

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub user: &'a UserName,
    pub confirm: Option<&'a str>,
    pub rollback: bool,
    /// How long to wait for the user to be idle. `None` does not look.
    pub wait: Option<Duration>,
}

pub fn run(invocation: &Invocation, request: Request<'_>) -> Outcome {
    let (name, refuse) = (request.user, refusal(Topic::ACCOUNT));
    // The long wait holds no lock. The short look after it, under the lock, is the one that counts.
    let wait = |context: &Context, patience: Option<Duration>| {
        let (account, _) = admit(context, &request, invocation.dry_run)?;
        let patience = patience.filter(|_| !invocation.dry_run && !context.is_moving(name));
        patience.map_or(Ok(()), |patience| idle::wait(context, &account, patience))
    };
    super::require_root()?;
    let gives_up = |context: &Context| request.rollback && relocation::can_give_up(context, name);
    let earlier = invocation.context()?;
    if !gives_up(&earlier) {
        wait(&earlier, request.wait).map_err(&refuse)?;
    }
    let (lock, context) = invocation.begin()?;
    if gives_up(&context) {
        let report = relocation::roll_back(invocation, &context, lock.as_ref(), name);
        return Ok(invocation.conclude(name, "rollback", report, Vec::new()));
    }
    wait(&context, request.wait.map(|_| Duration::ZERO)).map_err(&refuse)?;

    let (account, _) = admit(&context, &request, invocation.dry_run).map_err(&refuse)?;
    let (clients, holder, grantee);
    clients = context.clients();
    let scope = Scope { context: &context, clients: &clients };
    let subjects = Subjects::observe(scope, account.runtime());
    let mut ledger;
    (holder, grantee, ledger) = identify(&context, &subjects, &account).map_err(&refuse)?;
    if let Some(course) = relocation::course(&holder, grantee.user, request.rollback).map_err(&refuse)? {
        let (report, remains) =
            relocation::run(invocation, scope, lock.as_ref(), (&grantee, course), ledger).map_err(&refuse)?;
        return Ok(invocation.conclude(name, if request.rollback { "rollback" } else { "cutover" }, report, remains));
    }
    let cutover =
        Cutover { context: &context, subjects: &subjects, holder: &holder, grantee: &grantee, lock: lock.as_ref() };
    clients.begin_writing();
    let (action, done) = if request.rollback {
        ("rollback", cutover.roll_back(&mut ledger))
    } else {
        ("cutover", cutover.go_ahead(invocation, &mut ledger))
    };
    let (report, remains) = done.map_err(&refuse)?;
    Ok(invocation.conclude(name, action, report, remains))
}

fn admit<'a>(context: &'a Context, request: &Request<'_>, dry_run: bool) -> Result<(Account, &'a User), Problem> {
    let name = request.user;
    let user = context.served().find(|(other, _)| *other == name).map(|(_, user)| user);
    let user = user.ok_or_else(|| {
        Problem::new(
            format!("{name} is not in the roster for this host, has expired, or is held"),
            "list them with the tier that they should have",
        )
    })?;
    if !request.rollback {
        if user.tier != Tier::Admin && context.database.is_in_sudo_group(name) {
            spare_last_admin(context, name)?;
        }
        confirmed(name, request.confirm, dry_run)?;
    }
    if let Some(record) = context.ledger.workstation(name).filter(|_| context.is_moving(name)) {
        return Ok((record.account(name), user));
    }
    if context.runtime_of(name, user) == Runtime::Pod {
        return Ok((Account::in_pod(name), user));
    }
    let entry = context.database.ordinary_user(name);
    let entry = entry.ok_or_else(|| {
        Problem::new(
            format!("{name} has no ordinary local account"),
            "`apply` makes one; correct k8s_users by hand if that blocks it",
        )
    })?;
    context.check_mounted(&entry.home)?;
    Ok((entry.account(name), user))
}

/// A cutover settles a tier that differs. It gives nobody an account or a key that is someone else's.
fn identify<'a>(
    context: &Context,
    subjects: &Subjects<'a>,
    account: &Account,
) -> Result<(Holder, Grantee<'a>, Ledger), Problem> {
    let (name, mut plan) = (&account.name, subjects.identify(Options::default()));
    if let Some(block) = plan.blocks.remove(name).filter(|block| block.obstacle != Obstacle::Mismatch) {
        return Err(block.problem);
    }
    if account.runtime() == Runtime::Host && plan.ledger.account(name).is_none_or(|record| record.uid != account.uid) {
        if let Some((other, _)) = plan.ledger.accounts().find(|(_, record)| record.uid == account.uid) {
            return Err(Problem::new(
                format!("UID {} is that of {other}", account.uid),
                "`provision-users plan` says what to do",
            ));
        }
        plan.ledger.person_mut(name).set_account(Record::new(account, Origin::Adopted));
    }
    let grantee = plan.grantees.into_iter().find(|grantee| grantee.name == name);
    let (mut holder, grantee) = Holder::member(context, &plan.ledger, name)
        .zip(grantee)
        .ok_or_else(|| Problem::new(format!("the ledger does not know {name}"), "run `provision-users apply` first"))?;
    holder.account = account.clone();
    Ok((holder, grantee, plan.ledger))
}

fn describe(name: &UserName, place: &Place) -> Option<Change> {
    let path = place.path.display();
    let summary = match (&place.before, &place.becomes) {
        (Before::Absent, None) => return None,
        (Before::Absent, Some(Becomes::Marker)) => {
            "let ~/.claude get the base's links, beside their own files".to_owned()
        }
        (Before::SetAside(aside), None) => format!("replace ~/{path}, keeping it as ~/{}", aside.display()),
        (Before::SetAside(aside), Some(_)) => {
            format!("point ~/{path} to the shared one, keeping it as ~/{}", aside.display())
        }
        (Before::Link(target), None) => format!("replace the link ~/{path} -> {}", target.display()),
        (_, Some(_)) => format!("point ~/{path} to the shared one"),
    };
    Some(Change::update(name, Topic::HOME, summary))
}

struct Cutover<'s, 'a> {
    context: &'a Context,
    subjects: &'s Subjects<'a>,
    holder: &'a Holder,
    grantee: &'a Grantee<'a>,
    /// `None` in a dry run.
    lock: Option<&'s Lock>,
}

impl Cutover<'_, '_> {
    /// Any subject that cannot be read refuses the whole command: half a record could not put everything back.
    fn record(&self) -> Result<Rollback, Problem> {
        let mut held = Snapshot::default();
        self.subjects.all.iter().try_for_each(|subject| subject.snapshot(self.holder, &mut held))?;
        let (uid, k8s_user) = (self.holder.account.uid, self.grantee.user.k8s_user.clone());
        Ok(Rollback {
            began: ledger::now(),
            finished: false,
            uid,
            k8s_user,
            places: Vec::new(),
            made: Made::default(),
            held,
        })
    }

    /// Adds to `record` each place in the home that it does not have yet.
    fn survey_home(&self, record: &mut Rollback) -> Result<(), Problem> {
        let (context, account) = (self.context, &self.holder.account);
        if self.holder.runtime() == Runtime::Pod {
            return Ok(());
        }
        let others = context
            .database
            .users
            .values()
            .filter(|entry| entry.uid != account.uid && (!entry.uid.is_system() || entry.uid.0 == 0));
        let mut wanted = swap::Wanted {
            other_homes: others
                .map(|entry| entry.home.clone())
                .filter(|home| !account.home.starts_with(home))
                .collect(),
            stamp: ledger::stamp(record.began),
            ..swap::Wanted::default()
        };
        self.subjects.all.iter().try_for_each(|subject| subject.claim_home(self.grantee.user, &mut wanted))?;
        let targets = context.roster.base().into_iter().chain([wanted.launcher.as_path()]);
        let targets =
            targets.flat_map(|path: &Path| [Some(path.to_owned()), path.canonicalize().ok()]).flatten().collect();
        record.made = Made { targets, kubeconfig: wanted.kubeconfig.as_ref().map(Digest::of) };
        let mut found: Vec<Place> = worker::call(Task::Survey, account, &wanted, process::DEADLINE, |_| {})?;
        let covers = |old: &Place, new: &Place| {
            old.path == new.path || old.before != Before::Absent && new.path.starts_with(&old.path)
        };
        found.retain(|new| !record.places.iter().any(|old| covers(old, new)));
        record.places.append(&mut found);
        Ok(())
    }

    fn go_ahead(&self, invocation: &Invocation, ledger: &mut Ledger) -> Result<(Report, Vec<String>), Problem> {
        let (context, holder, name) = (self.context, self.holder, self.holder.name());
        let (now, earlier) = (self.record()?, Rollback::load(holder)?);
        let is_new_or_unfinished = earlier.as_ref().is_none_or(|record| !record.finished);
        // A cutover that was cut short goes on under its own record, which alone knows how things were.
        let mut record = earlier.filter(|record| !record.finished).unwrap_or(now);
        let mut excess = Excess::default();
        self.subjects
            .all
            .iter()
            .try_for_each(|subject| subject.excess(holder, Goal::Tier(self.grantee), &mut excess))?;
        let Excess { mut procedure, leftovers, .. } = excess;
        self.survey_home(&mut record)?;
        for (change, place) in record.places.iter().filter_map(|place| Some((describe(name, place)?, place.clone()))) {
            procedure.add(change, move |_| worker::run_one(&holder.account, &Job::Swap(place)).map(drop));
        }
        let is_recorded = !procedure.steps.is_empty() || is_new_or_unfinished;
        let beyond = context.database.groups_beyond(name, &context.roster.groups_of(self.grantee.user.tier));
        let kept = context.database.listed_groups(name).iter().filter(|group| !beyond.contains(&group.as_str()));
        restart::plan(context, holder, &kept.cloned().collect(), &mut procedure);
        let remains = vec![match holder.runtime() {
            Runtime::Host => format!("their own files; `cutover {name} --rollback` puts everything back"),
            Runtime::Pod => format!("whatever their volume holds; `cutover {name} --rollback` puts their grants back"),
        }];
        let Some(lock) = self.lock else {
            procedure.findings.extend(leftovers);
            return Ok((procedure.describe(), remains));
        };

        if is_recorded {
            record.save(holder)?;
        }
        let mut report = procedure.attempt_all(ledger);
        report.keep(ledger.save());
        apply::for_one(invocation, name, lock, &mut report);
        if holder.runtime() == Runtime::Pod && report.errors() == 0 {
            restart::renew_pod(context, holder, ledger, &mut report);
        }
        if is_recorded && report.errors() == 0 {
            report.keep(Rollback { finished: true, ..record }.save(holder));
        }
        for finding in leftovers {
            report.note(finding);
        }
        Ok((report, remains))
    }

    fn roll_back(&self, ledger: &mut Ledger) -> Result<(Report, Vec<String>), Problem> {
        let (holder, name) = (self.holder, self.holder.name());
        let record = Rollback::load(holder)?.filter(|record| record.k8s_user == self.grantee.user.k8s_user);
        let Rollback { places, made, held, .. } = record.ok_or_else(|| {
            Problem::new(format!("no cutover of {name} is on record"), "there is nothing to roll back")
        })?;
        let (stamp, mut procedure) = (ledger::stamp(ledger::now()), Procedure::default());
        self.subjects.all.iter().try_for_each(|subject| subject.roll_back(holder, &held, &mut procedure))?;
        restart::plan(
            self.context,
            holder,
            &held.get::<BTreeSet<String>>("groups")?.unwrap_or_default(),
            &mut procedure,
        );
        let mut remains = Vec::new();
        if holder.runtime() == Runtime::Host {
            remains.push(format!(
            "whatever they changed since the cutover; where that was in the way, its name now ends in .after-cutover-{stamp}"
        ));
            procedure.add(Change::update(name, Topic::HOME, "put the home back as it was"), move |_| {
                let undo =
                    |place| worker::run_one(&holder.account, &Job::Undo(place, made.clone(), stamp.clone())).map(drop);
                places.into_iter().try_for_each(undo)
            });
        }
        if self.lock.is_none() {
            return Ok((procedure.describe(), remains));
        }
        let mut report = procedure.attempt_all(ledger);
        report.keep(ledger.save());
        if report.errors() == 0 {
            report.keep(files::remove(&record::path(holder)));
        }
        Ok((report, remains))
    }
}
