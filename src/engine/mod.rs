//! The routine run: observe, plan, apply. Everything is decided in [`plan`], and [`apply`] only carries it out.

mod apply;
mod plan;

use std::path::{Path, PathBuf};

pub use apply::apply;
pub use plan::{Blueprint, Options, plan};

use crate::ledger::Ledger;
use crate::model::{Finding, Problem, Subject};
use crate::roster::{self, Roster};
use crate::sandbox;
use crate::sys::passwd::Database;
use crate::sys::trust::{self, Trust};

/// What every root command starts from. Without any part of it, nothing can safely be decided.
#[derive(Debug)]
pub struct Ground {
    pub roster_path: PathBuf,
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
        Ok(Self { roster_path: roster_path.to_owned(), roster, database, ledger, host_name, rehearsal, distrust })
    }

    pub fn trust(&self) -> Trust<'_> {
        if self.distrust.is_some() { Trust::Waived } else { Trust::Checked(&self.database) }
    }
}
