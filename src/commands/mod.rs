//! One module for each command.

pub mod apply;
pub mod doctor;
pub mod rehearse;
pub mod status;
pub mod validate;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use serde::Serialize;

use crate::model::{Finding, Problem, Subject};
use crate::report::{Report, text};
use crate::sys::privilege;
use crate::sys::text::shell_word;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done,
    Failed,
    ChangesFound,
    WrongUsage,
    /// What a command run in a rehearsal exited with.
    Passed(u8),
}

impl Exit {
    pub fn code(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Failed => 1,
            Self::ChangesFound => 2,
            Self::WrongUsage => 64,
            Self::Passed(code) => code,
        }
    }

    pub fn after(findings: &[Finding]) -> Self {
        if findings.iter().any(Finding::is_error) { Self::Failed } else { Self::Done }
    }
}

/// `Err` means that the command did not start, and changed nothing.
pub type Outcome = Result<Exit, Vec<Finding>>;

pub fn refusal(subject: Subject) -> impl Fn(Problem) -> Vec<Finding> {
    move |problem| vec![Finding::error(None, subject, problem)]
}

/// The options that every command shares.
#[derive(Debug)]
pub struct Invocation {
    pub roster: PathBuf,
    pub json: bool,
}

type Stdout = BufWriter<anstream::AutoStream<io::StdoutLock<'static>>>;

impl Invocation {
    /// Prints a result. A reader that has gone away, such as `head`, does not change what the command did.
    pub fn print(&self, json: &impl Serialize, text: impl FnOnce(&mut Stdout) -> io::Result<()>) {
        let mut out = BufWriter::new(anstream::stdout().lock());
        let written = if self.json {
            serde_json::to_writer_pretty(&mut out, json).map_err(io::Error::from).and_then(|()| writeln!(out))
        } else {
            text(&mut out)
        };
        if let Err(error) = written.and_then(|()| out.flush())
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            tracing::error!("cannot write to standard output: {error}");
        }
    }

    pub fn show(&self, report: &Report) -> Exit {
        self.print(report, |out| text::report(out, report));
        Exit::after(&report.findings)
    }
}

pub fn require_root() -> Result<(), Vec<Finding>> {
    if privilege::is_root() {
        return Ok(());
    }
    // sudo resets PATH and drops our variables, so the command names everything in full.
    let variables = ["PROVISION_USERS_ROSTER", "WORKSTATION_CONFIG_BASE"].into_iter();
    let variables = variables.filter_map(|name| Some(format!("{name}={}", shell_word(&std::env::var(name).ok()?))));
    let program = std::env::current_exe().unwrap_or_else(|_| "provision-users".into()).into_os_string();
    let words =
        std::iter::once(program).chain(std::env::args_os().skip(1)).map(|word| shell_word(&word.to_string_lossy()));
    let remedy = format!("run: sudo {}", variables.chain(words).collect::<Vec<_>>().join(" "));
    Err(refusal(Subject::Account)(Problem::new("this command needs root", remedy)))
}
