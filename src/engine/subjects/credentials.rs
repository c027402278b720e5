//! The credentials that are delivered into each home, and each person's private part of the store.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use jiff::{SignedDuration, Timestamp};

use crate::engine::context::Context;
use crate::engine::credentials::deliver::{self, Delivery};
use crate::engine::credentials::files::HomeFiles;
use crate::engine::credentials::hand;
use crate::engine::credentials::in_use::{Expected, Running};
use crate::engine::credentials::private::{self, Private};
use crate::engine::credentials::resolve::{Sources, Tally};
use crate::engine::credentials::store::Store;
use crate::engine::credentials::sync::{self, Sync};
use crate::engine::holder::{Excess, Goal, Holder};
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::gated::Procedure;
use crate::home::file::{self, Edit};
use crate::home::worker::Job;
use crate::home::{self, clone, env, worker};
use crate::ledger::Person;
use crate::model::{Change, Finding, Owner, Plan, Problem, Runtime, Step, Topic, UserName, listed};
use crate::roster::{Credentials, HomeStage, Member, StoreKind, User};
use crate::secrets::Edits;
use crate::services::Clients;
use crate::sys::dir::Entry;

pub const SUBJECT: Registration = Registration {
    observe,
    topic: Topic::CREDENTIALS,
    occasions: &[Occasion::Revoke, Occasion::Destroy, Occasion::PodHome],
};

const NEAR_EXPIRY: SignedDuration = SignedDuration::from_hours(14 * 24);

struct Stored {
    sources: Sources,
    private: BTreeMap<UserName, Private>,
}

struct Delivered<'a> {
    context: &'a Context,
    clients: &'a Clients<'a>,
    section: Credentials,
    /// `None` if the roster has credentials off, and for a leaver.
    store: Option<Result<Stored, Problem>>,
    expiries: Mutex<BTreeMap<String, Timestamp>>,
    running: Running,
}

fn observe(Scope { context, clients }: Scope<'_>, occasion: Option<Occasion>) -> Option<Boxed<'_>> {
    let in_use = context.roster.credentials_in_use();
    let store = in_use.as_ref().filter(|_| matches!(occasion, None | Some(Occasion::PodHome))).map(|section| {
        if let Some(order) = &context.order {
            return Ok(Stored { sources: Sources::handed(order.credentials.clone()), private: BTreeMap::new() });
        }
        let users = context.served().collect();
        let (contents, private) = private::read(&Store::open(section, clients)?, &users, context)?;
        Ok(Stored { sources: Sources::new(contents, section, users.into_values(), clients), private })
    });
    Some(Box::new(Delivered {
        context,
        clients,
        section: in_use.unwrap_or_default(),
        store,
        expiries: Mutex::default(),
        running: Running::default(),
    }))
}

impl<'a> Subject<'a> for Delivered<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        match &self.store {
            Some(Ok(stored)) => self.hand_to_pods(stored, plan),
            Some(Err(problem)) => {
                plan.pods.values_mut().for_each(|pod| pod.lacks_credentials = true);
                plan.steps.fail_once(Topic::CREDENTIALS, problem);
            }
            None => {
                plan.ledger
                    .people
                    .values_mut()
                    .filter_map(Person::account_mut)
                    .for_each(|record| record.awaits_logins = false);
                // A roster that was cut short must not take everyone's keys, so a part that is off withdraws nothing.
                let holds_any = |name: &&UserName| {
                    plan.ledger.account(name).is_some_and(|record| !record.credential_files.is_empty())
                };
                let holders = listed(plan.members.iter().map(Member::name).filter(holds_any));
                if !holders.is_empty() {
                    let cause = format!("the roster has credentials off, so what was delivered stays with {holders}");
                    plan.steps.warn(
                        None,
                        Topic::CREDENTIALS,
                        Problem::new(cause, "add `credentials: {}` to withdraw it"),
                    );
                }
            }
        }
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let Some(Ok(Stored { sources, private })) = &self.store else { return };
        let (name, known) = (home.member.name(), home.steps.findings.len());
        let word = self.deliver(sources, private.get(name).unwrap_or(&Private::default()), home);
        let has_failed = home.steps.findings.iter().skip(known).any(Finding::is_error);
        home.steps.state(name, Topic::CREDENTIALS, if has_failed { "error" } else { word });
    }

    fn conclude(&self, plan: &mut RunPlan<'a>) {
        let (now, expiries) = (self.context.now, self.expiries.lock().unwrap_or_else(PoisonError::into_inner));
        for (name, time) in expiries.iter().filter(|(_, time)| time.duration_since(now) < NEAR_EXPIRY) {
            let cause = format!("the credential {name} {} {time}", if *time < now { "expired" } else { "expires" });
            plan.steps.warn(
                None,
                Topic::CREDENTIALS,
                Problem::new(cause, "replace it with `provision-users creds set`"),
            );
            plan.expiring += 1;
        }
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        match goal {
            Goal::Revoked { .. } => withdraw(self.context, holder, excess),
            Goal::Destroyed => self.purge(holder, &mut excess.procedure),
            Goal::Tier(_) | Goal::Cut { .. } => Ok(()),
        }
    }
}

