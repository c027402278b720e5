//! What the gateway takes out of a request and its reply.

use http::header::{CACHE_CONTROL, ORIGIN, X_FRAME_OPTIONS};
use http::{HeaderMap, HeaderName, HeaderValue, Request};

use super::directory::Directory;
use crate::web::{self, cookies, forward};

const OUR_PREFIX: &str = "x-workstation-";
const SERVICE_WORKER_ALLOWED: HeaderName = HeaderName::from_static("service-worker-allowed");

/// Browsers name the origin of every change and WebSocket. A user's own server may also have callers that name none.
pub fn is_from_our_origin<B>(request: &Request<B>, origin: &str) -> bool {
    let is_websocket = forward::is_websocket(request.headers());
    if request.method().is_safe() && !is_websocket {
        return true;
    }
    let (path, named) = (request.uri().path(), request.headers().get_all(ORIGIN));
    let must_be_named = is_websocket || path.starts_with(web::PAGE) && !path.starts_with(web::APPS);
    named.iter().all(|named| named == origin) && (!must_be_named || named.iter().next().is_some())
}

/// Many servers read `_` in a header's name as `-`.
fn reads_as(name: &[u8], other: &[u8]) -> bool {
    let plain = |byte: &u8| if *byte == b'_' { b'-' } else { *byte };
    name.len() == other.len() && name.iter().map(plain).eq(other.iter().map(plain))
}

fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&&HeaderName) -> bool) {
    while let Some(name) = headers.keys().find(&is_unwanted).cloned() {
        headers.remove(name);
    }
}

pub fn clean_request(headers: &mut HeaderMap, directory: &Directory) {
    let is_ours = |name: &&HeaderName| {
        let name = name.as_str().as_bytes();
        name.get(..OUR_PREFIX.len()).is_some_and(|start| reads_as(start, OUR_PREFIX.as_bytes()))
            || directory.proxy.as_ref().is_some_and(|(login, _)| reads_as(name, login.as_ref()))
    };
    remove_where(headers, is_ours);
    cookies::hide_ours(headers);
}

pub fn clean_reply(headers: &mut HeaderMap) {
    cookies::refuse_ours(headers);
    headers.remove(SERVICE_WORKER_ALLOWED);
    headers.entry(X_FRAME_OPTIONS).or_insert(HeaderValue::from_static("SAMEORIGIN"));
    keep_private(headers);
}

/// Everyone uses the same addresses, so a shared cache would hand one person's reply to the next.
fn keep_private(headers: &mut HeaderMap) {
    let outranks_it = |name: &&HeaderName| {
        let name = name.as_str();
        name.ends_with("-cache-control") || name == "surrogate-control" || name.starts_with("x-accel-")
    };
    remove_where(headers, outranks_it);
    let private = HeaderValue::from_static("private");
    if !headers.contains_key(CACHE_CONTROL) {
        headers.insert(CACHE_CONTROL, private);
        return;
    }
    let given =
        headers.get_all(CACHE_CONTROL).into_iter().flat_map(|value| value.to_str().unwrap_or_default().split(','));
    let is_about_sharing = |directive: &str| {
        let name = directive.split('=').next().unwrap_or_default();
        ["public", "private", "s-maxage"].iter().any(|shared| name.eq_ignore_ascii_case(shared))
    };
    let kept: Vec<&str> =
        given.map(str::trim).filter(|directive| !is_about_sharing(directive)).chain(["private"]).collect();
    let joined = HeaderValue::try_from(kept.join(", ")).unwrap_or(private);
    headers.insert(CACHE_CONTROL, joined);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_header_is_left_that_a_shared_cache_would_obey() {
        let given = ["cache-control", "cdn-cache-control", "surrogate-control", "x-accel-expires"];
        let mut headers: HeaderMap =
            given.map(|name| (HeaderName::from_static(name), HeaderValue::from_static("public"))).into_iter().collect();
        keep_private(&mut headers);
        assert_eq!(headers.iter().collect::<Vec<_>>(), [(&CACHE_CONTROL, &HeaderValue::from_static("private"))]);
    }
}
