use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::checked::checked;
use super::credentials::{Auth, Creds};
use crate::commands::{page, pod, rehearse, restart, watch};
use crate::gateway;
use crate::home::inherit::launch;
use crate::host::firewall;
use crate::ledger::Stage;
use crate::model::UserName;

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
        /// Keep the view up, with a gateway on loopback, and print a link for each non-admin
        #[arg(long)]
        web: bool,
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
    /// Remove someone in stages; without a user, list who is at which stage
    Offboard(Offboard),
    /// Bring back a destroyed account from its archive
    Restore {
        #[arg(value_parser = checked::<UserName>)]
        user: UserName,
        #[arg(long, value_name = "ARCHIVE")]
        from: PathBuf,
    },
    /// Bring someone exactly to their tier, move them between host and pod, or undo that
    Cutover(Cutover),
    /// Keep and rotate the credentials that users are given
    #[command(subcommand)]
    Creds(Creds),
    /// Your own logins to Claude, Codex, Gemini and git; needs no root
    Auth {
        #[command(subcommand)]
        command: Option<Auth>,
    },
    /// Print a one-time link that signs you in to the gateway; needs no root
    Open {
        /// Whose, if you are root
        #[arg(value_parser = checked::<UserName>)]
        user: Option<UserName>,
    },
    /// Write a starter roster, and the files that it names
    Init {
        /// Where to [default: the roster's folder]
        dir: Option<PathBuf>,
    },
    /// Print a roster for a hand-run host, from its accounts, maps and Vault
    Import(Import),
    /// Install the packages, the tools, the machine-wide layer and the timer
    Setup,
    /// Print the roster's JSON Schema, for editors
    Schema,
    #[command(name = launch::COMMAND, hide = true)]
    Prepare { program: String },
    #[command(name = watch::COMMAND, hide = true)]
    Watch,
    #[command(name = gateway::COMMAND, hide = true)]
    Gateway,
    #[command(name = page::COMMAND, hide = true)]
    Page,
    #[command(name = restart::COMMAND, hide = true)]
    Restart,
    #[command(name = firewall::COMMAND, hide = true)]
    KeepPorts,
    #[command(name = crate::pod::COMMAND, hide = true, subcommand)]
    Pod(pod::Part),
    #[command(name = "__manual", hide = true)]
    Manual { share: PathBuf },
    #[command(name = "__image", hide = true)]
    Image { packages: PathBuf, tools: PathBuf },
}

#[derive(Debug, Args)]
#[allow(clippy::struct_excessive_bools, reason = "each is a flag")]
#[command(group = clap::ArgGroup::new("what").args(["stage", "hold", "release"]).multiple(true).requires("user"))]
pub struct Offboard {
    #[arg(value_parser = checked::<UserName>, requires = "what")]
    pub user: Option<UserName>,
    /// cut (1) closes every way in, revoke (2) takes the shared grants, destroy (3) archives and deletes
    #[arg(long, value_parser = stage)]
    pub stage: Option<Stage>,
    /// The user's name again, which destroy needs
    #[arg(long, value_name = "USER")]
    pub confirm: Option<String>,
    /// Cut a user who is still in the roster, until --release
    #[arg(long)]
    pub hold: bool,
    /// End a hold, so that the roster decides again
    #[arg(long, conflicts_with_all = ["stage", "hold"])]
    pub release: bool,
    /// With revoke, also end their Authentik sessions and refresh tokens, in every application
    #[arg(long)]
    pub end_sessions: bool,
    /// Cut everyone who has left the roster or expired
    #[arg(long, conflicts_with_all = ["user", "confirm", "end_sessions"])]
    pub due: bool,
    /// With --due, go ahead even if more than one account, and over a third of them, would be cut
    #[arg(long, requires = "due")]
    pub allow_mass_removal: bool,
    /// For the timer: only if the roster has `offboard.automatic`
    #[arg(long, requires = "due", hide = true)]
    pub if_automatic: bool,
}

#[derive(Debug, Args)]
pub struct Cutover {
    #[arg(value_parser = checked::<UserName>)]
    pub user: UserName,
    /// The user's name again
    #[arg(long, value_name = "USER")]
    pub confirm: Option<String>,
    /// Put everything back as it was before the last cutover
    #[arg(long)]
    pub rollback: bool,
    /// How long to wait for the user to be idle
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    pub wait: u64,
    /// Go ahead even if they are at work
    #[arg(long)]
    pub force: bool,
}

#[derive(Debug, Args)]
pub struct Import {
    /// The Vault that lists the cluster's users [default: that of the present roster, if any]
    #[arg(long, value_name = "URL", requires = "vault_token_file")]
    pub vault_address: Option<String>,
    #[arg(long, value_name = "FILE", requires = "vault_address")]
    pub vault_token_file: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "vault_address")]
    pub vault_ca_file: Option<PathBuf>,
    /// Where in Vault that list is
    #[arg(long, value_name = "MOUNT/PATH#FIELD", default_value = "secret/platform#k8s_users")]
    pub k8s_users: String,
}

fn stage(text: &str) -> Result<Stage, &'static str> {
    match text {
        "cut" | "1" => Ok(Stage::Cut),
        "revoke" | "2" => Ok(Stage::Revoke),
        "destroy" | "3" => Ok(Stage::Destroy),
        _ => Err("use cut, revoke or destroy"),
    }
}
