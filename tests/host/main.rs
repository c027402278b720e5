//! The program, run as root in throwaway hosts against real systemd, sshd, Vault and Kubernetes.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod testbed;

mod accounts;
mod archives;
mod authentik;
mod claude;
mod clones;
mod credentials;
mod cutover;
mod doctor;
mod homes;
mod kubernetes;
mod logins;
mod offboard;
mod outages;
mod rehearse;
mod rosters;
mod routes;
mod secrecy;
mod store;
mod units;
mod vault;
