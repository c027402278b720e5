//! The values that every other module speaks in. Nothing here touches the host.

mod account;
mod credential;
mod digest;
mod finding;
mod id;
mod name;
mod observed;
mod plan;
mod problem;
mod runtime;
mod secret;
mod ssh_key;
mod tier;
mod token;

pub use account::Account;
pub use credential::{Credential, CredentialSource, Kind, Owner, Provider};
pub use digest::Digest;
pub use finding::{Finding, Severity, Topic};
pub use id::{Gid, Port, Ports, Uid};
pub use name::*;
pub use observed::Observed;
pub use plan::{Change, Effect, Plan, State, Step};
pub use problem::{Problem, Remedy};
pub use runtime::{Mark, Runtime};
pub use secret::Secret;
pub use ssh_key::SshKey;
pub use tier::Tier;
pub use token::random_token;