impl<'a> Delivered<'a> {
    fn hand_to_pods(&self, Stored { sources, private }: &Stored, plan: &mut RunPlan<'a>) {
        for (&name, pod) in plan.pods.iter_mut().filter(|(_, pod)| pod.is_managed) {
            let Some(user) = self.context.roster.users.get(name) else { continue };
            let mut handing =
                hand::over(&self.section, sources, private.get(name).unwrap_or(&Private::default()), name, user);
            let word = match (handing.problems.is_empty(), handing.gives_any) {
                (false, _) => "error",
                (true, true) => "delivered",
                (true, false) => "none",
            };
            plan.steps.state(name, Topic::CREDENTIALS, word);
            handing.problems.into_iter().for_each(|problem| plan.steps.fail(name, Topic::CREDENTIALS, problem));
            plan.ledger.person_mut(name).held_credentials.append(&mut handing.tally.held);
            self.expiries.lock().unwrap_or_else(PoisonError::into_inner).append(&mut handing.tally.expiries);
            (pod.handed, pod.lacks_credentials) = (handing.handed, !handing.is_whole);
        }
    }

    /// The clone in which a path lies, if it lies in `~/code`.
    fn clone_around(&self, user: &User, path: &str) -> Option<String> {
        let orders = self.context.roster.repo.iter().flat_map(|repo| clone::orders(user, repo));
        let mut places = orders.map(|order| order.path()).chain([clone::CODE.to_owned()]);
        places.find(|place| path.strip_prefix(place).is_some_and(|rest| rest.starts_with('/')))
    }

    /// Gives the word for `status`.
    fn deliver(&self, sources: &Sources, private: &Private, home: &mut Home<'_, 'a>) -> &'static str {
        let (member, name) = (home.member, home.member.name());
        let Some(mut written) = home.person.account().map(|record| record.credential_files.clone()) else {
            return "none";
        };
        let half_made = (member.home == HomeStage::HalfMade).then(|| home::open(&member.account).ok()).flatten();
        let declared = self.section.files.keys().map(|path| path.0.clone());
        let places = declared.clone().filter_map(|path| self.clone_around(member.user, &path));
        let found = HomeFiles::read(
            half_made.as_ref().map_or(home.dir, Entry::Is),
            member.account.uid,
            declared.chain(places),
            &mut written,
        );
        let Some(found) = home.seen(Topic::CREDENTIALS, found) else { return "unknown" };

