//! Accounts, their groups and their subordinate IDs.

mod actions;
mod gated;
pub mod login;
mod numbers;
mod observe;
mod plan;
mod settings;
pub mod subordinates;

pub use actions::{Action, DEFAULT_SHELL, apply};
pub use gated::{delete, join, leave, recreate};
pub use observe::observe;
pub use plan::{Wanted, plan};
pub use settings::Settings;
