//! The routes in force, and what is open for each.

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;

use super::connection::{Lease, Tally};
use super::pool::Pool;
use crate::model::{Digest, Login};
use crate::web::routes::{Route, RouteId, Routes};

/// One route, as it was last read.
pub struct Entry {
    pub route: Route,
    pub profile: HeaderValue,
    pub traffic: Rc<Traffic>,
}

/// It outlasts each change to the file that leaves the route in place.
#[derive(Default)]
pub struct Traffic {
    pub lease: Lease,
    pub connections: Tally,
    pub pool: Pool,
    /// When the proxy last named them.
    pub last_seen: Cell<Option<Instant>>,
}

#[derive(Default)]
pub struct Directory {
    pub origin: String,
    /// The header that names the visitor, and the digest of the secret that makes it count.
    pub proxy: Option<(HeaderName, Digest)>,
    by_id: HashMap<RouteId, Rc<Entry>>,
    by_login: HashMap<Login, Rc<Entry>>,
}

impl Directory {
    /// Takes over what is open for the routes that stay, and ends the rest.
    pub fn succeed(&self, routes: Routes) -> Self {
        let proxy = routes.proxy.and_then(|proxy| Some((proxy.header.parse().ok()?, proxy.secret)));
        let (mut next, now) = (Self { origin: routes.origin, proxy, ..Self::default() }, Timestamp::now());
        for route in routes.users.into_values().filter(|route| route.is_open(now)) {
            let Some(profile) = route.profile.to_header() else { continue };
            // What an old secret let in ends with it.
            let old = self
                .by_id
                .get(&route.id)
                .filter(|old| self.proxy == next.proxy && old.route.is_parked == route.is_parked);
            let traffic = old.map(|old| Rc::clone(&old.traffic)).unwrap_or_default();
            let entry = Rc::new(Entry { route, profile, traffic });
            next.by_login.insert(entry.route.login.clone(), Rc::clone(&entry));
            next.by_id.insert(entry.route.id.clone(), entry);
        }
        for old in self.entries() {
            if next.with_id(&old.route.id).is_none_or(|new| !Rc::ptr_eq(&new.traffic, &old.traffic)) {
                old.traffic.lease.end();
            }
        }
        next
    }

    pub fn has_overdue_route(&self) -> bool {
        let now = Timestamp::now();
        self.entries().any(|entry| !entry.route.is_open(now))
    }

    pub fn entries(&self) -> impl Iterator<Item = &Rc<Entry>> {
        self.by_id.values()
    }

    pub fn with_id(&self, id: &RouteId) -> Option<&Rc<Entry>> {
        self.by_id.get(id)
    }

    /// A roster login with a domain matches only itself. One without matches the part before `@`.
    pub fn with_login(&self, login: &str) -> Option<&Rc<Entry>> {
        self.by_login.get(login).or_else(|| self.by_login.get(login.split_once('@')?.0))
    }
}
