//! What every service's client shares: a time budget, bounded retries, bounded replies, and TLS that is always checked.

use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::model::{Problem, Remedy, Secret};
use crate::sys::trust::Trust;

pub const REPLY_LIMIT: usize = 16 << 20;
/// No list is followed further, whatever the server says comes next.
pub const PAGE_LIMIT: usize = 1000;
const PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(800)];

/// What a client needs from the run.
#[derive(Clone, Copy, Debug)]
pub struct ClientOptions<'a> {
    pub trust: Trust<'a>,
    pub patience: Duration,
    /// In a rehearsal.
    pub read_only: bool,
}

pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// `Null` if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its reply is over the limit of {} MB", REPLY_LIMIT >> 20)]
pub struct TooLarge;

/// The connection to one service. Once it has failed, every later call fails at once.
pub struct Connection {
    name: String,
    runtime: Option<Runtime>,
    patience: Duration,
    read_only: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    spent: Duration,
    writing: bool,
    failed: Option<Problem>,
}

impl Connection {
    pub fn new(name: String, ClientOptions { patience, read_only, .. }: ClientOptions<'_>) -> Result<Self, Problem> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime =
            runtime.with_context(|| format!("cannot reach {name}")).remedy("check the limits on open files")?;
        Ok(Self { name, runtime: Some(runtime), patience, read_only, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// All reads share one budget. From here on each call has its own, since a first run may have thousands to make.
    pub fn begin_writing(&self) {
        self.state().writing = true;
    }

    pub fn run<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> Result<T, Problem> {
        let mut state = self.state();
        if let Some(problem) = &state.failed {
            return Err(problem.clone());
        }
        let (start, budget) =
            (Instant::now(), self.patience.saturating_sub(if state.writing { Duration::ZERO } else { state.spent }));
        let ended = self
            .runtime
            .as_ref()
            .and_then(|runtime| runtime.block_on(async { tokio::time::timeout(budget, work).await.ok() }));
        state.spent += start.elapsed();
        let result =
            ended.unwrap_or_else(|| Err(anyhow::anyhow!("no answer within {} seconds", self.patience.as_secs())));
        result.map_err(|error| state.failed.insert(self.explain(&error)).clone())
    }

    /// For one read or write of a stream, which may rightly wait much longer than a request.
    pub fn pump<T>(&self, patience: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let runtime = self.runtime.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        runtime.block_on(async { tokio::time::timeout(patience, work).await? })
    }

    /// Every request passes here first. A login, its end and an access review are the only POSTs that change nothing.
    pub fn permit(&self, method: &str, target: &str) -> Result<(), Problem> {
        tracing::debug!("{}: {method} {target}", self.name);
        let only_asks = target.starts_with("/v1/auth/")
            && (target.ends_with("/login") || target.ends_with("/revoke-self"))
            || target.ends_with("/subjectaccessreviews");
        if self.read_only && method != "GET" && !only_asks {
            return Err(Problem::new(
                format!("a rehearsal writes nothing to {}", self.name),
                "run the command outside the rehearsal",
            ));
        }
        Ok(())
    }

    /// Sends a request, again after a pause if the server is unreachable or busy.
    pub fn exchange<F: Future<Output = anyhow::Result<Reply>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<Reply, Problem> {
        self.run(async {
            for pause in PAUSES {
                match attempt().await {
                    Ok(Reply { status: 412 | 429 | 500 | 502..=504, .. }) => {}
                    Err(error) if !error.is::<TooLarge>() => {}
                    settled => return settled,
                }
                tokio::time::sleep(pause).await;
            }
            attempt().await
        })
    }

    fn explain(&self, error: &anyhow::Error) -> Problem {
        let cause = error.root_cause().to_string();
        let remedy = if cause.contains("certificate") {
            "give its CA as `ca_file`, or renew its certificate: TLS is always verified"
        } else {
            "check its address, and that it is up; the next run tries again"
        };
        Problem::new(format!("cannot use {}: {cause}", self.name), remedy)
    }

    /// A reply that is not what the service's API promises.
    pub fn garbled(&self) -> Problem {
        Problem::new(
            format!("{} sent a reply that cannot be understood", self.name),
            "check that the address leads to its API, not to a login page",
        )
    }
}

/// A name lookup that hangs must not hold up the exit.
impl Drop for Connection {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// A client for a JSON API.
pub struct Web {
    pub connection: Connection,
    client: reqwest::Client,
    base: String,
}

impl Web {
    pub fn new(service: &str, base: &str, ca_file: Option<&Path>, options: ClientOptions<'_>) -> Result<Self, Problem> {
        // A redirect would carry the token to another address.
        let mut builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        if let Some(path) = ca_file {
            let bundle = reqwest::Certificate::from_pem_bundle(options.trust.read(path)?.as_bytes())
                .ok()
                .filter(|bundle| !bundle.is_empty());
            let no_certificate =
                || Problem::new("it holds no certificate", "give the CA in PEM form").at(path.display());
            builder = builder.tls_certs_only(bundle.ok_or_else(no_certificate)?);
        }
        let client = builder.build().context("cannot set up TLS").remedy("install ca-certificates")?;
        let base = base.trim_end_matches('/').to_owned();
        Ok(Self { connection: Connection::new(format!("{service} at {base}"), options)?, client, base })
    }

    /// `target` is a path with its query, already escaped.
    pub fn send(
        &self,
        method: &str,
        target: &str,
        token: Option<&Secret>,
        body: Option<&[u8]>,
    ) -> Result<Reply, Problem> {
        self.send_with(method, target, token, body, &[])
    }

    pub fn send_with(
        &self,
        method: &str,
        target: &str,
        token: Option<&Secret>,
        body: Option<&[u8]>,
        headers: &[(&str, &str)],
    ) -> Result<Reply, Problem> {
        self.connection.permit(method, target)?;
        self.connection.exchange(|| async {
            let mut request = self.client.request(method.parse()?, format!("{}{target}", self.base));
            for (name, value) in headers {
                request = request.header(*name, *value);
            }
            if let Some(token) = token {
                request = request.bearer_auth(token.expose());
            }
            if let Some(body) = body {
                request = request.header("Content-Type", "application/json").body(body.to_vec());
            }
            receive(request).await
        })
    }

    /// `address` is a whole one, as the service itself gave it.
    pub fn post_form(&self, address: &str, fields: &[(&str, &str)]) -> Result<Reply, Problem> {
        self.connection.permit("POST", address)?;
        let form = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let kind = "application/x-www-form-urlencoded";
        self.connection.exchange(|| receive(self.client.post(address).header("Content-Type", kind).body(form.clone())))
    }
}

async fn receive(request: reqwest::RequestBuilder) -> anyhow::Result<Reply> {
    let mut response = request.send().await?;
    let mut reply = Reply { status: response.status().as_u16(), headers: response.headers().clone(), body: Vec::new() };
    while let Some(chunk) = response.chunk().await? {
        reply.body.extend_from_slice(&chunk);
        ensure!(reply.body.len() <= REPLY_LIMIT, TooLarge);
    }
    Ok(reply)
}

/// Reads a file that holds one token, with or without white space around it.
pub fn read_token(path: &Path, trust: Trust<'_>) -> Result<Secret, Problem> {
    let text = Secret::new(trust.read(path)?);
    let token = text.expose().trim();
    if token.is_empty() || !token.chars().all(|c| c.is_ascii_graphic()) {
        return Err(Problem::new(
            format!("{} does not hold one token", path.display()),
            "put the token in it, alone on one line",
        ));
    }
    Ok(Secret::new(token))
}

/// The start of what a server said about a failure.
pub fn excerpt(message: Option<&Value>) -> String {
    let message = message.and_then(Value::as_str).unwrap_or("no reason is given");
    message.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(300).collect()
}

pub fn text_at<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

pub fn items_at<'a>(value: &'a Value, pointer: &str) -> &'a [Value] {
    value.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

pub fn texts_at(value: &Value, pointer: &str) -> Vec<String> {
    items_at(value, pointer).iter().filter_map(Value::as_str).map(str::to_owned).collect()
}
