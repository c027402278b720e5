//! The arguments of `creds` and `auth`.

use std::path::PathBuf;

use clap::Subcommand;
use jiff::Timestamp;

use super::checked::checked;
use crate::commands::{auth, creds};
use crate::model::{CredentialName, CredentialSource, Kind, Provider, UserName, VariableName};

#[derive(Debug, Subcommand)]
pub enum Creds {
    /// Store a credential, with its value from standard input or a hidden prompt
    Set {
        #[arg(value_parser = checked::<CredentialName>)]
        name: CredentialName,
        /// anthropic, claude-oauth, openai, google, gemini, factory, github or other
        #[arg(long, value_parser = kind)]
        kind: Option<Kind>,
        /// Keep it private to this user
        #[arg(long, value_parser = checked::<UserName>)]
        user: Option<UserName>,
        #[arg(long)]
        description: Option<String>,
        /// When it stops working, as YYYY-MM-DD
        #[arg(long, value_name = "DATE", value_parser = date)]
        expires: Option<Timestamp>,
    },
    /// List the credentials, masked, with who uses each
    List,
    /// Remove a credential that the roster does not refer to
    Rm {
        name: String,
        /// Whose private credential it is
        #[arg(long, value_parser = checked::<UserName>)]
        user: Option<UserName>,
    },
    /// Seal the embedded store under a new key
    RotateKey,
    /// Write every credential to a file, under a passphrase
    Backup { file: PathBuf },
    /// Take in the credentials of a backup
    Restore {
        file: PathBuf,
        /// Also replace values that differ
        #[arg(long)]
        overwrite: bool,
    },
    /// Take in a JSON file with the sections factory, github and providers
    Import {
        file: PathBuf,
        /// Also replace values that differ
        #[arg(long)]
        overwrite: bool,
    },
}

impl Creds {
    pub fn request(&self) -> creds::Request<'_> {
        use creds::Request;
        match self {
            Self::Set { name, kind, user, description, expires } => Request::Set {
                name,
                user: user.as_ref(),
                kind: *kind,
                description: description.as_deref(),
                expires: *expires,
            },
            Self::List => Request::List,
            Self::Rm { name, user } => Request::Remove { name, user: user.as_ref() },
            Self::RotateKey => Request::RotateKey,
            Self::Backup { file } => Request::Backup(file),
            Self::Restore { file, overwrite } => Request::Restore { file, overwrite: *overwrite },
            Self::Import { file, overwrite } => Request::Import { file, overwrite: *overwrite },
        }
    }
}

#[derive(Debug, Subcommand)]
pub enum Auth {
    /// Show the login that each tool will use
    Status,
    /// Log in with a pasted token or the tool's own flow; for git, make or import an SSH key
    Login {
        /// claude, codex, gemini, factory, github or git; or a kind of credential
        #[arg(value_parser = provider)]
        provider: (Provider, Option<Kind>),
        /// Run the tool's own login
        #[arg(long)]
        flow: bool,
        /// For git: the private key to take
        #[arg(long, value_name = "FILE", conflicts_with = "flow")]
        import: Option<PathBuf>,
    },
    /// Remove your own login
    Revoke {
        #[arg(value_parser = provider)]
        provider: (Provider, Option<Kind>),
    },
    /// Keep a secret variable of your own, with its value from standard input or a hidden prompt
    Set {
        #[arg(value_parser = checked::<VariableName>)]
        name: VariableName,
    },
    /// Remove a variable of your own
    Unset {
        #[arg(value_parser = checked::<VariableName>)]
        name: VariableName,
    },
    /// Choose whether your logins on this host are the shared ones, or stay here
    Source {
        #[arg(value_parser = ["shared", "local"])]
        source: String,
    },
}

impl Auth {
    pub fn request(&self) -> auth::Request<'_> {
        use auth::Request;
        match self {
            Self::Status => Request::Status,
            Self::Login { provider: (provider, kind), flow, import } => {
                Request::Login { provider: *provider, kind: *kind, flow: *flow, key_file: import.as_deref() }
            }
            Self::Revoke { provider: (provider, _) } => Request::Revoke(*provider),
            Self::Set { name } => Request::Set(name),
            Self::Unset { name } => Request::Unset(name),
            Self::Source { source } => {
                Request::Source(if source == "local" { CredentialSource::Local } else { CredentialSource::Shared })
            }
        }
    }
}

fn kind(text: &str) -> Result<Kind, String> {
    if text == "other" { Ok(Kind::Other) } else { checked(text).map_err(|remedy| remedy + ", other") }
}

fn provider(text: &str) -> Result<(Provider, Option<Kind>), String> {
    Provider::named(text).map_err(|problem| problem.remedy)
}

fn date(text: &str) -> Result<Timestamp, &'static str> {
    text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).map_err(|_| "write it as 2027-01-31")
}
