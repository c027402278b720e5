//! Passing a request on, and its answer back.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use http::header::{CONNECTION, EXPECT, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body_util::Either;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::reply::{Body, Refusal, Reply};
use crate::model::{Port, Uid};
use crate::sys::sockets;

pub type Sender = http1::SendRequest<Body>;

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub enum Failure {
    Down,
    /// Another account answers on the port.
    Foreign,
    /// It took the connection, and gave no answer that HTTP allows.
    Broken,
    /// Why their pod cannot be reached at all.
    Pod(Box<Refusal>),
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Down
    }
}

impl From<hyper::Error> for Failure {
    fn from(_: hyper::Error) -> Self {
        Self::Broken
    }
}

pub async fn handshake(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Sender, Failure> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::task::spawn_local(connection.with_upgrades());
    Ok(sender)
}

/// Nothing is sent before the kernel has said who is at the other end.
pub async fn connect(port: Port, owner: Uid) -> Result<Sender, Failure> {
    let connecting = TcpStream::connect((Ipv4Addr::LOCALHOST, port.0));
    let stream = tokio::time::timeout(CONNECT_PATIENCE, connecting).await.map_err(|_| Failure::Down)??;
    stream.set_nodelay(true)?;
    match sockets::server_of(port, Port(stream.local_addr()?.port())) {
        Some(uid) if uid == owner => handshake(stream).await,
        Some(_) => Err(Failure::Foreign),
        None => Err(Failure::Down),
    }
}

pub fn is_websocket(headers: &HeaderMap) -> bool {
    headers.get(UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Takes out the headers that concern only one connection.
fn end_hop(headers: &mut HeaderMap, keeps_upgrade: bool) {
    if let Some(listed) = headers.remove(CONNECTION) {
        for name in listed.to_str().unwrap_or_default().split(',').map(str::trim) {
            // Without its length, a body would be read as the next request.
            if !["upgrade", "content-length", "transfer-encoding"].iter().any(|kept| name.eq_ignore_ascii_case(kept)) {
                headers.remove(name);
            }
        }
    }
    if keeps_upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    } else {
        headers.remove(UPGRADE);
    }
}

/// The request for the next hop, and the visitor's end of the WebSocket if it asks for one.
pub fn onward(mut request: Request<Incoming>) -> (Request<Body>, Option<OnUpgrade>) {
    let upgrade = is_websocket(request.headers()).then(|| hyper::upgrade::on(&mut request));
    end_hop(request.headers_mut(), upgrade.is_some());
    request.headers_mut().remove(EXPECT);
    *request.version_mut() = Version::HTTP_11;
    if request.uri().authority().is_some() {
        *request.uri_mut() = request.uri().path_and_query().cloned().map(Into::into).unwrap_or_default();
    }
    (request.map(Either::Left), upgrade)
}

/// The two ends of a WebSocket.
pub struct Tunnel(OnUpgrade, OnUpgrade);

pub fn back(mut response: Response<Incoming>, upgrade: Option<OnUpgrade>) -> Result<(Reply, Option<Tunnel>), Failure> {
    let tunnel = match (response.status() == StatusCode::SWITCHING_PROTOCOLS, upgrade) {
        (true, Some(visitor)) => Some(Tunnel(visitor, hyper::upgrade::on(&mut response))),
        (true, None) => return Err(Failure::Broken),
        (false, _) => None,
    };
    end_hop(response.headers_mut(), tunnel.is_some());
    *response.version_mut() = Version::HTTP_11;
    Ok((response.map(Either::Left), tunnel))
}

impl Tunnel {
    /// Ends when either side does.
    pub async fn run(self) {
        let (Ok(visitor), Ok(server)) = tokio::join!(self.0, self.1) else { return };
        let (mut from_visitor, mut to_visitor) = tokio::io::split(TokioIo::new(visitor));
        let (mut from_server, mut to_server) = tokio::io::split(TokioIo::new(server));
        tokio::select! {
            _ = tokio::io::copy(&mut from_visitor, &mut to_server) => {}
            _ = tokio::io::copy(&mut from_server, &mut to_visitor) => {}
        }
    }
}
