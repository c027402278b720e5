//! One user's open connections to their own servers. Users never share one.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};

use crate::model::Port;
use crate::web::forward::{Failure, Sender};
use crate::web::reply::{self, Body};

/// Below the 5 seconds after which Node closes an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(3);

struct Pooled {
    port: Port,
    sender: Sender,
    used: Instant,
}

/// One that is still streaming a reply is in here too, and is passed over until that has ended.
#[derive(Default)]
pub struct Pool(RefCell<Vec<Pooled>>);

impl Pool {
    fn take(&self, port: Port) -> Option<Sender> {
        let mut pooled = self.0.borrow_mut();
        let index = pooled.iter().rposition(|entry| entry.port == port && entry.sender.is_ready())?;
        Some(pooled.swap_remove(index).sender)
    }

    fn keep(&self, port: Port, sender: Sender) {
        self.0.borrow_mut().push(Pooled { port, sender, used: Instant::now() });
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }

    pub fn sweep(&self) {
        self.0.borrow_mut().retain(|entry| !entry.sender.is_closed() && entry.used.elapsed() < MAX_IDLE);
    }

    pub async fn send(
        &self,
        port: Port,
        connect: impl AsyncFnOnce() -> Result<Sender, Failure>,
        mut request: Request<Body>,
    ) -> Result<Response<Incoming>, Failure> {
        if let Some(mut sender) = self.take(port) {
            let spare = repeatable(&request);
            match sender.try_send_request(request).await {
                Ok(response) => {
                    self.keep(port, sender);
                    return Ok(response);
                }
                // The server may have closed it just now.
                Err(mut error) => request = error.take_message().or(spare).ok_or(Failure::Broken)?,
            }
        }
        // Boxed, so that the common way does not carry its size.
        let mut sender = Box::pin(connect()).await?;
        let response = sender.send_request(request).await?;
        self.keep(port, sender);
        Ok(response)
    }
}

/// A copy of a request that changes nothing, and so may be sent twice.
fn repeatable(request: &Request<Body>) -> Option<Request<Body>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(reply::body(""));
        (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}
