//! The routine run: observe, plan, apply. Everything is decided in [`plan`], and [`apply`] only carries it out.

mod apply;
pub mod credentials;
mod plan;
mod shared;

use std::collections::BTreeMap;
use std::path::Path;

pub use apply::{apply, apply_for};
pub use plan::{Blueprint, Options, plan};
pub use shared::Remote;

use crate::ledger::Ledger;
use crate::model::{Finding, Problem, Subject, UserName};
use crate::roster::{self, Roster, User};
use crate::sandbox;
use crate::services::Clients;
use crate::services::transport::Terms;
use crate::sys::passwd::Database;
use crate::sys::trust::{self, Trust};

/// What every root command starts from. Without any part of it, nothing can safely be decided.
#[derive(Debug)]
pub struct Ground {
    pub roster: Roster,
    pub database: Database,
    pub ledger: Ledger,
    pub host_name: String,
    pub rehearsal: bool,
    /// Why a real run would refuse the roster. Only a rehearsal goes on with one.
    pub distrust: Option<Problem>,
}

impl Ground {
    pub fn load(roster_path: &Path) -> Result<Self, Vec<Finding>> {
        let refuse = |subject| move |problem| vec![Finding::error(None, subject, problem)];
        let database = Database::read().map_err(refuse(Subject::Account))?;
        let rehearsal = sandbox::is_inside();
        // The check comes before the read: a file that passes cannot be swapped in between.
        let distrust = trust::check(roster_path, &database).err();
        if let Some(problem) = distrust.clone().filter(|_| !rehearsal) {
            return Err(refuse(Subject::Roster)(if roster_path.exists() {
                problem
            } else {
                roster::missing(roster_path)
            }));
        }
        let roster = roster::read(roster_path)
            .map_err(|problems| problems.into_iter().flat_map(refuse(Subject::Roster)).collect::<Vec<_>>())?;
        let ledger = Ledger::load().map_err(refuse(Subject::Ledger))?;
        let host_name = nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { roster, database, ledger, host_name, rehearsal, distrust })
    }

    /// Everyone that the roster wants, on any host. A hold outranks the roster.
    pub fn wanted(&self) -> impl Iterator<Item = (&UserName, &User)> {
        self.roster.users.iter().filter(|(name, _)| !self.ledger.is_held(name))
    }

    /// Those of them who belong on this host.
    pub fn users(&self) -> BTreeMap<&UserName, &User> {
        self.wanted().filter(|(_, user)| user.is_on(&self.host_name)).collect()
    }

    pub fn terms(&self) -> Terms<'_> {
        Terms { trust: self.trust(), patience: self.roster.service_timeout(), read_only: self.rehearsal }
    }

    /// A roster that root would not obey must not choose where root's tokens are sent.
    pub fn clients(&self) -> Clients<'_> {
        Clients::new(self.distrust.is_none().then_some(&self.roster), self.terms())
    }

    pub fn trust(&self) -> Trust<'_> {
        if self.distrust.is_some() { Trust::Waived } else { Trust::Checked(&self.database) }
    }
}