        let mut plan = Plan::default();
        let is_new = home.person.account().is_some_and(|record| record.awaits_logins);
        let (own, sync) = match self.context.order {
            Some(_) => (sync::as_found(&found), Sync::default()),
            None => sync::plan(member, &found, private, (&self.context.host.name, is_new), &mut plan),
        };
        sync::claim_key_files(&found, &mut written);
        let logged_in = sync::logged_in(&found, &own, &written, &sync);
        let mut delivery = Delivery::new(&self.section, sources, private, member, &mut plan);
        let (mut files, expected) = delivery.files(&own, &logged_in, home.person.ports(), &found);
        let Tally { mut held, mut expiries } = delivery.tally;
        let gets_any = !held.is_empty() || !member.user.credential_refs.is_empty();
        home.person.held_credentials.append(&mut held);
        self.expiries.lock().unwrap_or_else(PoisonError::into_inner).append(&mut expiries);

        let is_planned = |place: &str| {
            home.steps.clones.iter().any(|step| matches!(&step.action, Job::Clone(order) if order.path() == place))
        };
        let is_cloned = |place: &String| is_planned(place) || *found.get(place) != Entry::Absent;
        files.retain(|path, _| self.clone_around(member.user, path).as_ref().is_none_or(is_cloned));
        let withdrawn: Vec<String> =
            written.paths().filter(|path| !files.contains_key(*path)).map(str::to_owned).collect();
        let known = files.into_iter().filter_map(|(path, content)| Some((path, Some(content?))));
        for (path, content) in known.chain(withdrawn.into_iter().map(|path| (path, None))) {
            deliver::plan_file(name, &path, content, &found, &mut written, &mut plan);
        }
        for problem in self.logins_not_in_use(&expected, &found, &plan, home) {
            plan.warn(name, Topic::CREDENTIALS, problem);
        }
        let is_stale = !plan.steps.is_empty();
        for step in home.steps.absorb(plan) {
            match self.clone_around(member.user, &step.action.path) {
                Some(place) => home.steps.jobs_in_clones.push(step.map(|edit| Job::FileInClone(place, edit))),
                None => home.steps.jobs.push(step.map(Job::Credential)),
            }
        }
        if let Some(record) = home.person.account_mut() {
            record.credential_files = written;
            record.awaits_logins &= !sync.jobs.is_empty() || private.problem.is_some();
        }
        self.add_sync(sync, home);
        match (is_stale, gets_any, logged_in.is_empty()) {
            (true, ..) => "stale",
            (_, true, true) => "delivered",
            (_, true, false) => "delivered+own",
            (_, false, false) => "own login",
            (_, false, true) => "none",
        }
    }

    /// What will keep a tool from their login once `plan` is carried out.
    fn logins_not_in_use(
        &self,
        expected: &Expected,
        found: &HomeFiles,
        plan: &Plan<Edit>,
        home: &Home<'_, 'a>,
    ) -> Vec<Problem> {
        let (account, edits) = (&home.member.account, plan.steps.iter().map(|step| &step.action));
        let mut problems = expected.passed_over(&|path| {
            if let Some(edit) = edits.clone().find(|edit| edit.path == path) {
                return edit.content.clone().map(String::into_bytes);
            }
            let file = if found.has_read(path) {
                found.get(path).clone()
            } else {
                file::observe(home.dir, path, account.uid).ok()?
            };
            if let Entry::Is(content) = file { Some(content) } else { None }
        });
        for edit in edits.filter(|_| matches!(home.dir, Entry::Is(_))) {
            let outdated = if edit.path != env::PATH {
                self.running.daemon(account, &edit.path)
            } else if env::changes_variables(found.get(env::PATH), edit.content.as_deref()) {
                self.running.server(account)
            } else {
                Ok(None)
            };
            problems.extend(outdated.unwrap_or_else(Some));
        }
        problems
    }

    fn add_sync(&self, sync: Sync, home: &mut Home<'_, 'a>) {
        let is_barred = self.context.rehearsal && self.section.store == StoreKind::Vault && !sync.edits.is_empty();
        if sync.summaries.is_empty() || is_barred {
            return;
        }
        let (account, section, clients) = (home.member.account.clone(), self.section.clone(), self.clients);
        let mut plan = Plan::default();
        plan.step(Change::update(&account.name, Topic::CREDENTIALS, sync.summaries.join("; ")), sync);
        home.steps.add_each(Phase::Homes, plan, move |Sync { edits, jobs, .. }, ledger| {
            if !edits.is_empty() {
                Store::open(&section, clients)?.write(&Owner::User(account.name.clone()), edits)?;
            }
            jobs.iter().try_for_each(|job| worker::run_one(&account, job).map(drop))?;
            if let Some(record) = ledger.account_mut(&account.name) {
                record.awaits_logins = false;
            }
            Ok(())
        });
    }

    /// While the roster lists them for another host that shares the store, only this host's backups go.
    fn purge(&self, holder: &'a Holder, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let (name, names) = (holder.name(), holder.person.names(holder.name()).collect::<Vec<_>>());
        let store = Store::open(&self.section, self.clients)?;
        let (contents, unreadable) = store.read(|user| names.contains(&user))?;
        for user in names {
            let (owner, store) = (Owner::User(user.clone()), store.clone());
            let is_theirs = contents.get(&owner).is_some_and(|bundle| private::could_be_of(bundle, &holder.person));
            if !is_theirs && !unreadable.contains_key(user) {
                continue;
            }
            if !holder.is_elsewhere || matches!(store, Store::Local(_)) {
                let change =
                    Change::remove(name, Topic::CREDENTIALS, "remove their private credentials, in every version");
                procedure.add_removal(change, move |_, permit| store.purge(user, permit));
                continue;
            }
            let (prefix, entries) =
                (sync::backup_prefix(&self.context.host.name), contents.get(&owner).into_iter().flatten());
            let backups: Edits = entries
                .filter(|(entry, _)| entry.starts_with(&prefix))
                .map(|(entry, _)| (entry.clone(), None))
                .collect();
            if !backups.is_empty() {
                let change = Change::remove(name, Topic::CREDENTIALS, "remove this host's backups of their logins");
                procedure.add(change, move |_| store.write(&owner, &backups));
            }
        }
        Ok(())
    }
}

