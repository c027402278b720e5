//! A connection from a browser or a proxy. It counts against whoever used it last, and ends when their access does.

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::web::reply::Reply;

pub const MAX_PER_USER: usize = 1024;
/// Beyond this many that have shown no login, all of those are closed.
const MAX_STRANGERS: usize = 4096;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// For a request's headers to arrive, and so for an idle connection too.
const HEADER_PATIENCE: Duration = Duration::from_secs(30);

/// A route or a session, for as long as it lasts.
#[derive(Clone, Default)]
pub struct Lease(Rc<CancellationToken>);

impl Lease {
    pub fn end(&self) {
        self.0.cancel();
    }

    pub fn ended(&self) -> WaitForCancellationFutureOwned {
        CancellationToken::clone(&self.0).cancelled_owned()
    }
}

/// Each clone beyond the first is one connection.
#[derive(Clone, Default)]
pub struct Tally(Rc<()>);

impl Tally {
    pub fn count(&self) -> usize {
        Rc::strong_count(&self.0) - 1
    }
}

/// What the connections without a login share.
#[derive(Default)]
pub struct Strangers(RefCell<(Lease, Tally)>);

impl Strangers {
    fn admit(&self) -> Occupant {
        let mut shared = self.0.borrow_mut();
        if shared.1.count() >= MAX_STRANGERS {
            std::mem::take(&mut *shared).0.end();
        }
        Occupant::new(&shared.0, &shared.1)
    }
}

struct Occupant {
    lease: Lease,
    tally: Tally,
    ended: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Occupant {
    fn new(lease: &Lease, tally: &Tally) -> Self {
        Self { lease: lease.clone(), tally: tally.clone(), ended: Box::pin(lease.ended()) }
    }
}

#[derive(Clone)]
pub struct Connection(Rc<RefCell<Occupant>>);

impl Connection {
    pub fn new(strangers: &Strangers) -> Self {
        Self(Rc::new(RefCell::new(strangers.admit())))
    }

    /// Tells whether they had room for it.
    pub fn assign(&self, lease: &Lease, tally: &Tally) -> bool {
        let mut occupant = self.0.borrow_mut();
        if Rc::ptr_eq(&occupant.lease.0, &lease.0) {
            return true;
        }
        let has_room = Rc::ptr_eq(&occupant.tally.0, &tally.0) || tally.count() < MAX_PER_USER;
        if has_room {
            *occupant = Occupant::new(lease, tally);
        }
        has_room
    }

    /// A proxy uses one connection for many people, so one person's end must not cut off the next request.
    pub fn release(&self, strangers: &Strangers) {
        *self.0.borrow_mut() = strangers.admit();
    }

    pub async fn serve<F: Future<Output = Reply>>(
        self,
        stream: TcpStream,
        answer: impl Fn(Self, Request<Incoming>) -> F,
    ) {
        let service = service_fn(|request| {
            let reply = answer(self.clone(), request);
            async move { Ok::<_, Infallible>(reply.await) }
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_PATIENCE).max_header_size(MAX_HEADER_BYTES);
        let mut serving = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
        poll_fn(|context| match serving.as_mut().poll(context) {
            Poll::Ready(_) => Poll::Ready(()),
            Poll::Pending => self.0.borrow_mut().ended.as_mut().poll(context),
        })
        .await;
    }
}
