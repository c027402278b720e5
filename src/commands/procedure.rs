//! The steps of a gated command. Unlike the routine run's, these may take things away.

use crate::ledger::Ledger;
use crate::model::{Change, Finding, Plan, Problem, Step, Topic};
use crate::report::Report;

pub type Action<'a> = Box<dyn FnOnce(&mut Ledger) -> Result<(), Problem> + 'a>;
pub type Procedure<'a> = Plan<Action<'a>>;

impl<'a> Procedure<'a> {
    pub fn add(&mut self, change: Change, action: impl FnOnce(&mut Ledger) -> Result<(), Problem> + 'a) {
        self.step(change, Box::new(action));
    }

    pub fn describe(self) -> Report {
        Report::planned(Step::changes(&self.steps), self.findings)
    }

    /// Takes every step, whatever becomes of the others.
    pub fn attempt_all(self, ledger: &mut Ledger) -> Report {
        self.carry_out(ledger, false)
    }

    /// Takes no step after one that failed.
    pub fn until_failure(self, ledger: &mut Ledger) -> Report {
        self.carry_out(ledger, true)
    }

    fn carry_out(self, ledger: &mut Ledger, stop: bool) -> Report {
        let mut report = Report::done();
        self.findings.into_iter().for_each(|finding| report.note(finding));
        for Step { change, action } in self.steps {
            if stop && report.errors() > 0 {
                break;
            }
            report.record(&change, action(ledger));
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
