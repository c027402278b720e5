//! `cutover`: takes away what is beyond a user's tier, then lets the routine run add the rest. `--rollback` undoes both.

mod idle;
mod record;
mod standing;

use std::path::Path;
use std::time::Duration;

use self::record::Rollback;
use super::procedure::Procedure;
use super::{Invocation, Outcome, confirmed, refusal, spare_last_admin};
use crate::engine::{self, Context, Options};
use crate::home::clone;
use crate::home::inherit::Base;
use crate::home::kubeconfig::Cluster;
use crate::home::swap::{self, Becomes, Before, Made, Place};
use crate::home::worker::{self, Job, Task};
use crate::host::shell;
use crate::ledger;
use crate::model::{Account, Change, Digest, Finding, Problem, Tier, Topic, UserName};
use crate::report::Report;
use crate::roster::User;
use crate::services::Clients;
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
        patience
            .filter(|_| !invocation.dry_run)
            .map_or(Ok(()), |patience| idle::wait(&context.roster, &account, patience))
    };
    super::require_root()?;
    wait(&invocation.context()?, request.wait).map_err(&refuse)?;
    let (lock, context) = invocation.begin()?;
    wait(&context, request.wait.map(|_| Duration::ZERO)).map_err(&refuse)?;

    let (account, user) = admit(&context, &request, invocation.dry_run).map_err(&refuse)?;
    let (action, done) = if request.rollback {
        ("rollback", roll_back(&context, lock.as_ref(), &account, user))
    } else {
        ("cutover", cut_over(invocation, &context, lock.as_ref(), &account, user))
    };
    let (report, remains) = done.map_err(&refuse)?;
    Ok(invocation.conclude(name, action, report, remains))
}

fn admit<'a>(context: &'a Context, request: &Request<'_>, dry_run: bool) -> Result<(Account, &'a User), Problem> {
    let name = request.user;
    let user = context.users().get(name).copied();
    let user = user.ok_or_else(|| {
        Problem::new(
            format!("{name} is not in the roster for this host, or is held"),
            "list them with the tier that they should have",
        )
    })?;
    let entry = context.database.users.get(&**name).filter(|entry| !entry.uid.is_system());
    let entry = entry.ok_or_else(|| {
        Problem::new(
            format!("{name} has no ordinary local account"),
            "`apply` makes one; correct k8s_users by hand if that blocks it",
        )
    })?;
    if !request.rollback {
        if user.tier != Tier::Admin && context.database.is_in(name, "sudo") {
            spare_last_admin(context, name)?;
        }
        confirmed(name, request.confirm, dry_run)?;
    }
    Ok((entry.account(name), user))
}

