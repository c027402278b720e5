//! The gateway's session cookie, which no user's server may see or set.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

const NAME: &str = "workstation-session";
/// Browsers take it only from this very host over TLS, so a sibling domain cannot plant it.
const SECURE_NAME: &str = "__Host-workstation-session";

#[derive(Clone, Copy)]
pub struct SessionCookie {
    is_secure: bool,
}

fn pairs(header: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    header.as_bytes().split(|byte| *byte == b';').map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// A cookie without a name is sent as its bare value, so `=NAME=…` counts too.
fn is_ours(pair: &[u8]) -> bool {
    let name = pair.split(|byte| *byte == b'=').map(<[u8]>::trim_ascii).find(|part| !part.is_empty());
    name.is_some_and(|name| [NAME, SECURE_NAME].iter().any(|ours| name.eq_ignore_ascii_case(ours.as_bytes())))
}

impl SessionCookie {
    pub fn of(origin: &str) -> Self {
        Self { is_secure: origin.starts_with("https:") }
    }

    fn name(self) -> &'static str {
        if self.is_secure { SECURE_NAME } else { NAME }
    }

    pub fn values(self, request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
        let all = request.get_all(COOKIE).into_iter().flat_map(pairs);
        all.filter_map(move |pair| pair.strip_prefix(self.name().as_bytes())?.strip_prefix(b"="))
    }

    pub fn set(self, response: &mut HeaderMap, value: &str, seconds: i64) {
        let secure = if self.is_secure { "; Secure" } else { "" };
        let cookie = format!("{}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}", self.name());
        if let Ok(cookie) = HeaderValue::try_from(cookie) {
            response.append(SET_COOKIE, cookie);
        }
    }
}

fn rewrite(request: &mut HeaderMap, keep: impl Fn(&[u8]) -> bool, more: &[&[u8]]) {
    let kept = request.get_all(COOKIE).into_iter().flat_map(pairs).filter(|pair| keep(pair));
    let joined = kept.chain(more.iter().copied()).collect::<Vec<_>>().join(&b"; "[..]);
    match HeaderValue::try_from(joined) {
        Ok(cookies) if !cookies.is_empty() => request.insert(COOKIE, cookies),
        _ => request.remove(COOKIE),
    };
}

pub fn hide_ours(request: &mut HeaderMap) {
    if request.get_all(COOKIE).into_iter().flat_map(pairs).any(is_ours) {
        rewrite(request, |pair| !is_ours(pair), &[]);
    }
}

pub fn refuse_ours(response: &mut HeaderMap) {
    let sets_ours = |header: &HeaderValue| pairs(header).next().is_some_and(is_ours);
    if response.get_all(SET_COOKIE).into_iter().any(sets_ours) {
        let kept: Vec<_> =
            response.get_all(SET_COOKIE).into_iter().filter(|header| !sets_ours(header)).cloned().collect();
        response.remove(SET_COOKIE);
        response.extend(kept.into_iter().map(|header| (SET_COOKIE, header)));
    }
}

/// Makes a request carry the cookies that are about to be set, in place of any older ones of those names.
pub fn adopt(request: &mut HeaderMap, set_cookies: &[HeaderValue]) {
    fn name(pair: &[u8]) -> Option<&[u8]> {
        pair.split(|byte| *byte == b'=').next()
    }
    let new: Vec<&[u8]> = set_cookies.iter().filter_map(|header| pairs(header).next()).collect();
    if !new.is_empty() {
        rewrite(request, |pair| new.iter().all(|new| name(new) != name(pair)), &new);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(name: &http::HeaderName, values: &[&str]) -> HeaderMap {
        values.iter().map(|value| (name.clone(), value.parse().unwrap())).collect()
    }

    #[test]
    fn our_cookie_is_hidden_and_refused_in_every_spelling() {
        let ours = ["workstation-session=1", "__host-Workstation-Session = 1", "=workstation-session=1"];
        let mut request = headers(&COOKIE, &[&format!("a=1;{}", ours.join("; ")), "b=workstation-session"]);
        hide_ours(&mut request);
        assert_eq!(request, headers(&COOKIE, &["a=1; b=workstation-session"]));

        let mut response = headers(&SET_COOKIE, &[&ours[..], &["a=1; Path=/"]].concat());
        refuse_ours(&mut response);
        assert_eq!(response, headers(&SET_COOKIE, &["a=1; Path=/"]));
    }

    #[test]
    fn over_tls_only_the_prefixed_cookie_counts() {
        let request = headers(&COOKIE, &["workstation-session=planted; __Host-workstation-session=own"]);
        assert_eq!(SessionCookie::of("https://t3.example.com").values(&request).collect::<Vec<_>>(), [b"own"]);
    }
}
