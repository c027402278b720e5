//! The list of subjects. None imports another; each finds in the plan what those above it have settled.
#![allow(clippy::unnecessary_wraps, reason = "a subject that is always on has the same `observe` as the others")]

mod accounts;
mod budgets;
mod clones;
mod cluster;
mod credentials;
mod gateway;
mod git_identity;
mod group;
mod inherit;
mod k8s_users;
mod kubeconfig;
mod pods;
mod policies;
mod ports;
mod private_ports;
mod routes;
mod sessions;
mod settings;
mod shell;
mod ssh_access;
mod ssh_keys;
mod sudo;
mod units;
mod vault_token;
mod volumes;

use super::subject::Registration;
use crate::model::Runtime;

pub fn of(runtime: Runtime) -> &'static [Registration] {
    match runtime {
        Runtime::Host => SUBJECTS,
        Runtime::Pod => OF_PODS,
    }
}

/// Those that need no account on this host. The others would take a pod's UID for one.
const OF_PODS: &[Registration] = &[
    gateway::SUBJECT,
    credentials::SUBJECT,
    k8s_users::SUBJECT,
    cluster::SUBJECT,
    policies::SUBJECT,
    pods::SUBJECT,
    group::SUBJECT,
];

const SUBJECTS: &[Registration] = &[
    accounts::SUBJECT,
    volumes::SUBJECT,
    sudo::SUBJECT,
    shell::SUBJECT,
    settings::SUBJECT,
    inherit::SUBJECT,
    ssh_keys::SUBJECT,
    ssh_access::SUBJECT,
    kubeconfig::SUBJECT,
    git_identity::SUBJECT,
    clones::SUBJECT,
    ports::SUBJECT,
    private_ports::SUBJECT,
    routes::SUBJECT,
    budgets::SUBJECT,
    units::SUBJECT,
    gateway::SUBJECT,
    sessions::SUBJECT,
    credentials::SUBJECT,
    k8s_users::SUBJECT,
    cluster::SUBJECT,
    policies::SUBJECT,
    vault_token::SUBJECT,
    pods::SUBJECT,
    group::SUBJECT,
];
