//! What acts for a user behind the gateway: their page, the API, t3's pairing and the terminal.
//! It runs as that user, from their first request until they have been idle for a while.

mod actions;
mod api;
mod arrival;
mod pasted;
mod terminal;
mod view;
mod visit;
mod workstation;

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::spawn_local;

use self::terminal::Terminal;
use self::visit::{Owner, Visit};
use super::auth;
use crate::model::Port;
use crate::web;
use crate::web::reply::{Format, Refusal};

/// The hidden subcommand.
pub const COMMAND: &str = "__page";
const IDLE: Duration = Duration::from_secs(30);
/// The longest credential, even with each byte escaped in a form.
const MAX_BODY_BYTES: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_mins(1);

/// Each open connection holds a clone.
struct Server {
    owner: Arc<Owner>,
    router: TowerToHyperService<Router>,
    terminal: Terminal,
}

fn server() -> anyhow::Result<Rc<Server>> {
    let owner = Arc::new(Owner::new(auth::own_account().map_err(|problem| anyhow::anyhow!(problem.cause))?));
    let router = Router::new()
        .route(web::PAGE, get(view::show).post(actions::submit))
        .route(&format!("{}{{service}}", web::ARRIVAL), get(arrival::arrive))
        .nest(web::API.trim_end_matches('/'), api::routes())
        .fallback(|visit: Visit| async move { Refusal::not_found().reply(visit.format) })
        .method_not_allowed_fallback(|visit: Visit| async move { wrong_method().reply(visit.format) })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES));
    Ok(Rc::new(Server { owner, router: TowerToHyperService::new(router), terminal: Terminal::default() }))
}

fn attend(server: &Rc<Server>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let server = Rc::clone(server);
    let service = service_fn(move |request| answer(Rc::clone(&server), request));
    spawn_local(http1::Builder::new().serve_connection(TokioIo::new(stream), service).with_upgrades());
}

/// Only its user and the API server's port forward can reach a pod's loopback.
pub fn serve_in_pod() -> anyhow::Result<()> {
    let server = server()?;
    web::run(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, Port::POD_PAGE.0)).await?;
        loop {
            let (stream, _) = listener.accept().await?;
            let _ = stream.set_nodelay(true);
            attend(&server, stream);
        }
    })
}

pub fn serve() -> anyhow::Result<()> {
    let (listener, server) = (std::os::unix::net::UnixListener::from(web::inherited_socket()?), server()?);
    listener.set_nonblocking(true)?;
    web::run(async {
        let (listener, mut busy) = (UnixListener::from_std(listener)?, Instant::now());
        // What arrives after the last look waits in systemd's socket, and starts this program again.
        while busy.elapsed() < IDLE {
            if let Ok(accepted) = tokio::time::timeout(Duration::from_secs(1), listener.accept()).await {
                attend(&server, accepted?.0);
            }
            if Rc::strong_count(&server) > 1 {
                busy = Instant::now();
            }
        }
        Ok(())
    })
}

async fn answer(server: Rc<Server>, mut request: Request<Incoming>) -> Result<Response, Infallible> {
    let format = Format::wanted_by(&request);
    let answering = async {
        let visit = Visit::of(&server.owner, &request)?;
        if !request.uri().path().starts_with(web::TERMINAL) {
            request.extensions_mut().insert(visit);
            let Ok(response) = server.router.call(request).await;
            return Ok(response);
        }
        let (reply, tunnel) = server.terminal.forward(&server.owner.account, request).await?;
        if let Some(tunnel) = tunnel {
            let server = Rc::clone(&server);
            spawn_local(async move {
                tunnel.run().await;
                drop(server);
            });
        }
        Ok(reply.into_response())
    };
    let answered = tokio::time::timeout(PATIENCE, answering).await.unwrap_or_else(|_| Err(too_slow()));
    Ok(answered.unwrap_or_else(|refusal| refusal.reply(format).into_response()))
}

fn wrong_method() -> Refusal {
    Refusal::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "Not possible here",
        "this address does not take that method",
        "see the manual",
    )
}

fn too_slow() -> Refusal {
    let remedy = "reload your page to see whether it took effect, and try again";
    Refusal::new(
        StatusCode::REQUEST_TIMEOUT,
        "That took too long",
        "the request was not through within a minute",
        remedy,
    )
}
