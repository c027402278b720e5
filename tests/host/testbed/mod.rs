//! Throwaway hosts, and the servers around them. Each test has a network of its own, with nothing but loopback.

pub mod authentik;
pub mod cluster;
mod daemon;
mod host;
mod issuer;
pub mod node;
pub mod recorder;
pub mod site;
pub mod tls;
pub mod vault;
pub mod visitor;
pub mod vm;
mod watchdog;
pub mod web;

use std::cell::Cell;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub use host::{Host, Run};
use nix::sched::{CloneFlags, setns, unshare};

pub const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// How long a test waits for any one thing.
const PATIENCE: Duration = Duration::from_mins(3);

pub const OPS: &str = "  ops: {authentik_user: ops.login, k8s_user: ops, tier: admin}\n";
pub const DEV1: &str = "  dev1: {authentik_user: dev.one, k8s_user: dev1, tier: power-user}\n";
pub const DEV2: &str = "  dev2: {authentik_user: second98, k8s_user: d2, tier: namespace-owner, namespaces: [books]}\n";
pub const INHERIT: &str = "inherit: {base: /srv/base, managed_settings: /srv/managed-settings.json}\n";
pub const REPO: &str = "repo: {url: /srv/infra.git, branch: master}\n";
pub const KUBECONFIG: &str =
    "kubernetes: {server: 'https://127.0.0.1:6443', oidc: {issuer: 'https://127.0.0.1:9443/', client_id: k8s}}\n";

/// The three tiers, each with the address `ACCOUNT@example.com`.
pub fn team() -> String {
    let with_email = |line: &str| {
        format!(
            "{}, email: {}@example.com}}\n",
            line.trim_end().trim_end_matches('}'),
            line.split(':').next().unwrap().trim()
        )
    };
    [OPS, DEV1, DEV2].map(with_email).concat()
}

/// A power-user's roster line. `more` holds further keys, each after a comma.
pub fn user(name: &str, more: &str) -> String {
    format!("  {name}: {{authentik_user: {name}.login, k8s_user: {name}, tier: power-user{more}}}\n")
}

/// A part that `tests/testbed/install` has built.
pub fn part(name: &str) -> PathBuf {
    let cache = std::env::var("PROVISION_USERS_TESTBED").unwrap_or("/var/cache/provision-users-testbed".into());
    let path = Path::new(&cache).join(name);
    assert!(path.exists(), "{} is missing: run tests/run", path.display());
    path
}

thread_local!(static ISOLATED: Cell<bool> = const { Cell::new(false) });

/// Moves this thread, and all that it starts from now on, into a network of its own, and limits its time.
pub fn isolate() {
    if !ISOLATED.replace(true) {
        watchdog::watch();
        unshare(CloneFlags::CLONE_NEWNET).expect("the testbed needs root: run tests/run");
        assert!(Command::new("ip").args(["link", "set", "lo", "up"]).status().unwrap().success());
    }
}

/// Moves this thread into another of the test's networks, where [`isolate`] then leaves it.
fn join_network(namespace: &File) {
    setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
    ISOLATED.set(true);
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(10);
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(300));
    }
}
