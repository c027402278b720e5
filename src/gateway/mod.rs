//! The gateway: it decides who the visitor is, and routes. It runs unprivileged, on one thread.

mod admin;
mod connection;
mod counters;
mod directory;
mod dispatch;
mod headers;
pub mod links;
mod pods;
mod pool;
mod refusals;
mod sessions;
mod sign_in;
mod state;

use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::TcpListener;
use tokio::task::spawn_local;

use self::state::State;
use crate::web;

/// The hidden subcommand.
pub const COMMAND: &str = "__gateway";
const TICK: Duration = Duration::from_millis(500);
const TICKS_BETWEEN_METRICS: u32 = 10;
/// How long a visitor may leave what we send unread, or leave a keep-alive probe unanswered.
const STALL_SECONDS: u32 = 60;

pub fn serve() -> anyhow::Result<()> {
    anyhow::ensure!(!crate::sys::privilege::is_root(), "the gateway does not run as root");
    let listener = std::net::TcpListener::from(web::inherited_socket()?);
    listener.set_nonblocking(true)?;
    // Each connection inherits these.
    setsockopt(&listener, sockopt::TcpNoDelay, &true)?;
    setsockopt(&listener, sockopt::KeepAlive, &true)?;
    setsockopt(&listener, sockopt::TcpKeepIdle, &STALL_SECONDS)?;
    setsockopt(&listener, sockopt::TcpUserTimeout, &(STALL_SECONDS * 1000))?;
    web::run(async {
        let (listener, state) = (TcpListener::from_std(listener)?, Rc::new(State::load()));
        let requests = links::listen().with_context(|| format!("cannot listen on {}", web::LINK_SOCKET))?;
        spawn_local(sign_in::give_links(requests, Rc::clone(&state)));
        spawn_local(keep_house(Rc::clone(&state)));
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let (connection, state) = (connection::Connection::new(&state.strangers), Rc::clone(&state));
                    spawn_local(connection.serve(stream, move |connection, request| {
                        dispatch::answer(Rc::clone(&state), connection, request)
                    }));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(TICK).await;
                }
            }
        }
    })
}

async fn keep_house(state: Rc<State>) {
    for tick in (0..TICKS_BETWEEN_METRICS).cycle() {
        state.sweep();
        if tick == 0
            && let Err(problem) = state.metrics().write(web::METRICS.as_ref())
        {
            tracing::debug!("{}", problem.cause);
        }
        tokio::time::sleep(TICK).await;
    }
}
