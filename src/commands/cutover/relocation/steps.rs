//! What the two directions of a move share.

use crate::engine::{self, Excess, Goal, Holder, Occasion, Scope};
use crate::gated::Procedure;
use crate::ledger::{Ledger, Relocation};
use crate::model::{Finding, Mark, Problem, Topic, UserName};
use crate::report::Report;
use crate::roster::User;
use crate::services::kubernetes::pods::spec::{Purpose, Template};
use crate::services::kubernetes::pods::{Found, Workstations};

/// What each step of a move is planned from.
#[derive(Clone, Copy)]
pub struct Move<'a> {
    pub scope: Scope<'a>,
    pub pods: Workstations<'a>,
    pub holder: &'a Holder,
    pub user: &'a User,
    pub found: &'a Found,
    pub relocation: &'a Relocation,
}

/// Takes one procedure after another, each planned only when its turn comes, until one fails.
pub struct Progress {
    pub ledger: Ledger,
    pub report: Report,
    pub is_dry: bool,
}

impl Progress {
    pub fn new(ledger: Ledger, is_dry: bool) -> Self {
        Self { ledger, report: if is_dry { Report::planned(Vec::new(), Vec::new()) } else { Report::done() }, is_dry }
    }

    pub fn take<'a>(&mut self, name: &UserName, plan: impl FnOnce() -> Result<Procedure<'a>, Problem>) {
        if self.report.errors() > 0 {
            return;
        }
        match plan() {
            Ok(mut procedure) if self.is_dry => {
                // Nothing has been done, so a later procedure may plan the same again.
                procedure
                    .steps
                    .retain(|step| self.report.changes.iter().all(|said| said.summary != step.change.summary));
                self.report.merge(procedure.describe());
            }
            Ok(procedure) => self.report.merge(procedure.until_failure(&mut self.ledger)),
            Err(problem) => self.report.note(Finding::error(Some(name), Topic::POD, problem)),
        }
    }
}

impl Move<'_> {
    /// Before anything is noted or stopped, so that a wrong image or a full cluster disturbs nobody.
    pub fn try_image(self, purpose: Purpose, progress: &Progress) -> Result<(), Problem> {
        let name = self.holder.name();
        if progress.is_dry || self.scope.context.is_moving(name) {
            return Ok(());
        }
        if purpose == Purpose::TryToFit {
            let (context, mark) = (self.scope.context, Mark::new()?);
            let (section, host, base) = (self.pods.section, &*context.host.name, context.roster.base());
            self.pods.try_admission(&Template { section, name, mark: &mark, host, base }, self.found)?;
        }
        self.pods.with_mover(name, purpose, |_| Ok(()))
    }

    /// They keep their place in the Authentik group.
    pub fn cut(self, progress: &mut Progress) {
        let subjects = engine::each_for(self.scope, Occasion::Cut, self.holder.runtime());
        for (_, subject) in subjects.filter(|(topic, _)| *topic != Topic::GROUP) {
            progress.take(self.holder.name(), || {
                let mut excess = Excess::default();
                subject.excess(self.holder, Goal::Cut { is_urgent: true }, &mut excess).map(|()| excess.procedure)
            });
        }
    }
}
