//! The routine run: observe, plan, apply. Everything is decided in [`plan`], and [`apply`] only carries it out.

mod apply;
pub mod credentials;
mod plan;
mod shared;

use std::collections::BTreeMap;
use std::path::Path;

pub use apply::{apply, apply_for};
pub use plan::{Options, RunPlan, plan, plan_machine};
pub use shared::Remote;

use crate::ledger::Ledger;
use crate::model::{Finding, Problem, Topic, UserName};
use crate::roster::{self, Roster, User};
use crate::sandbox;
use crate::services::Clients;
use crate::services::transport::ClientOptions;
use crate::sys::passwd::Database;
use crate::sys::pool;
use crate::sys::trust::{self, Trust};

/// What every root command starts from. Without any part of it, nothing can safely be decided.
#[derive(Debug)]
pub struct Context {
    pub roster: Roster,
    pub database: Database,
    pub ledger: Ledger,
    pub host_name: String,
    pub rehearsal: bool,
    /// Why a real run would refuse the roster. Only a rehearsal goes on with one.
    pub distrust: Option<Problem>,
    /// Why a later roster in git is not the one in use.
    pub refusal: Option<Problem>,
}

impl Context {
    pub fn load(roster_path: &Path) -> Result<Self, Vec<Finding>> {
        let (ledger, context) = pool::both(Ledger::load, || Self::with_roster(roster_path));
        context?.with(ledger)
    }

    fn with(self, ledger: Result<Ledger, Problem>) -> Result<Self, Vec<Finding>> {
        ledger.map(|ledger| Self { ledger, ..self }).map_err(|problem| Finding::errors(Topic::LEDGER, [problem]))
    }

    fn with_roster(roster_path: &Path) -> Result<Self, Vec<Finding>> {
        let mut context = Self::blank()?;
        // The check comes before the read: a file that passes cannot be swapped in between.
        context.distrust = trust::check(roster_path, &context.database).err();
        if let Some(problem) = context.distrust.clone().filter(|_| !context.rehearsal) {
            return Err(Finding::errors(
                Topic::ROSTER,
                [if roster_path.exists() { problem } else { roster::missing(roster_path) }],
            ));
        }
        context.roster = roster::read(roster_path).map_err(|problems| Finding::errors(Topic::ROSTER, problems))?;
        Ok(context)
    }

    /// With a roster that lists nobody, and has every part off.
    pub fn without_roster() -> Result<Self, Vec<Finding>> {
        Self::blank()?.with(Ledger::load())
    }

    fn blank() -> Result<Self, Vec<Finding>> {
        Ok(Self {
            roster: roster::parse("users: {}", Path::new(""), Path::new("/"))
                .map_err(|problems| Finding::errors(Topic::ROSTER, problems))?,
            database: Database::read().map_err(|problem| Finding::errors(Topic::ACCOUNT, [problem]))?,
            ledger: Ledger::default(),
            host_name: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
            rehearsal: sandbox::is_inside(),
            distrust: None,
            refusal: None,
        })
    }

    /// Everyone that the roster wants, on any host. A hold outranks the roster.
    pub fn wanted(&self) -> impl Iterator<Item = (&UserName, &User)> {
        self.roster.users.iter().filter(|(name, _)| !self.ledger.is_held(name))
    }

    /// Those of them who belong on this host.
    pub fn users(&self) -> BTreeMap<&UserName, &User> {
        self.wanted().filter(|(_, user)| user.is_on(&self.host_name)).collect()
    }

    pub fn client_options(&self) -> ClientOptions<'_> {
        ClientOptions { trust: self.trust(), patience: self.roster.service_timeout(), read_only: self.rehearsal }
    }

    /// A roster that root would not obey must not choose where root's tokens are sent.
    pub fn clients(&self) -> Clients<'_> {
        Clients::new(self.distrust.is_none().then_some(&self.roster), self.client_options())
    }

    pub fn trust(&self) -> Trust<'_> {
        if self.distrust.is_some() { Trust::Waived } else { Trust::Checked(&self.database) }
    }
}
