//! The part of a run that delivers credentials, and collects the logins that users made themselves.

pub mod deliver;
pub mod resolve;
pub mod store;
pub mod sync;

use std::collections::{BTreeMap, BTreeSet};

use self::deliver::Delivery;
use self::resolve::Sources;
use self::store::Store;
use self::sync::Sync;
use super::{Context, RunPlan};
use crate::home::worker::Job;
use crate::home::{self, clone, env, file, logins, tools};
use crate::ledger::{self, Record};
use crate::model::{Account, Change, CredentialSource, Owner, Plan, Problem, Provider, Topic};
use crate::roster::{Credentials, HomeStage, Member, StoreKind};
use crate::secrets::Bundle;
use crate::services::Clients;
use crate::sys::dir::Entry;

const NEAR_EXPIRY: jiff::SignedDuration = jiff::SignedDuration::from_hours(14 * 24);

/// The files of one home that matter here, each up to a bound, by path.
#[derive(Debug, Default)]
pub struct Home(BTreeMap<String, file::HomeFile>);

impl Home {
    pub fn read<'a>(account: &Account, paths: impl Iterator<Item = &'a str>) -> Result<Self, Problem> {
        let home = home::open(account)?;
        let unreadable = |error| {
            Problem::new(
                format!("cannot look into {}: {error}", account.home.display()),
                "check its disk, and that root may read it",
            )
        };
        let read =
            |path: &str| Ok((path.to_owned(), file::observe(Entry::Is(&home), path, account.uid).map_err(unreadable)?));
        paths.collect::<BTreeSet<_>>().into_iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, path: &str) -> &file::HomeFile {
        self.0.get(path).unwrap_or(&Entry::Absent)
    }
}

/// The clone in which a path lies, if it lies in `~/code`.
fn clone_around(context: &Context, member: &Member<'_>, path: &str) -> Option<String> {
    let orders = context.roster.repo.iter().flat_map(|repo| clone::orders(member.user, repo));
    let mut places =
        orders.map(|order| order.place().trim_start_matches("~/").to_owned()).chain([clone::CODE.to_owned()]);
    places.find(|place| path.starts_with(&format!("{place}/")))
}

fn observe(context: &Context, section: &Credentials, member: &Member<'_>, record: &Record) -> Result<Home, Problem> {
    if member.home == HomeStage::New {
        return Ok(Home::default());
    }
    let clones: Vec<String> = section.files.keys().filter_map(|path| clone_around(context, member, &path.0)).collect();
    let declared = section.files.keys().map(|path| path.0.as_str()).chain(clones.iter().map(String::as_str));
    let fixed = tools::LOGINS.iter().map(|login| login.path).chain([
        env::PATH,
        logins::PATH,
        logins::ssh_key::PATH,
        tools::CLAUDE_JSON,
    ]);
    let home = Home::read(&member.account, fixed.chain(declared).chain(deliver::delivered(record)));
    if member.home == HomeStage::HalfMade { Ok(home.unwrap_or_default()) } else { home }
}

/// The tools to which the user has logged in by themselves.
fn logged_in(home: &Home, own: &logins::Logins, record: &Record, restoring: &Sync) -> BTreeSet<Provider> {
    let holds = |path: &str, test: &dyn Fn(&[u8]) -> bool| matches!(home.get(path), Entry::Is(file) if test(file));
    let is_restored = |path: &str| restoring.jobs.iter().any(|job| matches!(job, Job::File(edit) if edit.path == path));
    let by_flow =
        tools::LOGINS.iter().filter(|login| holds(login.path, &|file| login.is_in(file)) || is_restored(login.path));
    let mut providers: BTreeSet<Provider> =
        by_flow.map(|login| login.provider).chain(own.in_force().keys().filter_map(|kind| kind.provider())).collect();
    providers.extend(
        holds(tools::CLAUDE_JSON, &|file| String::from_utf8_lossy(file).contains("\"primaryApiKey\""))
            .then_some(Provider::Claude),
    );
    // A key given to `codex login` is neither what we wrote nor what `auth` derived.
    let was_own = matches!(home.get(logins::PATH), Entry::Is(file) if logins::Logins::parse(file).is_ok_and(|was| was.in_force().contains_key(&crate::model::Kind::Openai)));
    let was_delivered = matches!(home.get(env::PATH), Entry::Is(file) if env::Note::read(file).kinds.contains_key(&crate::model::Kind::Openai));
    let is_ours = |file: &[u8]| {
        record.files.holds(tools::CODEX_AUTH, &crate::model::Digest::of(file))
            || was_delivered && record.files.is_empty()
    };
    providers.extend(holds(tools::CODEX_AUTH, &|file| !was_own && !is_ours(file)).then_some(Provider::Codex));
    providers
}

