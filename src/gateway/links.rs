//! One-time sign-in links, and the unix socket on which they are asked for. The kernel says who is asking.

use std::collections::VecDeque;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::Context;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::net::UnixListener;

use crate::model::{Digest, Problem, Remedy, Secret, UserName, random_token};
use crate::web::LINK_SOCKET;
use crate::web::routes::RouteId;

pub const PATH: &str = "/_workstation/open/";
const LIFETIME: SignedDuration = SignedDuration::from_mins(5);
const MAX_PER_USER: usize = 16;
const MAX_MISSES_A_MINUTE: u32 = 20;
pub const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub struct LinkRequest {
    pub user: UserName,
    /// The person behind root. It counts only from root.
    pub by: String,
}

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub user: UserName,
    pub url: Secret,
    pub expires: Timestamp,
}

struct Pending {
    key: Digest,
    route: RouteId,
    expires: Timestamp,
}

#[derive(Default)]
pub struct Links {
    pending: VecDeque<Pending>,
    /// When the present minute began, and the misses in it.
    misses: Option<(Instant, u32)>,
}

impl Links {
    pub fn make(&mut self, route: &RouteId) -> Result<(Secret, Timestamp), Problem> {
        let now = crate::ledger::now();
        self.pending.retain(|link| now < link.expires);
        if self.pending.iter().filter(|link| link.route == *route).count() >= MAX_PER_USER
            && let Some(oldest) = self.pending.iter().position(|link| link.route == *route)
        {
            self.pending.remove(oldest);
        }
        let (token, expires) = (random_token()?, now.saturating_add(LIFETIME).unwrap_or(now));
        self.pending.push_back(Pending { key: Digest::of(token.expose()), route: route.clone(), expires });
        Ok((token, expires))
    }

    pub fn route_of(&self, key: &Digest, now: Timestamp) -> Option<RouteId> {
        self.pending.iter().find(|link| link.key == *key && now < link.expires).map(|link| link.route.clone())
    }

    pub fn use_up(&mut self, key: &Digest) {
        self.pending.retain(|link| link.key != *key);
    }

    /// Tells whether there have been too many. A right link still works then, or anyone could lock everyone out.
    pub fn count_miss(&mut self) -> bool {
        let recent = self.misses.filter(|(start, _)| start.elapsed() < Duration::from_mins(1));
        let (start, misses) = recent.unwrap_or((Instant::now(), 0));
        self.misses = Some((start, misses.saturating_add(1)));
        misses >= MAX_MISSES_A_MINUTE
    }
}

pub fn listen() -> io::Result<UnixListener> {
    let _ = std::fs::remove_file(LINK_SOCKET);
    let listener = UnixListener::bind(LINK_SOCKET)?;
    std::fs::set_permissions(LINK_SOCKET, Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// The other end of that socket. It waits for a gateway that is just starting.
pub fn ask(request: &LinkRequest) -> Result<Link, Problem> {
    let exchange = || {
        let start = Instant::now();
        let mut stream = loop {
            match UnixStream::connect(LINK_SOCKET) {
                Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(20)),
                connected => break connected?,
            }
        };
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(&serde_json::to_vec(request)?)?;
        stream.shutdown(std::net::Shutdown::Write)?;
        anyhow::Ok(serde_json::from_reader(stream)?)
    };
    exchange()
        .context("the gateway does not answer")
        .remedy("an admin can see why with `journalctl -u provision-users-gateway`")?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_lasts_five_minutes() {
        let (mut links, route) = (Links::default(), RouteId::new().unwrap());
        let key = Digest::of(links.make(&route).unwrap().0.expose());
        let after = |seconds| links.route_of(&key, Timestamp::now() + SignedDuration::from_secs(seconds));
        assert_eq!((after(240), after(301)), (Some(route), None));
    }
}
