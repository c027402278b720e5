//! Who the visitor is: by the proxy's word, or by a session that began with a link.

use std::rc::Rc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::connection::Lease;
use super::directory::{Directory, Entry};
use super::links::{self, Link, LinkRequest};
use super::state::State;
use super::{refusals, sessions};
use crate::model::{Digest, Problem, Secret, Uid};
use crate::report::log;
use crate::web::cookies::SessionCookie;
use crate::web::reply::{self, Offer, Refusal, Reply};

const SECRET_HEADER: HeaderName = HeaderName::from_static("x-workstation-secret");
/// The proxy names the visitor on every request. The first after this long a pause counts as a sign-in.
const PAUSE: Duration = Duration::from_hours(1);

pub struct Visitor {
    pub entry: Rc<Entry>,
    pub lease: Lease,
    pub session: Option<Digest>,
}

/// `None` for a stranger. The proxy's word outranks a session.
pub fn identify(state: &State, directory: &Directory, headers: &HeaderMap) -> Result<Option<Visitor>, Refusal> {
    if let Some(login) = vouched_login(directory, headers) {
        let entry = directory.with_login(login).ok_or_else(|| refusals::no_route(login))?;
        let now = Instant::now();
        if entry.traffic.last_seen.replace(Some(now)).is_none_or(|seen| now - seen > PAUSE) {
            state.counters.by_proxy.add();
            log::audit(&entry.route.profile.user, "sign in through the proxy", login, true);
        }
        return Ok(Some(Visitor { entry: Rc::clone(entry), lease: entry.traffic.lease.clone(), session: None }));
    }
    let sessions = state.sessions.borrow();
    let mut visitors = SessionCookie::of(&directory.origin).values(headers).filter_map(|value| {
        let key = Digest::of(value);
        let session = sessions.get(&key)?;
        let entry = Rc::clone(directory.with_id(&session.route)?);
        Some(Visitor { entry, lease: session.lease.clone(), session: Some(key) })
    });
    // Of two people's cookies, one was planted.
    let first = visitors.next();
    Ok(first.filter(|first| visitors.all(|other| Rc::ptr_eq(&first.entry, &other.entry))))
}

fn only<'h>(headers: &'h HeaderMap, name: &HeaderName) -> Option<&'h HeaderValue> {
    let mut values = headers.get_all(name).into_iter();
    values.next().filter(|_| values.next().is_none())
}

fn vouched_login<'h>(directory: &Directory, headers: &'h HeaderMap) -> Option<&'h str> {
    let (header, secret) = directory.proxy.as_ref()?;
    // The time that it takes to compare digests tells nothing of the secret.
    only(headers, &SECRET_HEADER).filter(|given| Digest::of(given) == *secret)?;
    std::str::from_utf8(only(headers, header)?.as_bytes()).ok().filter(|login| !login.is_empty())
}

pub fn refuse_stranger(directory: &Directory, headers: &HeaderMap) -> Refusal {
    match &directory.proxy {
        Some((header, _)) if headers.contains_key(header) || headers.contains_key(SECRET_HEADER) => {
            refusals::proxy_not_believed()
        }
        _ => refusals::unknown_visitor(),
    }
}

pub fn follow_link(
    state: &State,
    directory: &Directory,
    token: &str,
    visitor: Option<&Visitor>,
) -> Result<Reply, Refusal> {
    let (key, mut links) = (Digest::of(token), state.links.borrow_mut());
    let Some(entry) = links.route_of(&key, Timestamp::now()).and_then(|route| directory.with_id(&route)) else {
        let refusal = if links.count_miss() { refusals::too_many_guesses() } else { refusals::spent_link() };
        return Err(if visitor.is_some() { refusal.offering(Offer::Page) } else { refusal });
    };
    if visitor.is_some_and(|visitor| !Rc::ptr_eq(&visitor.entry, entry)) {
        return Err(refusals::link_of_another());
    }
    links.use_up(&key);
    let value = state.sessions.borrow_mut().begin(&entry.route.id).map_err(refusals::unavailable)?;
    state.counters.by_link.add();
    log::audit(&entry.route.profile.user, "sign in", "the holder of a link", true);
    let mut reply = reply::redirect("/");
    SessionCookie::of(&directory.origin).set(reply.headers_mut(), value.expose(), sessions::LIFETIME.as_secs());
    Ok(reply)
}

pub fn sign_out(state: &State, directory: &Directory, visitor: &Visitor) -> Reply {
    state.sessions.borrow_mut().end_where(|key, _| visitor.session.as_ref() == Some(key));
    let user = &visitor.entry.route.profile.user;
    log::audit(user, "sign out", user, true);
    let mut reply = reply::redirect(crate::web::PAGE);
    SessionCookie::of(&directory.origin).set(reply.headers_mut(), "", 0);
    // Everyone's workstation has the same origin, so nothing may stay for the next person at this browser.
    reply.headers_mut().insert("clear-site-data", HeaderValue::from_static("\"cache\", \"storage\""));
    reply
}

pub async fn give_links(listener: UnixListener, state: Rc<State>) {
    // Idle connections here must not use up the descriptors that visitors need.
    let room = std::sync::Arc::new(tokio::sync::Semaphore::new(256));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let state = Rc::clone(&state);
        tokio::task::spawn_local(async move {
            let _ = tokio::time::timeout(links::PATIENCE, give_link(stream, &state)).await;
            drop(permit);
        });
    }
}

async fn give_link(mut stream: UnixStream, state: &State) -> anyhow::Result<()> {
    let (asker, mut request) = (Uid(stream.peer_cred()?.uid()), Vec::new());
    (&mut stream).take(1024).read_to_end(&mut request).await?;
    let answer = make_link(state, asker, serde_json::from_slice(&request)?);
    Ok(stream.write_all(&serde_json::to_vec(&answer)?).await?)
}

fn make_link(state: &State, asker: Uid, LinkRequest { user, by }: LinkRequest) -> Result<Link, Problem> {
    let directory = state.directory()?;
    let Some(entry) = directory.entries().find(|entry| entry.route.profile.user == user) else {
        let remedy = "they need a roster entry on this host that is neither held nor expired, and then a run";
        return Err(Problem::new(format!("the gateway has no route for {user}"), remedy));
    };
    let by = match asker {
        Uid::ROOT => &by,
        _ if entry.route.is_of_account(asker) => &*user,
        _ => return Err(Problem::new("only root gets a link for someone else", "leave the name out, to get your own")),
    };
    let (token, expires) = state.links.borrow_mut().make(&entry.route.id)?;
    log::audit(&user, "make a sign-in link", by, true);
    Ok(Link { url: Secret::new(format!("{}{}{}", directory.origin, links::PATH, token.expose())), user, expires })
}
