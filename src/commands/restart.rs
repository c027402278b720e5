//! A user's restart of their own server. They have no sudo rule: root answers on a unix socket, where the kernel says
//! who is asking, and takes nothing from them but a service's name.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::Context;
use nix::sys::socket::{getsockopt, sockopt};

use crate::ledger::{self, holds};
use crate::model::{Checked, Problem, Remedy, ServiceName, Uid};
use crate::pod;
use crate::report::log;
use crate::sys::dir::Attributes;
use crate::sys::files;
use crate::sys::lock::AccessLock;
use crate::sys::systemd::{self, Activity};
use crate::web::routes::Routes;

/// The hidden subcommand.
pub const COMMAND: &str = "__restart";
const SOCKET: &str = "/run/provision-users-restart.sock";

pub fn not_theirs(service: &ServiceName) -> Problem {
    Problem::new(format!("you have no server `{service}`"), "your page lists those that you have")
}

pub fn ask(service: &ServiceName) -> Result<String, Problem> {
    let exchange = || {
        let mut stream = UnixStream::connect(SOCKET)?;
        stream.write_all(service.as_bytes())?;
        stream.shutdown(std::net::Shutdown::Write)?;
        anyhow::Ok(serde_json::from_reader::<_, Result<(), Problem>>(stream)?)
    };
    if pod::is_inside() {
        files::write(&pod::standing::restart_request(service), b"", Attributes::PRIVATE)?;
    } else {
        exchange().context("cannot ask for the restart").remedy("ask an admin to run `provision-users apply`")??;
    }
    Ok(format!("`{service}` is restarting, with your present logins and variables."))
}

pub fn serve() -> anyhow::Result<()> {
    let mut stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let asker = Uid(getsockopt(&stream, sockopt::PeerCredentials)?.uid());
    stream.set_read_timeout(Some(Duration::from_secs(2)))?;
    let name = io::read_to_string((&mut stream).take(64))?;
    let answer = ServiceName::parse(&name).and_then(|service| restart(asker, &service));
    Ok(stream.write_all(&serde_json::to_vec(&answer)?)?)
}

fn restart(asker: Uid, service: &ServiceName) -> Result<(), Problem> {
    let _lock = AccessLock::acquire();
    let routes = Routes::load()?.unwrap_or_default();
    let route = routes.users.values().find(|route| {
        route.is_of_account(asker)
            && route.profile.servers.contains_key(service)
            && !route.is_parked
            && route.is_open(ledger::now())
    });
    let user = &route
        .filter(|route| !holds::exists(&route.profile.user, asker))
        .ok_or_else(|| not_theirs(service))?
        .profile
        .user;
    let unit = service.unit(user);
    // A run leaves the unit disabled while the host is at its ceiling of active users.
    let is_running = systemd::activities(std::slice::from_ref(&unit))?.get(&unit) == Some(&Activity::Running);
    if !is_running && systemd::systemctl(&["is-enabled"], [unit.as_str()]).is_err() {
        let cause = format!("{unit} is switched off, or waits for room on this host");
        return Err(Problem::new(cause, "ask an admin to run `provision-users status`"));
    }
    let _ = systemd::systemctl(&["reset-failed"], [unit.as_str()]);
    let restarted = systemd::systemctl(&["restart", "--no-block"], [unit.as_str()]).map(drop);
    log::audit(user, &format!("restart {unit}"), user, restarted.is_ok());
    restarted
}
