//! What the gateway says when it lets a request go no further.

use http::StatusCode;

use super::connection::MAX_PER_USER;
use crate::model::{Problem, quoted};
use crate::web::forward::Failure;
use crate::web::reply::{Offer, Refusal};
use crate::web::routes::Route;

const NEW_LINK: &str = "run `provision-users open` on the host, or ask an admin to, and open the link that it prints";

pub fn unknown_visitor() -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, "Sign in", "you are not signed in, or your session has ended", NEW_LINK)
}

pub fn proxy_not_believed() -> Refusal {
    let cause = "the proxy did not name exactly one login, or its secret is missing or wrong";
    let remedy = "ask an admin to compare the proxy's configuration with `gateway.proxy` in the roster";
    Refusal::new(StatusCode::UNAUTHORIZED, "The sign-in did not arrive", cause, remedy)
}

pub fn no_route(login: &str) -> Refusal {
    let cause = format!("you are signed in as {}, who has no workstation on this host", quoted(login));
    let remedy = "ask an admin to add you to the roster. If you had one, your access has ended or is on hold, or it is being moved";
    Refusal::new(StatusCode::FORBIDDEN, "No workstation for you here", cause, remedy)
}

pub fn spent_link() -> Refusal {
    let cause = "a link works once, for 5 minutes, and this one does not any more";
    Refusal::new(StatusCode::UNAUTHORIZED, "This link is used up", cause, NEW_LINK)
}

pub fn too_many_guesses() -> Refusal {
    let cause = "this link is wrong or used up, as were many others in the last minute";
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, "Too many wrong links", cause, NEW_LINK)
}

pub fn link_of_another() -> Refusal {
    let cause = "this browser is signed in as someone else, and their workstation could read what yours shows";
    let remedy = "open only a link that was made for you. If this one was, sign out first, or use a private window";
    Refusal::new(StatusCode::FORBIDDEN, "This link is another person's", cause, remedy).offering(Offer::Page)
}

pub fn other_origin(origin: &str) -> Refusal {
    let remedy = format!("open your workstation at exactly {origin}");
    Refusal::new(StatusCode::FORBIDDEN, "Wrong address", "this request did not come from a page of this site", remedy)
}

pub fn service_worker() -> Refusal {
    let cause = "a service worker here would outlast your session, and see the next person's";
    Refusal::new(StatusCode::FORBIDDEN, "No service workers", cause, "serve it as a `web` service")
}

pub fn too_many_connections() -> Refusal {
    let cause = format!("you have {MAX_PER_USER} connections open");
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, "Too many connections", cause, "close some tabs")
}

pub fn admins_only() -> Refusal {
    Refusal::new(StatusCode::FORBIDDEN, "For admins", "only admins see everyone's status", "ask an admin")
        .offering(Offer::Page)
}

pub fn parked() -> Refusal {
    let cause = "its servers are stopped. Your files are all kept";
    let remedy = "ask an admin to take `parked` out of your roster entry";
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "Your workstation is parked", cause, remedy)
}

pub fn unavailable(problem: Problem) -> Refusal {
    Refusal::of(StatusCode::SERVICE_UNAVAILABLE, "The gateway cannot serve this now", problem)
}

pub fn page_down(route: &Route, failure: Failure) -> Refusal {
    let (user, title) = (&route.profile.user, "Your page does not start");
    let refusal =
        |remedy| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, title, "the program behind it gave no answer", remedy);
    match failure {
        Failure::Pod(refusal) => *refusal,
        _ if route.pod.is_some() => refusal("reload, or restart your pod".to_owned()).offering(Offer::RestartPod),
        _ => refusal(format!(
            "ask an admin to run `provision-users apply`, and to see `journalctl -u provision-users-page@{user}`"
        )),
    }
}

pub fn server_down(service: &str, failure: Failure) -> Refusal {
    let (status, cause) = match failure {
        Failure::Pod(refusal) => return *refusal,
        Failure::Down => (StatusCode::SERVICE_UNAVAILABLE, format!("your `{service}` is not running")),
        Failure::Foreign => {
            (StatusCode::BAD_GATEWAY, format!("another account has taken the port of your `{service}`"))
        }
        Failure::Broken => (StatusCode::BAD_GATEWAY, format!("your `{service}` broke off its answer")),
    };
    Refusal::new(status, "Your server does not answer", cause, "see its state on your page, and restart it there")
        .offering(Offer::Page)
}
