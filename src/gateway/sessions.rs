//! The sessions that began with a link. They outlast a restart, and only their digests are kept.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::connection::Lease;
use crate::ledger;
use crate::model::{Digest, Problem, Secret, random_token};
use crate::web::STATE_DIR;
use crate::web::routes::RouteId;

pub const LIFETIME: SignedDuration = SignedDuration::from_hours(14 * 24);
const MAX_PER_USER: usize = 32;
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Session {
    pub route: RouteId,
    ends: Timestamp,
    #[serde(skip)]
    pub lease: Lease,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Sessions {
    sessions: BTreeMap<Digest, Session>,
}

fn path() -> PathBuf {
    Path::new(STATE_DIR).join("sessions.json")
}

impl Sessions {
    pub fn load() -> Self {
        let loaded = ledger::load(&path(), VERSION, "everyone who came by a link needs a new one");
        loaded
            .inspect_err(|problem| tracing::warn!("{}; {}", problem.cause, problem.remedy))
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    fn save(&self) {
        if let Err(problem) = ledger::save(&path(), VERSION, self) {
            tracing::error!("{}, so a restart ends every session", problem.cause);
            // An old file would bring back the sessions that have ended.
            let _ = std::fs::remove_file(path());
        }
    }

    pub fn count(&self) -> usize {
        self.sessions.len()
    }

    pub fn get(&self, key: &Digest) -> Option<&Session> {
        self.sessions.get(key)
    }

    /// Gives the cookie's value.
    pub fn begin(&mut self, route: &RouteId) -> Result<Secret, Problem> {
        let theirs: Vec<_> = self.sessions.iter().filter(|(_, session)| session.route == *route).collect();
        let oldest = theirs.iter().min_by_key(|(_, session)| session.ends).filter(|_| theirs.len() >= MAX_PER_USER);
        if let Some(oldest) = oldest.map(|(key, _)| Digest::clone(key)) {
            self.end_where(|key, _| *key == oldest);
        }
        let (token, ends) = (random_token()?, Timestamp::now().saturating_add(LIFETIME).unwrap_or_default());
        self.sessions
            .insert(Digest::of(token.expose()), Session { route: route.clone(), ends, lease: Lease::default() });
        self.save();
        Ok(token)
    }

    pub fn end_where(&mut self, is_over: impl Fn(&Digest, &Session) -> bool) {
        let ended = self.sessions.extract_if(.., |key, session| is_over(key, session));
        if ended.map(|(_, session)| session.lease.end()).count() > 0 {
            self.save();
        }
    }

    pub fn sweep(&mut self, has_route: impl Fn(&RouteId) -> bool) {
        let now = Timestamp::now();
        self.end_where(|_, session| session.ends <= now || !has_route(&session.route));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        let fixture = include_str!("../../tests/fixtures/gateway-sessions-v1.json");
        crate::ledger::assert_opens_whole::<super::Sessions>(fixture);
    }
}
