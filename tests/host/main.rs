//! The program, run as root in throwaway hosts against real systemd, sshd, Vault and Kubernetes.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod testbed;

mod accounts;
mod archives;
mod authentik;
mod base;
mod capacity;
mod claude;
mod clones;
mod commits;
mod credentials;
mod cut;
mod cutover;
mod departures;
mod doctor;
mod faults;
mod fleet;
mod follow;
mod holds;
mod homes;
mod import;
mod keys;
mod kubernetes;
mod login_orders;
mod logins;
mod lost_state;
mod offboard;
mod outages;
mod packaging;
mod people;
mod properties;
mod recorder;
mod rehearse;
mod rosters;
mod routes;
mod scale;
mod secrecy;
mod setup;
mod shells;
mod store;
mod units;
mod upgrade;
mod vault;