impl RunPlan<'_> {
    pub(super) fn plan_credentials(&mut self, context: &Context, clients: &Clients<'_>) {
        let Some(section) = context.roster.credentials_in_use() else {
            self.ledger.accounts.values_mut().for_each(|record| record.awaits_logins = false);
            // A roster that was cut short must not take everyone's keys, so a part that is off withdraws nothing.
            let holders = self.members.iter().map(Member::name).filter(|name| {
                self.ledger.accounts.get(*name).is_some_and(|record| deliver::delivered(record).next().is_some())
            });
            let holders = crate::model::listed(holders);
            if !holders.is_empty() {
                let cause = format!("the roster has credentials off, so what was delivered stays with {holders}");
                self.said.warn(None, Topic::CREDENTIALS, Problem::new(cause, "add `credentials: {}` to withdraw it"));
            }
            return;
        };
        let is_member = |name: &_| self.members.binary_search_by_key(&name, Member::name).is_ok();
        let sources = match Store::open(&section, clients).and_then(|store| store.read(is_member)) {
            Ok(contents) => Sources::new(contents, &section, self.members.iter().map(|member| member.user), clients),
            Err(problem) => return self.said.fail_once(Topic::CREDENTIALS, problem),
        };
        let (members, mut expiring) = (std::mem::take(&mut self.members), BTreeMap::new());
        for member in &members {
            let findings = self.said.findings.len();
            let word = self.plan_member(context, &section, &sources, member, &mut expiring);
            let has_failed = self.said.findings.iter().skip(findings).any(crate::model::Finding::is_error);
            self.said.state(member.name(), Topic::CREDENTIALS, if has_failed { "error" } else { word });
        }
        self.members = members;
        // A stable sort, since one worker takes all of a user's jobs in order.
        self.homes.sort_by(|a, b| a.change.user.cmp(&b.change.user));
        expiring.retain(|_, time| time.duration_since(ledger::now()) < NEAR_EXPIRY);
        for (name, time) in &expiring {
            let cause =
                format!("the credential {name} {} {time}", if *time < ledger::now() { "expired" } else { "expires" });
            self.said.warn(
                None,
                Topic::CREDENTIALS,
                Problem::new(cause, "replace it with `provision-users creds set`"),
            );
        }
        self.expiring = expiring.len();
    }

    fn plan_member(
        &mut self,
        context: &Context,
        section: &Credentials,
        sources: &Sources,
        member: &Member<'_>,
        expiring: &mut BTreeMap<String, jiff::Timestamp>,
    ) -> &'static str {
        let name = member.name();
        let Some(mut record) = self.ledger.accounts.get(name).cloned() else { return "none" };
        // A home that cannot be opened has been reported with the account.
        let Ok(home) = observe(context, section, member, &record) else { return "unknown" };
        let (empty, mut sync, mut plan) = (Bundle::new(), Sync::default(), Plan::default());
        let bundle = sources.contents.get(&Owner::User(name.clone())).unwrap_or(&empty);
        // What a user has done to their own file must not hold up a rotation, or fail the run.
        let own = sync::logins(&home, member.user.credential_source, bundle, &mut sync)
            .map_err(|problem| plan.warn(name, Topic::CREDENTIALS, problem))
            .ok();
        if own
            .as_ref()
            .is_some_and(|own| own.chosen_source.unwrap_or(member.user.credential_source) == CredentialSource::Shared)
        {
            sync::backups(&home, &context.host_name, record.awaits_logins, bundle, &mut sync);
        }
        let logged_in = logged_in(&home, &own.unwrap_or_default(), &record, &sync);

        let mut delivery = Delivery { section, sources, member, plan: &mut plan, held: BTreeSet::new(), expiring };
        let mut files = delivery.files(&logged_in, &self.ledger);
        let gets_any = !delivery.held.is_empty() || !member.user.credential_refs.is_empty();
        record.held_credentials.append(&mut delivery.held);
        let is_cloned = |place: &String| {
            let is_planned = self.clones.iter().any(|step| {
                step.change.user.as_ref() == Some(name)
                    && matches!(&step.action, Job::Clone(order) if order.place() == format!("~/{place}"))
            });
            is_planned || *home.get(place) != Entry::Absent
        };
        files.retain(|path, _| clone_around(context, member, path).as_ref().is_none_or(is_cloned));
        let withdrawn: Vec<String> =
            deliver::delivered(&record).filter(|path| !files.contains_key(*path)).map(str::to_owned).collect();
        let known = files.into_iter().filter_map(|(path, content)| Some((path, Some(content?))));
        for (path, content) in known.chain(withdrawn.into_iter().map(|path| (path, None))) {
            deliver::plan_file(name, &path, content, &home, &mut record.files, &mut plan);
        }

        let is_stale = !plan.steps.is_empty();
        for step in self.said.absorb(plan) {
            match clone_around(context, member, &step.action.path) {
                Some(place) => self.late_files.push(step.map(|edit| Job::FileInClone(place, edit))),
                None => self.homes.push(step.map(Job::File)),
            }
        }
        record.awaits_logins &= !sync.jobs.is_empty();
        let is_barred = context.rehearsal && section.store == StoreKind::Vault && !sync.edits.is_empty();
        if !sync.summaries.is_empty() && !is_barred {
            self.syncs.push(Change::update(name, Topic::CREDENTIALS, sync.summaries.join("; ")).then(sync));
        }
        self.ledger.accounts.insert(name.clone(), record);
        match (is_stale, gets_any, logged_in.is_empty()) {
            (true, ..) => "stale",
            (_, true, true) => "delivered",
            (_, true, false) => "delivered+own",
            (_, false, false) => "own login",
            (_, false, true) => "none",
        }
    }
}