fn withdraw<'a>(context: &Context, holder: &'a Holder, excess: &mut Excess<'a>) -> Result<(), Problem> {
    let (name, account) = (holder.name(), &holder.account);
    if !holder.person.held_credentials.is_empty() {
        let held = holder.person.held_credentials.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
        let cause = format!("they held shared credentials, which now need rotating: {held}");
        excess.procedure.warn(
            name,
            Topic::CREDENTIALS,
            Problem::new(cause, "replace each at its provider, then `creds set` it"),
        );
        excess.remains.push(format!("their knowledge of {held}, until those are rotated"));
    }
    if holder.runtime() == Runtime::Pod {
        excess.remains.push("what was delivered into their home, on their volume, until `destroy`".into());
        return Ok(());
    }
    let (mut written, mut plan) = (holder.record.credential_files.clone(), Plan::default());
    context.check_mounted(&account.home)?;
    let dir = match home::open(account) {
        Ok(dir) => dir,
        Err(_) if written.is_empty() || !account.home.exists() => return Ok(()),
        Err(problem) => return Err(problem),
    };
    let own_logins = home::file::observe(Entry::Is(&dir), home::logins::PATH, account.uid);
    if !matches!(own_logins, Ok(Entry::Absent)) {
        excess.remains.push("their own logins and variables, in ~/.config/workstation".into());
    }
    if !written.is_empty() {
        excess.remains.push("what their tools have copied from a delivered credential, such as an MCP address".into());
    }
    let found = HomeFiles::read(Entry::Is(&dir), account.uid, std::iter::empty(), &mut written);
    let found = found.map_err(|error| home::unreadable(account, &error))?;
    for path in written.clone().paths() {
        let planned = plan.steps.len();
        deliver::plan_file(name, path, None, &found, &mut written, &mut plan);
        if plan.steps.len() == planned && *found.get(path) != Entry::Absent {
            excess.remains.push(format!("~/{path}, which they have changed, and which may hold credentials"));
        }
    }
    for Step { change, action } in excess.procedure.absorb(plan) {
        excess.procedure.add(change, move |_| worker::run_one(account, &Job::Credential(action)).map(drop));
    }
    Ok(())
}
