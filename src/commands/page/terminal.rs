//! The terminal: ttyd on a socket that only this user can reach, showing a tmux session that outlasts it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use nix::unistd::User;
use tempfile::TempDir;
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::home::clone::CODE;
use crate::model::{Problem, Provider, Remedy};
use crate::sys::{process, raw};
use crate::web;
use crate::web::forward::{self, Tunnel};
use crate::web::reply::{Offer, Refusal, Reply};

/// A server of its own, which no `tmux` that they run elsewhere can end or give its variables.
const TMUX: [&str; 3] = ["-u", "-L", "web"];
const SESSION: &str = "workstation";
const SOCKET: &str = "ttyd.sock";
const START_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Terminal(Mutex<Option<Ttyd>>);

struct Ttyd {
    process: Child,
    folder: TempDir,
}

impl Drop for Ttyd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// With the variables that a login would have set.
pub fn as_in_a_login(program: &str, account: &User) -> Command {
    let mut command = process::command(program);
    command.env_remove("LC_ALL").env_remove("TZ").env("LANG", "C.UTF-8");
    command
        .env("HOME", &account.dir)
        .env("SHELL", &account.shell)
        .env("USER", &account.name)
        .env("LOGNAME", &account.name);
    command
}

fn start_folder(account: &User) -> PathBuf {
    Some(account.dir.join(CODE)).filter(|code| code.is_dir()).unwrap_or_else(|| account.dir.clone())
}

/// The arguments with which tmux makes the session.
fn new_session(account: &User, flag: &str) -> Vec<OsString> {
    // On the alternate screen, the browser would turn the mouse wheel into arrow keys.
    let scrollback = ["set-option", "-s", "terminal-overrides[99]", "xterm*:smcup@:rmcup@:indn@", ";"];
    let words = TMUX.into_iter().chain(scrollback).chain(["new-session", flag, "-s", SESSION, "-c"]);
    words.map(OsString::from).chain([start_folder(account).into()]).collect()
}

fn check_installed() -> Result<(), Problem> {
    match web::TERMINAL_PROGRAMS.into_iter().find(|program| !process::is_installed(program)) {
        Some(program) => {
            Err(Problem::new(format!("this host has no `{program}`"), "ask an admin to run `provision-users setup`"))
        }
        None => Ok(()),
    }
}

impl Ttyd {
    async fn start(account: &User) -> anyhow::Result<(Self, UnixStream)> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("workstation-terminal-").permissions(private).tempdir()?;
        let socket = folder.path().join(SOCKET);
        let mut command = as_in_a_login("ttyd", account);
        command.arg("--interface").arg(&socket).args([
            "--base-path",
            web::TERMINAL.trim_end_matches('/'),
            "--writable",
        ]);
        for option in ["titleFixed=Terminal", "disableLeaveAlert=true", "fontSize=15"] {
            command.args(["--client-option", option]);
        }
        command.arg("tmux").args(new_session(account, "-A")).stdout(Stdio::null()).stderr(Stdio::null());
        raw::end_with_this_thread(&mut command);
        let (mut ttyd, start) = (Self { process: command.spawn()?, folder }, Instant::now());
        loop {
            if let Ok(stream) = UnixStream::connect(&socket).await {
                return Ok((ttyd, stream));
            }
            if let Some(status) = ttyd.process.try_wait()? {
                anyhow::bail!("it ended at once ({status})");
            }
            anyhow::ensure!(start.elapsed() < START_PATIENCE, "it does not listen");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Terminal {
    async fn connect(&self, account: &User) -> Result<UnixStream, Problem> {
        let mut running = self.0.lock().await;
        if let Some(ttyd) = &*running
            && let Ok(stream) = UnixStream::connect(ttyd.folder.path().join(SOCKET)).await
            // Once /tmp has been cleaned, anyone could make a socket at that path.
            && stream.peer_cred().is_ok_and(|peer| peer.uid() == account.uid.as_raw())
        {
            return Ok(stream);
        }
        check_installed()?;
        let started = Ttyd::start(account).await.context("cannot start ttyd");
        let (ttyd, stream) =
            started.remedy("ask an admin to check that ttyd is 1.7 or later, and that /tmp has room")?;
        *running = Some(ttyd);
        Ok(stream)
    }

    pub async fn forward(
        &self,
        account: &User,
        request: Request<Incoming>,
    ) -> Result<(Reply, Option<Tunnel>), Refusal> {
        let refuse = |problem| {
            Refusal::of(StatusCode::SERVICE_UNAVAILABLE, "The terminal does not start", problem).offering(Offer::Page)
        };
        let stream = self.connect(account).await.map_err(refuse)?;
        let (mut request, upgrade) = forward::onward(request);
        request.headers_mut().remove(web::PROFILE_HEADER);
        let answered = async { forward::back(forward::handshake(stream).await?.send_request(request).await?, upgrade) };
        answered.await.map_err(|_| refuse(Problem::new("ttyd gave no answer", "reload this page")))
    }
}

/// Runs a tool's own login in a new window of the session.
pub fn start_flow(account: &User, provider: Provider) -> Result<(), Problem> {
    check_installed()?;
    // It fails if the session is there already.
    let _ = process::run(as_in_a_login("tmux", account).args(new_session(account, "-d")));
    let script = r#"provision-users auth login "$1" --flow; printf '\nPress Enter to close this window. '; read -r _"#;
    let mut window = as_in_a_login("tmux", account);
    // A tool may ask to trust the folder in which it starts.
    window.args(TMUX).args(["new-window", "-t", SESSION, "-n", "login", "-c"]).arg(start_folder(account));
    window.args(["sh", "-lc", script, "sh", provider.as_str()]);
    process::run(&mut window).map(drop).remedy("open the terminal, and run `provision-users auth login` there")
}
