//! One module for each command.

pub mod apply;
pub mod auth;
pub mod creds;
pub mod cutover;
pub mod doctor;
pub mod import;
pub mod init;
pub mod offboard;
pub mod open;
pub mod page;
pub mod pod;
pub mod prepare;
pub mod rehearse;
pub mod restart;
pub mod restore;
mod secret_input;
pub mod setup;
pub mod status;
pub mod validate;
pub mod watch;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use serde::Serialize;

use crate::engine::Context;
use crate::model::{Finding, Problem, Tier, Topic, UserName};
use crate::report::receipt::Receipt;
use crate::report::{Report, text};
use crate::source;
use crate::sys::lock::Lock;
use crate::sys::text::shell_word;
use crate::sys::{privilege, trust};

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

pub fn refusal(subject: Topic) -> impl Fn(Problem) -> Vec<Finding> {
    move |problem| vec![Finding::error(None, subject, problem)]
}

/// The options that every command shares.
#[derive(Debug)]
pub struct Invocation {
    pub roster: PathBuf,
    /// No roster is named, and the host has a `source.yaml`.
    pub follows_git: bool,
    pub json: bool,
    pub dry_run: bool,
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

    pub fn context(&self) -> Result<Context, Vec<Finding>> {
        let (path, refusal) = self.roster_in_use()?;
        let mut context = Context::load(&path)?;
        context.refusal = refusal;
        Ok(context)
    }

    /// With the reason why a later one in git is not.
    fn roster_in_use(&self) -> Result<(PathBuf, Option<Problem>), Vec<Finding>> {
        if !self.follows_git {
            return Ok((self.roster.clone(), None));
        }
        source::State::load().and_then(|state| Ok((state.roster()?, state.refusal))).map_err(refusal(Topic::ROSTER))
    }

    /// Fetches the roster first, if it comes from git.
    fn fresh_context(&self, lock: &Lock) -> Result<Context, Vec<Finding>> {
        let failure = self.follows_git.then(|| source::refresh(lock)).and_then(Result::err);
        let mut context = self.context()?;
        context.refusal = failure.or(context.refusal);
        Ok(context)
    }

    /// For a command whose whole answer is one message.
    fn say(&self, message: &str) -> Exit {
        self.print(&serde_json::json!({"message": message}), |out| writeln!(out, "{message}"));
        Exit::Done
    }

    /// What a changing command starts with. A dry run takes no lock.
    fn begin(&self) -> Result<(Option<Lock>, Context), Vec<Finding>> {
        require_root()?;
        let lock = (!self.dry_run).then(Lock::acquire).transpose().map_err(refusal(Topic::LEDGER))?;
        Ok((lock, self.context()?))
    }

    /// Ends a gated command with its receipt.
    fn conclude(&self, user: &UserName, action: &str, mut report: Report, remains: Vec<String>) -> Exit {
        let receipt = Receipt::of(user, action, &report, remains);
        let filed = (!self.dry_run).then(|| receipt.file()).transpose();
        let path = filed.clone().unwrap_or_default();
        report.keep(filed.map(drop));
        let json = serde_json::json!({
            "changes_are": report.tense, "changes": report.changes, "findings": report.findings, "remains": receipt.remains, "receipt": path,
        });
        self.print(&json, |out| {
            text::by_user(out, &report.changes, &report.findings)?;
            receipt.remains.iter().try_for_each(|what| writeln!(out, "Remains: {}.", text::printable(what)))?;
            path.iter().try_for_each(|path| writeln!(out, "Receipt: {}", path.display()))?;
            let unfinished = if receipt.finished || self.dry_run {
                String::new()
            } else {
                format!(" The {action} is unfinished: run it again.")
            };
            text::summary(out, &(report.summary() + &unfinished), report.errors() == 0)
        });
        Exit::after(&report.findings)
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
    if crate::pod::is_inside() {
        let problem =
            Problem::new("this command is for root on the host", "in a pod, use your page or `provision-users auth`");
        return Err(refusal(Topic::ACCOUNT)(problem));
    }
    // sudo resets PATH and drops our variables, so the command names everything in full.
    let variables = ["PROVISION_USERS_ROSTER", "WORKSTATION_CONFIG_BASE"].into_iter();
    let variables = variables.filter_map(|name| Some(format!("{name}={}", shell_word(&std::env::var(name).ok()?))));
    let program = std::env::current_exe().unwrap_or_else(|_| "provision-users".into()).into_os_string();
    let words =
        std::iter::once(program).chain(std::env::args_os().skip(1)).map(|word| shell_word(&word.to_string_lossy()));
    let remedy = format!("run: sudo {}", variables.chain(words).collect::<Vec<_>>().join(" "));
    Err(refusal(Topic::ACCOUNT)(Problem::new("this command needs root", remedy)))
}

/// A dry run needs no confirmation.
fn confirmed(name: &UserName, confirm: Option<&str>, dry_run: bool) -> Result<(), Problem> {
    if confirm == Some(name) || dry_run && confirm.is_none() {
        return Ok(());
    }
    Err(Problem::new(
        format!("this takes things away from {name}, and is not confirmed"),
        format!("look with --dry-run, then add --confirm {name}"),
    ))
}

/// Refuses unless another admin can still use sudo here.
fn spare_last_admin(context: &Context, name: &UserName) -> Result<(), Problem> {
    let listed = context.users().into_iter().filter(|(_, user)| user.tier == Tier::Admin).map(|(other, _)| other);
    // Without a roster, anyone whom the ledger knows will do.
    let known = context.ledger.accounts().map(|(other, _)| other).filter(|_| !context.failures.is_empty());
    let is_left = |other: &UserName| other != name && context.ledger.offboarding(other).is_none();
    if listed.chain(known).any(|other| is_left(other) && trust::is_sudoer(other, &context.database)) {
        return Ok(());
    }
    Err(Problem::new(format!("{name} is the last admin of this host"), "list another admin, and `apply`, first"))
}
