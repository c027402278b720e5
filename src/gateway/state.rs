//! All that the gateway knows.

use std::cell::{Cell, RefCell};
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::connection::Strangers;
use super::counters::Counters;
use super::directory::Directory;
use super::links::Links;
use super::pods::Pods;
use super::sessions::Sessions;
use crate::model::Problem;
use crate::report::metrics::Metrics;
use crate::web::routes::{self, Routes};

/// A request sees any change to the routes that is older than this.
const FRESHNESS: Duration = Duration::from_millis(2);

/// Tells one writing of the routes from the next. `None` if there is no file.
type Edition = Option<(u64, i64, i64)>;

#[derive(Default)]
pub struct State {
    directory: RefCell<Rc<Directory>>,
    /// Why the routes could not be read. Nobody is let in meanwhile.
    failure: RefCell<Option<Problem>>,
    edition: Cell<Edition>,
    looked: Cell<Option<Instant>>,
    pub sessions: RefCell<Sessions>,
    pub links: RefCell<Links>,
    pub strangers: Strangers,
    pub counters: Counters,
    pub pods: Pods,
}

fn edition() -> Edition {
    std::fs::metadata(routes::PATH).ok().map(|found| (found.ino(), found.ctime(), found.ctime_nsec()))
}

impl State {
    pub fn load() -> Self {
        let state = Self { sessions: RefCell::new(Sessions::load()), ..Self::default() };
        state.reload();
        state
    }

    fn reload(&self) {
        self.edition.set(edition());
        match Routes::load() {
            Ok(routes) => {
                let next = self.directory.borrow().succeed(routes.unwrap_or_default());
                self.sessions.borrow_mut().sweep(|route| next.with_id(route).is_some());
                self.directory.replace(Rc::new(next));
                self.failure.take();
            }
            Err(problem) => {
                if self.failure.replace(Some(problem.clone())).is_none() {
                    tracing::error!("nobody is let in: {}; {}", problem.cause, problem.remedy);
                }
            }
        }
    }

    pub fn directory(&self) -> Result<Rc<Directory>, Problem> {
        if self.looked.get().is_none_or(|looked| looked.elapsed() >= FRESHNESS) {
            self.looked.set(Some(Instant::now()));
            if edition() != self.edition.get() {
                self.reload();
            }
        }
        match &*self.failure.borrow() {
            Some(problem) => Err(problem.clone()),
            None => Ok(Rc::clone(&self.directory.borrow())),
        }
    }

    /// Ends what has run out, also when no request comes.
    pub fn sweep(&self) {
        match self.directory() {
            Ok(directory) if !directory.has_overdue_route() => {
                self.sessions.borrow_mut().sweep(|_| true);
                directory.entries().for_each(|entry| entry.traffic.pool.sweep());
            }
            _ => self.reload(),
        }
    }

    pub fn metrics(&self) -> Metrics {
        let (mut metrics, directory) = (Metrics::default(), self.directory.borrow());
        let connections: usize = directory.entries().map(|entry| entry.traffic.connections.count()).sum();
        metrics.gauge("gateway_timestamp_seconds", "When the gateway wrote this.", jiff::Timestamp::now().as_second());
        metrics.gauge("gateway_routes", "The people who may come in.", directory.entries().count());
        metrics.gauge("gateway_sessions", "The sessions that began with a link.", self.sessions.borrow().count());
        metrics.gauge("gateway_connections", "The open connections of known visitors.", connections);
        self.counters.add_to(&mut metrics);
        metrics
    }
}
