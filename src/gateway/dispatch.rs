//! Where each request goes. Its path picks the kind of server, and the visitor alone picks whose.

use std::rc::Rc;
use std::time::Duration;

use http::header::{ACCEPT, COOKIE, SET_COOKIE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::net::UnixStream;

use super::connection::Connection;
use super::directory::{Directory, Entry};
use super::sign_in::{self, Visitor};
use super::state::State;
use super::{admin, headers, links, refusals};
use crate::model::{Port, ServiceName, Tier};
use crate::report::log;
use crate::web::forward::{self, Failure};
use crate::web::reply::{self, Body, Format, Refusal, Reply};
use crate::web::{self, cookies};

/// We do not learn of a sign-out at the proxy. So a WebSocket ends after this, and its page must pass the proxy again.
const WEBSOCKET_LIFETIME: Duration = Duration::from_hours(12);
const ARRIVAL_PATIENCE: Duration = Duration::from_mins(1);

pub async fn answer(state: Rc<State>, connection: Connection, request: Request<Incoming>) -> Reply {
    if request.uri().path() == "/healthz" {
        return reply::text(StatusCode::OK, "ok\n");
    }
    let format = Format::wanted_by(&request);
    match admit(&state, &connection, request).await {
        Ok(reply) => {
            state.counters.served.add();
            reply
        }
        Err(refusal) => {
            connection.release(&state.strangers);
            state.counters.of_refusal(refusal.status).add();
            refusal.reply(format)
        }
    }
}

async fn admit(state: &State, connection: &Connection, request: Request<Incoming>) -> Result<Reply, Refusal> {
    let directory = state.directory().map_err(refusals::unavailable)?;
    let visitor = sign_in::identify(state, &directory, request.headers())?;
    let (method, path) = (request.method(), request.uri().path());
    if let (&Method::GET, Some(token)) = (method, path.strip_prefix(links::PATH)) {
        connection.release(&state.strangers);
        return sign_in::follow_link(state, &directory, token, visitor.as_ref());
    }
    let visitor = visitor.ok_or_else(|| sign_in::refuse_stranger(&directory, request.headers()))?;
    if !connection.assign(&visitor.lease, &visitor.entry.traffic.connections) {
        return Err(refusals::too_many_connections());
    }
    if !headers::is_from_our_origin(&request, &directory.origin) {
        return Err(refusals::other_origin(&directory.origin));
    }
    let profile = &visitor.entry.route.profile;
    match (method, path) {
        (&Method::POST, "/_workstation/sign-out") => {
            connection.release(&state.strangers);
            Ok(sign_in::sign_out(state, &directory, &visitor))
        }
        (_, "/_workstation/admin" | "/_workstation/api/admin/status") if profile.tier != Tier::Admin => {
            Err(refusals::admins_only())
        }
        (&Method::GET, "/_workstation/admin") => admin::show(Format::Page),
        (&Method::GET, "/_workstation/api/admin/status") => admin::show(Format::Json),
        (_, "/_workstation" | "/_workstation/terminal") => Ok(reply::redirect(&format!("{path}/"))),
        _ if visitor.entry.route.is_parked => Err(refusals::parked()),
        (&Method::POST, "/_workstation/restart" | "/_workstation/api/pod/restart") => {
            Box::pin(restart_pod(state, &visitor, Format::wanted_by(&request))).await
        }
        _ => route(state, &visitor, &directory, request).await,
    }
}

/// The gateway does this itself, so that it works when nothing in the pod does.
async fn restart_pod(state: &State, visitor: &Visitor, format: Format) -> Result<Reply, Refusal> {
    let (route, user) = (&visitor.entry.route, &visitor.entry.route.profile.user);
    if route.is_volume_ending {
        let cause = "your volume is being deleted, and a restart would take your home with it";
        let remedy = "tell an admin now, and push or download what you need";
        return Err(Refusal::new(StatusCode::CONFLICT, "Your pod must not restart", cause, remedy));
    }
    let restarted = state.pods.restart(user, route.pod.as_ref().ok_or_else(Refusal::not_found)?).await;
    log::audit(user, "restart their pod", user, restarted.is_ok());
    visitor.entry.traffic.pool.clear();
    restarted.map(|()| match format {
        Format::Page => reply::redirect(web::PAGE),
        Format::Json => reply::json(StatusCode::OK, &serde_json::json!({"message": "Your pod is restarting."})),
    })
}

async fn send(state: &State, entry: &Entry, port: Port, request: Request<Body>) -> Result<Response<Incoming>, Failure> {
    let (profile, pool) = (&entry.route.profile, &entry.traffic.pool);
    let Some(mark) = &entry.route.pod else {
        return pool.send(port, || forward::connect(port, profile.uid), request).await;
    };
    // A forward opens whether or not anything listens.
    let sent = Box::pin(pool.send(port, || state.pods.connect(&profile.user, mark, port), request)).await;
    sent.map_err(|failure| if matches!(failure, Failure::Broken) { Failure::Down } else { failure })
}

async fn route(
    state: &State,
    visitor: &Visitor,
    directory: &Directory,
    request: Request<Incoming>,
) -> Result<Reply, Refusal> {
    let path = request.uri().path();
    let name = if let Some(below) = path.strip_prefix(web::APPS) {
        match below.split_once('/') {
            Some((ServiceName::T3, _)) => return Err(Refusal::not_found()),
            Some((name, _)) => name,
            None => return Ok(reply::redirect(&format!("{path}/"))),
        }
    } else if path.starts_with(web::PAGE) {
        return Box::pin(to_page(state, visitor, directory, request)).await;
    } else if request.headers().contains_key("service-worker") {
        return Err(refusals::service_worker());
    } else {
        ServiceName::T3
    };
    let (entry, profile) = (&visitor.entry, &visitor.entry.route.profile);
    let server = profile.servers.get_key_value(name).filter(|(_, server)| server.is_web);
    let Some((service, server, port)) = server.and_then(|(name, server)| Some((name, server, server.port?))) else {
        return if name == ServiceName::T3 { Ok(reply::redirect(web::PAGE)) } else { Err(Refusal::not_found()) };
    };

    let is_page_load = reply::is_page_load(&request);
    let (mut request, upgrade) = forward::onward(request);
    headers::clean_request(request.headers_mut(), directory);
    let mut new_cookies = Vec::new();
    if is_page_load && let Some(answer) = Box::pin(announce(state, visitor, service, &request)).await {
        if answer.status() != StatusCode::NO_CONTENT {
            return hand_back(visitor, answer, None).map_err(|failure| refusals::page_down(&entry.route, failure));
        }
        new_cookies.extend(answer.headers().get_all(SET_COOKIE).iter().cloned());
        cookies::adopt(request.headers_mut(), &new_cookies);
    }
    let answered = send(state, entry, port, request).await.and_then(|mut response| {
        for cookie in new_cookies {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
        hand_back(visitor, response, upgrade)
    });
    match answered {
        Err(Failure::Down) if service.is_t3() && !server.is_installed => Ok(reply::redirect(web::PAGE)),
        answered => answered.map_err(|failure| refusals::server_down(service, failure)),
    }
}

/// Lets the user's page pair with their server, or say why that is down. Without the page, the server still serves.
async fn announce(
    state: &State,
    visitor: &Visitor,
    service: &ServiceName,
    request: &Request<Body>,
) -> Option<Response<Incoming>> {
    let mut question = Request::get(format!("{}{service}", web::ARRIVAL)).body(reply::body("")).ok()?;
    for name in [ACCEPT, COOKIE] {
        for value in request.headers().get_all(&name) {
            question.headers_mut().append(&name, value.clone());
        }
    }
    tokio::time::timeout(ARRIVAL_PATIENCE, ask_page(state, visitor, question)).await.ok()?.ok()
}

async fn to_page(
    state: &State,
    visitor: &Visitor,
    directory: &Directory,
    request: Request<Incoming>,
) -> Result<Reply, Refusal> {
    let (mut request, upgrade) = forward::onward(request);
    headers::clean_request(request.headers_mut(), directory);
    let answered = ask_page(state, visitor, request).await.and_then(|response| hand_back(visitor, response, upgrade));
    answered.map_err(|failure| refusals::page_down(&visitor.entry.route, failure))
}

async fn ask_page(state: &State, visitor: &Visitor, mut request: Request<Body>) -> Result<Response<Incoming>, Failure> {
    request.headers_mut().insert(web::PROFILE_HEADER, visitor.entry.profile.clone());
    if visitor.session.is_some() {
        request.headers_mut().insert(web::SESSION_HEADER, HeaderValue::from_static("link"));
    }
    if visitor.entry.route.pod.is_some() {
        return send(state, &visitor.entry, Port::POD_PAGE, request).await;
    }
    // The connection is not kept, so that the page can tell when it is idle.
    let stream = UnixStream::connect(web::page_socket(&visitor.entry.route.profile.user)).await?;
    Ok(forward::handshake(stream).await?.send_request(request).await?)
}

fn hand_back(visitor: &Visitor, response: Response<Incoming>, upgrade: Option<OnUpgrade>) -> Result<Reply, Failure> {
    let (mut reply, tunnel) = forward::back(response, upgrade)?;
    headers::clean_reply(reply.headers_mut());
    if let Some(tunnel) = tunnel {
        let (ended, counted) = (visitor.lease.ended(), visitor.entry.traffic.connections.clone());
        let lifetime = if visitor.session.is_some() { Duration::MAX } else { WEBSOCKET_LIFETIME };
        tokio::task::spawn_local(async move {
            tokio::select! {
                _ = tokio::time::timeout(lifetime, tunnel.run()) => {}
                () = ended => {}
            }
            drop(counted);
        });
    }
    Ok(reply)
}
