//! What the gateway and each user's page share: the routes that root publishes, replies, and forwarding.

pub mod cookies;
pub mod forward;
pub mod reply;
pub mod routes;

use std::future::Future;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use anyhow::Context;
use http::HeaderName;

use crate::model::UserName;

/// The system account of the gateway, and its group.
pub const ACCOUNT: &str = "provision-gateway";
/// The gateway's own folders.
pub const RUN_DIR: &str = "/run/provision-users-gateway";
pub const STATE_DIR: &str = "/var/lib/provision-users-gateway";
pub const LINK_SOCKET: &str = "/run/provision-users-gateway/links.sock";
pub const METRICS: &str = "/run/provision-users-gateway/metrics.prom";
/// The last run's `status`, for admins.
pub const STATUS: &str = "/run/provision-users/status.json";

pub const TERMINAL_PROGRAMS: [&str; 2] = ["ttyd", "tmux"];

pub const PAGE: &str = "/_workstation/";
pub const TERMINAL: &str = "/_workstation/terminal/";
pub const APPS: &str = "/_workstation/apps/";
pub const API: &str = "/_workstation/api/";
/// Before a page load, the gateway asks a user's page for this and the service's name. No visitor can.
pub const ARRIVAL: &str = "/arrival/";

/// Tells a user's page about them.
pub const PROFILE_HEADER: HeaderName = HeaderName::from_static("x-workstation-profile");
/// Present if they came by a link, and so can sign out.
pub const SESSION_HEADER: HeaderName = HeaderName::from_static("x-workstation-session");

pub fn page_socket(user: &UserName) -> PathBuf {
    format!("/run/provision-users-page/{user}.sock").into()
}

/// The socket that systemd has put on standard input.
pub fn inherited_socket() -> anyhow::Result<OwnedFd> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    let listens = nix::sys::socket::getsockopt(&socket, nix::sys::socket::sockopt::AcceptConn);
    anyhow::ensure!(listens == Ok(true), "standard input is no listening socket");
    Ok(socket)
}

/// Runs a server on this one thread.
pub fn run(server: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start")?;
    tokio::task::LocalSet::new().block_on(&runtime, server)
}