fn survey_home(
    context: &Context,
    account: &Account,
    user: &User,
    stamp: String,
) -> Result<(Vec<Place>, Made), Problem> {
    let roster = &context.roster;
    let base = roster.base().map(|path| Base::read(path, &context.ledger)).transpose()?;
    let others = context
        .database
        .users
        .values()
        .filter(|entry| entry.uid != account.uid && (!entry.uid.is_system() || entry.uid.0 == 0));
    let targets = roster
        .base()
        .into_iter()
        .chain([Path::new(shell::LAUNCHER)])
        .flat_map(|path| [Some(path.to_owned()), path.canonicalize().ok()])
        .flatten()
        .collect();
    let wanted = swap::Wanted {
        clones: roster
            .repo
            .iter()
            .flat_map(|repo| clone::orders(user, repo))
            .map(|order| order.place().trim_start_matches("~/").into())
            .collect(),
        kubeconfig: roster
            .kubernetes
            .as_ref()
            .map(|section| Cluster::read(section, context.trust()))
            .transpose()?
            .map(|cluster| cluster.render(user)),
        launcher: shell::LAUNCHER.into(),
        base: base.map(|base| {
            (
                base.path.canonicalize().unwrap_or_default(),
                base.links.keys().map(|(folder, name)| Path::new(folder).join(name)).collect(),
            )
        }),
        other_homes: others.map(|entry| entry.home.clone()).filter(|home| !account.home.starts_with(home)).collect(),
        stamp,
    };
    let made = Made { targets, kubeconfig: wanted.kubeconfig.as_ref().map(Digest::of) };
    Ok((worker::call(Task::Survey, account, &wanted, process::DEADLINE, |_| {})?, made))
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

fn cut_over(
    invocation: &Invocation,
    context: &Context,
    lock: Option<&Lock>,
    account: &Account,
    user: &User,
) -> Result<(Report, Vec<String>), Problem> {
    let (name, clients) = (&account.name, context.clients());
    let standing::Survey { now, tier, foreign } = standing::survey(context, &clients, account, user)?;
    let earlier = Rollback::load(name)?.filter(|record| record.uid == account.uid);
    // A cutover that was cut short goes on under its own record, which alone knows how things were.
    let mut record = earlier.clone().filter(|record| !record.finished).unwrap_or_else(|| now.clone());
    let (found, made) = survey_home(context, account, user, ledger::stamp(record.began))?;
    record.made = made;
    let known = std::mem::take(&mut record.places);
    let is_new = |place: &Place| {
        !known
            .iter()
            .any(|old| old.path == place.path || old.before != Before::Absent && place.path.starts_with(&old.path))
    };
    record.places = known.iter().cloned().chain(found.into_iter().filter(is_new)).collect();

    let (places, mut procedure) = (record.places.clone(), Procedure::default());
    standing::plan(context, &clients, name, (&now, &tier), &mut procedure);
    for (change, place) in places.iter().filter_map(|place| Some((describe(name, place)?, place))) {
        procedure.add(change, |_| worker::run_one(account, &Job::Swap(place.clone())).map(drop));
    }
    let is_recorded = !procedure.steps.is_empty() || earlier.as_ref().is_none_or(|record| !record.finished);
    standing::plan_restart(context, account, &tier.groups, &mut procedure);
    let leftovers = standing::leftovers(context, account, user, &foreign)
        .into_iter()
        .map(|(subject, problem)| Finding::error(Some(name), subject, problem));
    let remains = vec![format!("their own files; `cutover {name} --rollback` puts everything back")];
    let Some(lock) = lock else {
        procedure.findings.extend(leftovers);
        return Ok((procedure.describe(), remains));
    };

    if is_recorded {
        record.save(name)?;
    }
    let mut report = carry_out(context, &clients, procedure);
    match invocation.context() {
        Ok(context) => {
            let clients = context.clients();
            report.merge(engine::apply_for(
                name,
                lock,
                &context,
                &clients,
                engine::plan(&context, &clients, Options::default()),
            ));
        }
        Err(findings) => report.findings.extend(findings),
    }
    if is_recorded && report.errors() == 0 {
        report.keep(Rollback { finished: true, ..record }.save(name));
    }
    leftovers.for_each(|finding| report.note(finding));
    Ok((report, remains))
}

fn carry_out(context: &Context, clients: &Clients<'_>, procedure: Procedure<'_>) -> Report {
    clients.begin_writing();
    let mut ledger = context.ledger.clone();
    let mut report = procedure.attempt_all(&mut ledger);
    report.keep(ledger.save());
    report
}

fn roll_back(
    context: &Context,
    lock: Option<&Lock>,
    account: &Account,
    user: &User,
) -> Result<(Report, Vec<String>), Problem> {
    let (name, clients) = (&account.name, context.clients());
    let record = Rollback::load(name)?.filter(|record| record.uid == account.uid && record.k8s_user == user.k8s_user);
    let record = record
        .ok_or_else(|| Problem::new(format!("no cutover of {name} is on record"), "there is nothing to roll back"))?;
    let now = standing::survey(context, &clients, account, user)?.now;
    let (stamp, mut procedure) = (ledger::stamp(ledger::now()), Procedure::default());
    standing::plan(context, &clients, name, (&now, &record), &mut procedure);
    standing::plan_restart(context, account, &record.groups, &mut procedure);
    procedure.add(Change::update(name, Topic::HOME, "put the home back as it was"), |_| {
        record.places.iter().try_for_each(|place| {
            worker::run_one(account, &Job::Undo(place.clone(), record.made.clone(), stamp.clone())).map(drop)
        })
    });
    let remains = vec![format!(
        "whatever they changed since the cutover; where that was in the way, its name now ends in .after-cutover-{stamp}"
    )];
    if lock.is_none() {
        return Ok((procedure.describe(), remains));
    }
    let mut report = carry_out(context, &clients, procedure);
    if report.errors() == 0 {
        report.keep(files::remove(&record::path(name)));
    }
    Ok((report, remains))
}
