//! What every root command starts from. Without any part of it, nothing can safely be decided.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::OnceLock;

use jiff::Timestamp;

use super::reconcile::Reconciliation;
use crate::host::accounts::login::{self, Logins};
use crate::host::routes;
use crate::ledger::{self, Ledger, Person, Provenance, Record};
use crate::model::{Finding, Problem, Runtime, Topic, UserName};
use crate::pod::order::Order;
use crate::roster::{self, Roster, ThisHost, User};
use crate::sandbox;
use crate::services::Clients;
use crate::services::transport::ClientOptions;
use crate::sys::passwd::Database;
use crate::sys::pool;
use crate::sys::sockets::{self, Listeners};
use crate::sys::trust::{self, Trust};
use crate::sys::volumes::Volumes;

#[derive(Debug)]
pub struct Context {
    pub roster: Roster,
    pub database: Database,
    pub logins: Logins,
    pub ledger: Ledger,
    /// `ledger` knows more than the file: it was migrated, or has learnt from the host.
    pub is_ledger_unsaved: bool,
    /// What came to light while it did.
    pub findings: Vec<Finding>,
    /// What a salvaged one goes without.
    pub failures: Vec<Finding>,
    pub host: ThisHost,
    pub now: Timestamp,
    pub rehearsal: bool,
    /// Why a real run would refuse the roster. Only a rehearsal goes on with one.
    pub distrust: Option<Problem>,
    /// Why a later roster in git is not the one in use.
    pub refusal: Option<Problem>,
    /// Inside a pod, what its host has sent.
    pub order: Option<Order>,
    volumes: OnceLock<Result<Volumes, Problem>>,
    maps: OnceLock<routes::Observation>,
    listeners: OnceLock<Result<Listeners, Problem>>,
}

impl Context {
    pub fn load(roster_path: &Path) -> Result<Self, Vec<Finding>> {
        let (ledger, context) = pool::both(Ledger::load, || Self::with_roster(roster_path));
        context?.with_ledger(ledger)
    }

    /// With a roster that lists nobody, and has every part off.
    pub fn without_roster() -> Result<Self, Vec<Finding>> {
        Self::blank()?.with_ledger(Ledger::load())
    }

    /// Inside a pod. Its ledger is the user's to damage, and is then only forgotten.
    pub fn in_pod() -> Result<Self, Vec<Finding>> {
        let order = Order::load().map_err(|problem| Finding::errors(Topic::POD, [problem]))?;
        let roster =
            roster::read(&Order::roster_path()).map_err(|problems| Finding::errors(Topic::ROSTER, problems))?;
        let ledger = Ledger::load().map(|(ledger, _)| ledger).unwrap_or_default();
        Ok(Self { roster, ledger, order: Some(order), ..Self::blank()? })
    }

    /// For a hold, which must not wait for a roster or a ledger to be mended. It has whichever of them can be read,
    /// and must never be saved.
    pub fn salvage(roster_path: Option<&Path>, mut failures: Vec<Finding>) -> Result<Self, Vec<Finding>> {
        let context = roster_path.and_then(|path| Self::with_roster(path).ok()).map_or_else(Self::blank, Ok)?;
        let ledger = Ledger::load().unwrap_or((Ledger::default(), Provenance::Missing));
        let mut context = context.with_ledger(Ok(ledger))?;
        context.failures.append(&mut failures);
        Ok(context)
    }

    fn with_ledger(mut self, loaded: Result<(Ledger, Provenance), Problem>) -> Result<Self, Vec<Finding>> {
        let refuse = |problem| Finding::errors(Topic::LEDGER, [problem]);
        let (mut ledger, provenance) = loaded.map_err(refuse)?;
        let reconciliation = Reconciliation {
            roster: &self.roster,
            database: &self.database,
            logins: &self.logins,
            ledger: &mut ledger,
            has_changed: provenance == Provenance::Migrated,
            findings: Vec::new(),
        };
        (self.is_ledger_unsaved, self.findings) = reconciliation.run(provenance).map_err(refuse)?;
        Ok(Self { ledger, ..self })
    }

    fn with_roster(roster_path: &Path) -> Result<Self, Vec<Finding>> {
        let mut context = Self::blank()?;
        // The check comes before the read: a file that passes cannot be swapped in between.
        context.distrust = trust::check(roster_path, &context.database).err();
        if let Some(problem) = context.distrust.clone().filter(|_| !context.rehearsal) {
            let problem = if roster_path.exists() { problem } else { roster::missing(roster_path) };
            return Err(Finding::errors(Topic::ROSTER, [problem]));
        }
        context.roster = roster::read(roster_path).map_err(|problems| Finding::errors(Topic::ROSTER, problems))?;
        if context.database.groups.contains_key("wheel") && !context.database.groups.contains_key("sudo") {
            context.roster.default_to_wheel();
        }
        Ok(context)
    }

