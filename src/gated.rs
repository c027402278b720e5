//! The steps of a gated command. Unlike the routine run's, these may take things away.

use crate::ledger::Ledger;
use crate::model::{Change, Finding, Plan, Problem, Step, Topic};
use crate::report::Report;

/// Whatever removes an account, a home, a member or a grant asks for one. Only a [`Procedure`]'s steps are given it.
#[derive(Debug)]
pub struct Permit(());

pub type Action<'a> = Box<dyn FnOnce(&mut Ledger, &Permit) -> Result<(), Problem> + 'a>;
pub type Procedure<'a> = Plan<Action<'a>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum OnFailure {
    GoOn,
    Stop,
}

impl<'a> Procedure<'a> {
    pub fn add(&mut self, change: Change, action: impl FnOnce(&mut Ledger) -> Result<(), Problem> + 'a) {
        self.add_removal(change, |ledger, _| action(ledger));
    }

    pub fn add_removal(
        &mut self,
        change: Change,
        action: impl FnOnce(&mut Ledger, &Permit) -> Result<(), Problem> + 'a,
    ) {
        self.step(change, Box::new(action));
    }

    pub fn describe(self) -> Report {
        Report::planned(Step::changes(&self.steps), self.findings)
    }

    /// Takes every step, whatever becomes of the others.
    pub fn attempt_all(self, ledger: &mut Ledger) -> Report {
        self.carry_out(ledger, OnFailure::GoOn)
    }

    /// Takes no step after one that failed.
    pub fn until_failure(self, ledger: &mut Ledger) -> Report {
        self.carry_out(ledger, OnFailure::Stop)
    }

    fn carry_out(self, ledger: &mut Ledger, on_failure: OnFailure) -> Report {
        let mut report = Report::done();
        self.findings.into_iter().for_each(|finding| report.note(finding));
        for Step { change, action } in self.steps {
            if on_failure == OnFailure::Stop && report.errors() > 0 {
                break;
            }
            report.record(&change, action(ledger, &Permit(())));
        }
        report
    }
}

impl Report {
    /// Notes a failure to keep our own records.
    pub fn keep(&mut self, written: Result<(), Problem>) {
        written.unwrap_or_else(|problem| self.note(Finding::error(None, Topic::LEDGER, problem)));
    }
}
