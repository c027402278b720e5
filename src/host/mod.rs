//! The subjects that root converges itself. Each has `observe`, a pure `plan`, and `apply`.

pub mod accounts;
pub mod archive;
pub mod capacity;
pub mod firewall;
pub mod gateway;
pub mod owned;
pub mod ports;
pub mod presence;
pub mod routes;
pub mod settings;
pub mod shell;
pub mod sshd;
pub mod units;