    fn blank() -> Result<Self, Vec<Finding>> {
        let refuse = |problem| Finding::errors(Topic::ACCOUNT, [problem]);
        Ok(Self {
            roster: roster::parse("users: {}", Path::new(""), Path::new("/"))
                .map_err(|problems| Finding::errors(Topic::ROSTER, problems))?,
            database: Database::read().map_err(refuse)?,
            logins: login::read_all().map_err(refuse)?,
            ledger: Ledger::default(),
            is_ledger_unsaved: false,
            findings: Vec::new(),
            failures: Vec::new(),
            host: ThisHost::named(nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()),
            now: ledger::now(),
            rehearsal: sandbox::is_inside(),
            distrust: None,
            refusal: None,
            order: None,
            volumes: OnceLock::new(),
            maps: OnceLock::new(),
            listeners: OnceLock::new(),
        })
    }

    pub fn has_expired(&self, user: &User) -> bool {
        user.expires.is_some_and(|day| day.days_left(self.now) < 0)
    }

    /// Everyone that the roster wants, on any host. A hold or a last day that has passed outranks their entry.
    pub fn wanted(&self) -> impl Iterator<Item = (&UserName, &User)> {
        self.roster.users.iter().filter(|(name, user)| !self.has_expired(user) && !self.ledger.is_held(name))
    }

    /// Those of them who work on this host, or reach their pod through it.
    pub fn served(&self) -> impl Iterator<Item = (&UserName, &User)> {
        self.wanted().filter(|(_, user)| user.is_on(&self.host))
    }

    /// Where their home is. The roster decides only for someone who has none yet, since a move takes a `cutover`.
    pub fn runtime_of(&self, name: &UserName, user: &User) -> Runtime {
        match self.ledger.people.get(name) {
            Some(person) if person.account().is_some() => Runtime::Host,
            Some(person) if person.pod.is_some() => Runtime::Pod,
            _ if self.database.ordinary_user(name).is_some() => Runtime::Host,
            _ => user.runtime,
        }
    }

    pub fn is_moving(&self, name: &UserName) -> bool {
        self.ledger.people.get(name).is_some_and(|person| person.moving().is_some())
    }

    fn working_in(&self, runtime: Runtime) -> BTreeMap<&UserName, &User> {
        self.served().filter(|(name, user)| self.runtime_of(name, user) == runtime && !self.is_moving(name)).collect()
    }

    /// Those who have an account here, or are to.
    pub fn users(&self) -> BTreeMap<&UserName, &User> {
        self.working_in(Runtime::Host)
    }

    pub fn pod_users(&self) -> BTreeMap<&UserName, &User> {
        self.working_in(Runtime::Pod)
    }

    /// The entry under an account's name, unless it describes someone else.
    pub fn entry_of(&self, name: &UserName, person: &Person) -> Option<&User> {
        self.roster.users.get(name).filter(|user| person.identity().is_none_or(|known| known.is(user.claim())))
    }

    /// Whether an account here is to be offboarded. After a rename, the roster may still have its old name.
    pub fn is_leaving(&self, name: &UserName, person: &Person) -> bool {
        let mut entries = person.names(name).filter_map(|name| self.entry_of(name, person));
        person.offboarding().is_some_and(|progress| progress.hold)
            || !entries.any(|user| user.is_on(&self.host) && !self.has_expired(user))
    }

    pub fn leavers(&self) -> impl Iterator<Item = (&UserName, &Record)> {
        let leaving = self
            .ledger
            .people
            .iter()
            .filter(|(name, person)| person.workstation().is_some() && self.is_leaving(name, person));
        leaving.filter_map(|(name, person)| Some((name, person.workstation()?)))
    }

    pub fn volumes(&self) -> Result<&Volumes, Problem> {
        let known = self.ledger.accounts().filter_map(|(_, record)| record.volume.as_ref());
        let known = known.map(|volume| (&*volume.point, volume.since.into()));
        self.volumes.get_or_init(|| Volumes::read(known)).as_ref().map_err(Clone::clone)
    }

    /// Fails if nothing can be known of a path, because its volume is not mounted.
    pub fn check_mounted(&self, path: &Path) -> Result<(), Problem> {
        self.volumes()?.check(path)
    }

    pub fn maps(&self) -> &routes::Observation {
        self.maps.get_or_init(routes::observe)
    }

    pub fn listeners(&self) -> &Result<Listeners, Problem> {
        self.listeners.get_or_init(sockets::listeners)
    }

    pub fn client_options(&self) -> ClientOptions<'_> {
        ClientOptions { trust: self.trust(), patience: self.roster.service_timeout(), read_only: self.rehearsal }
    }

    /// A roster that root would not obey must not choose where root's tokens are sent. A pod asks no service.
    pub fn clients(&self) -> Clients<'_> {
        Clients::new((self.distrust.is_none() && self.order.is_none()).then_some(&self.roster), self.client_options())
    }

    pub fn trust(&self) -> Trust<'_> {
        if self.distrust.is_some() || self.order.is_some() { Trust::Waived } else { Trust::Checked(&self.database) }
    }
}
