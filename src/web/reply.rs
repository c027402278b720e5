//! Our own replies: pages for people, and JSON for programs.

use std::sync::LazyLock;

use askama::Template;
use base64::Engine as _;
use bytes::Bytes;
use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION, REFERRER_POLICY, REFRESH,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use sha2::{Digest as _, Sha256};

use crate::model::{Problem, ServiceName};

/// Streamed from the other side, or our own.
pub type Body = Either<Incoming, Full<Bytes>>;
pub type Reply = http::Response<Body>;

pub const STYLE: &str = include_str!("templates/style.css");
pub const SCRIPT: &str = include_str!("templates/script.js");

/// A page may use its own style and script, and nothing else.
static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let [style, script] =
        [STYLE, SCRIPT].map(|text| base64::engine::general_purpose::STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "default-src 'none'; img-src data:; style-src 'sha256-{style}'; script-src 'sha256-{script}'; \
         base-uri 'none'; frame-ancestors 'none'"
    );
    HeaderValue::try_from(policy).unwrap_or(HeaderValue::from_static("default-src 'none'"))
});

pub fn body(content: impl Into<Bytes>) -> Body {
    Either::Right(Full::new(content.into()))
}

pub fn with_type(status: StatusCode, content_type: &'static str, content: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(body(content));
    *reply.status_mut() = status;
    for (name, value) in [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // With `no-referrer`, a form would be sent with `Origin: null`.
        (REFERRER_POLICY, "same-origin"),
    ] {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    reply
}

pub fn text(status: StatusCode, text: &'static str) -> Reply {
    with_type(status, "text/plain; charset=utf-8", text)
}

pub fn json(status: StatusCode, value: &impl serde::Serialize) -> Reply {
    with_type(status, "application/json", format!("{}\n", serde_json::json!(value)))
}

pub fn page(status: StatusCode, template: &impl Template) -> Reply {
    let Ok(html) = template.render() else { return text(StatusCode::INTERNAL_SERVER_ERROR, "This page is broken.\n") };
    let mut reply = with_type(status, "text/html; charset=utf-8", html);
    reply.headers_mut().insert(CONTENT_SECURITY_POLICY, POLICY.clone());
    reply
}

pub fn redirect(to: &str) -> Reply {
    let mut reply = text(StatusCode::SEE_OTHER, "");
    reply.headers_mut().insert(LOCATION, HeaderValue::try_from(to).unwrap_or(HeaderValue::from_static(super::PAGE)));
    reply
}

/// Whether a browser is about to show the answer, and no script has asked for it.
pub fn is_page_load<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    if request.method() != Method::GET || headers.contains_key(http::header::UPGRADE) {
        return false;
    }
    match headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => request.uri().path() == "/" || accepts_html(request),
    }
}

fn accepts_html<B>(request: &Request<B>) -> bool {
    request.headers().get(ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"text/html"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Page,
    Json,
}

impl Format {
    pub fn wanted_by<B>(request: &Request<B>) -> Self {
        if accepts_html(request) && !request.uri().path().starts_with(super::API) { Self::Page } else { Self::Json }
    }
}

/// Why a visitor does not get what they asked for, and what they can do.
#[derive(Debug, Template)]
#[template(path = "refusal.html")]
pub struct Refusal {
    pub status: StatusCode,
    title: String,
    problem: Problem,
    offer: Offer,
}

#[derive(Debug)]
pub enum Offer {
    Nothing,
    /// A link to their page.
    Page,
    /// The page reloads itself.
    Waiting,
    /// The same, while their own page is down too.
    Patience,
    RestartPod,
    Restart(ServiceName),
}

impl Refusal {
    pub fn new(
        status: StatusCode,
        title: impl Into<String>,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self::of(status, title, Problem::new(cause, remedy))
    }

    pub fn of(status: StatusCode, title: impl Into<String>, problem: Problem) -> Self {
        Self { status, title: title.into(), problem, offer: Offer::Nothing }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "Nothing is here", "no page has this address", "check the address")
            .offering(Offer::Page)
    }

    #[must_use]
    pub fn offering(self, offer: Offer) -> Self {
        Self { offer, ..self }
    }

    pub fn reply(&self, format: Format) -> Reply {
        if format == Format::Json {
            return json(self.status, &self.problem);
        }
        let mut reply = page(self.status, self);
        if matches!(self.offer, Offer::Waiting | Offer::Patience) {
            reply.headers_mut().insert(REFRESH, HeaderValue::from_static("2"));
        }
        reply
    }
}

/// One of our messages, for a template: with a full stop, and with what stands in backticks as code.
#[derive(Template)]
#[template(path = "sentence.html")]
pub struct Sentence(String);

impl askama::filters::HtmlSafe for Sentence {}

impl Sentence {
    pub fn of(text: impl AsRef<str>) -> Self {
        let text = text.as_ref().trim_end();
        Self(if text.ends_with('.') { text.to_owned() } else { format!("{text}.") })
    }

    pub fn verbatim(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// Each piece, and whether it is code.
    fn pieces(&self) -> impl Iterator<Item = (&str, bool)> {
        self.0.split('`').zip([false, true].into_iter().cycle())
    }
}
