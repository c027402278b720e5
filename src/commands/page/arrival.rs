//! What comes before a page load of a user's server: pairing with t3, or a word on why the server is down.

use std::time::Duration;

use anyhow::Context;
use axum::extract::Path;
use http::header::{CONTENT_TYPE, COOKIE, HOST, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use super::terminal::as_in_a_login;
use super::visit::Visit;
use super::workstation::{self, State};
use crate::model::{Port, Problem, Remedy, Secret, ServiceName};
use crate::sys::{process, sockets};
use crate::web::forward;
use crate::web::reply::{self, Offer, Refusal, Reply};
use crate::{pod, web};

/// The second is that of t3 before 0.0.25.
const PAIRING_PATHS: [&str; 2] = ["/api/auth/browser-session", "/api/auth/bootstrap"];
const PAIRING_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Pairing {
    credential: Secret,
}

pub async fn arrive(visit: Visit, Path(service): Path<ServiceName>, headers: HeaderMap) -> Reply {
    let Some(port) = visit.profile.servers.get(&service).and_then(|server| server.port) else {
        return Refusal::not_found().reply(visit.format);
    };
    if !sockets::listeners().is_ok_and(|listeners| listeners.get(&port) == Some(&visit.profile.uid)) {
        let servers = visit.work(|visit| Ok(workstation::servers(&visit.profile))).await.unwrap_or_default();
        match servers.iter().find(|server| server.name == service) {
            Some(server) if server.state == State::NotInstalled && service.is_t3() => {
                return reply::redirect(web::PAGE);
            }
            Some(server) if server.state != State::Running => return explain(&visit, server).reply(visit.format),
            _ => {}
        }
    }
    let mut reply = reply::text(StatusCode::NO_CONTENT, "");
    if service.is_t3() && is_paired(&visit, port, &headers).await == Some(false) {
        match pair(&visit, port).await {
            Ok(cookies) => reply.headers_mut().extend(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie))),
            Err(problem) => {
                let refusal = Refusal::of(StatusCode::BAD_GATEWAY, "t3 does not let you in", problem);
                return refusal.offering(Offer::Restart(service)).reply(visit.format);
            }
        }
    }
    reply
}

fn explain(visit: &Visit, server: &workstation::Server) -> Refusal {
    let (title, restart) = (server.title(), Offer::Restart(server.name.clone()));
    let see_journal = if pod::is_inside() {
        format!("if it stays down, read `{}` in your terminal", pod::standing::log_path(&server.name).display())
    } else {
        format!("if it stays down, ask an admin to see `journalctl -u {}`", server.name.unit(&visit.profile.user))
    };
    let (heading, cause, remedy, offer) = match server.state {
        State::Starting | State::Running => {
            ("is starting", "this page opens it as soon as it is up", see_journal, Offer::Waiting)
        }
        State::Crashing => ("keeps exiting", "it is started again every few seconds", see_journal, Offer::Waiting),
        State::Failed => ("has failed", "it ended with an error", see_journal, restart),
        State::Stopped | State::Unknown => ("is stopped", "it is not running at present", see_journal, restart),
        State::NotInstalled => {
            ("is not installed", "this host lacks its program", "ask an admin to install it".into(), Offer::Page)
        }
        State::PortTaken => {
            let cause = "another account has taken its port, so nothing of yours is sent there";
            (
                "cannot start",
                cause,
                "ask an admin to run `provision-users status`, which names that account".into(),
                Offer::Page,
            )
        }
    };
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("Your {title} {heading}"), cause, remedy).offering(offer)
}

async fn call(visit: &Visit, port: Port, request: http::request::Builder, body: Vec<u8>) -> Option<Response<Incoming>> {
    let request = request.header(HOST, format!("127.0.0.1:{port}")).body(reply::body(body)).ok()?;
    forward::connect(port, visit.profile.uid).await.ok()?.send_request(request).await.ok()
}

/// A session can end before its cookie, so t3 itself is asked. `None` if it does not say.
async fn is_paired(visit: &Visit, port: Port, headers: &HeaderMap) -> Option<bool> {
    #[derive(Deserialize)]
    struct Session {
        authenticated: bool,
    }
    let request = headers
        .get_all(COOKIE)
        .iter()
        .fold(Request::get("/api/auth/session"), |request, cookie| request.header(COOKIE, cookie));
    let body = Limited::new(call(visit, port, request, Vec::new()).await?.into_body(), 1 << 20).collect().await.ok()?;
    serde_json::from_slice(&body.to_bytes()).ok().map(|session: Session| session.authenticated)
}

/// What t3 prints is never shown, since it may hold the credential.
fn make_pairing(visit: &Visit) -> anyhow::Result<Vec<u8>> {
    let script =
        r#". /etc/profile.d/workstation.sh; exec t3 auth pairing create --base-dir "$HOME/.t3" --ttl 5m --json"#;
    let output =
        process::capture(as_in_a_login("sh", &visit.owner.account).args(["-c", script]), PAIRING_PATIENCE, |_| {})?;
    anyhow::ensure!(output.status.success(), "it failed ({})", output.status);
    let starts = output.stdout.iter().enumerate().filter(|(_, byte)| **byte == b'{');
    let mut objects = starts.filter_map(|(start, _)| {
        serde_json::Deserializer::from_slice(output.stdout.get(start..)?).into_iter::<Pairing>().next()?.ok()
    });
    Ok(serde_json::to_vec(&objects.next().context("it printed no credential")?)?)
}

async fn pair(visit: &Visit, port: Port) -> Result<Vec<HeaderValue>, Problem> {
    let remedy = "restart it. If that does not help, run `t3 auth pairing create` in your terminal to see why";
    let made = visit.work(move |visit| make_pairing(visit).context("t3 made no pairing").remedy(remedy));
    let pairing = made.await?;
    for path in PAIRING_PATHS {
        let request = Request::post(path).header(CONTENT_TYPE, "application/json");
        if let Some(response) = call(visit, port, request, pairing.clone()).await
            && response.status().is_success()
            && response.headers().contains_key(SET_COOKIE)
        {
            return Ok(response.headers().get_all(SET_COOKIE).iter().cloned().collect());
        }
    }
    Err(Problem::new("t3 refused its own pairing", remedy))
}
