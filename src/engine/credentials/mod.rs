//! Delivers credentials, and collects the logins that users made themselves.

pub mod deliver;
pub mod files;
pub mod hand;
pub mod in_use;
pub mod private;
pub mod resolve;
pub mod store;
pub mod sync;
