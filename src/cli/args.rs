use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::commands::rehearse;
use crate::home::worker;

/// Gives each person in a roster an AI-coding workstation on this host.
///
/// Without a command it runs `apply`, which only adds.
#[derive(Debug, Parser)]
#[command(
    name = "provision-users",
    version,
    after_help = "Exit codes: 0 done, 1 failed or refused, 2 `plan --check` found changes, 64 wrong usage."
)]
pub struct Cli {
    /// The roster [default: $PROVISION_USERS_ROSTER, else /etc/provision-users/roster.yaml]
    #[arg(long, global = true, value_name = "PATH")]
    #[allow(clippy::doc_markdown, reason = "this is help text")]
    pub roster: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Log each step to standard error
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,
    /// Show what would change, and change nothing
    #[arg(long, global = true)]
    pub dry_run: bool,
    #[arg(long = rehearse::INNER.trim_start_matches('-'), hide = true)]
    pub inner: bool,
    #[command(flatten)]
    pub converge: Converge,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Clone, Copy, Debug, Args)]
pub struct Converge {
    /// Drop routes even if more than one, and over a third of them, would go
    #[arg(long)]
    pub allow_mass_removal: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Converge the host and the services
    Apply(Converge),
    /// Show what `apply` would do, with diffs, and write nothing
    Plan {
        /// Exit 2 if there is anything to change
        #[arg(long)]
        check: bool,
        #[command(flatten)]
        converge: Converge,
    },
    /// Really apply, on a throwaway copy-on-write view of this host
    Rehearse {
        #[command(flatten)]
        converge: Converge,
        /// A command to run in the view afterwards, such as `bash`
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    /// Check a roster offline, without root
    Validate,
    /// Show a row for each user, the drift and the last run
    Status,
    /// Test what each user can and cannot really do
    Doctor,
    /// Print the roster's JSON Schema, for editors
    Schema,
    #[command(name = worker::COMMAND, hide = true)]
    Worker,
}
