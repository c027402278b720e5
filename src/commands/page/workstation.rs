//! How a user's workstation stands now, as they themselves can see it.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;

use crate::model::{Namespace, Port, ServiceName, Tier, UserName};
use crate::pod::standing::{self, Standing};
use crate::sys::systemd::{self, Activity};
use crate::sys::{files, memory, sockets};
use crate::web::routes::Profile;
use crate::{pod, web};

#[derive(Serialize)]
pub struct Workstation {
    user: UserName,
    tier: Tier,
    namespaces: BTreeSet<Namespace>,
    pub servers: Vec<Server>,
    pub clones: Vec<GitClone>,
    pub memory: Memory,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<Standing>,
}

#[derive(Serialize)]
pub struct Server {
    pub name: ServiceName,
    pub state: State,
    pub port: Option<Port>,
    /// Where the gateway serves it.
    pub url: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Running,
    Starting,
    Crashing,
    Failed,
    Stopped,
    NotInstalled,
    PortTaken,
    Unknown,
}

#[derive(Serialize)]
pub struct GitClone {
    pub path: String,
    pub present: bool,
    pub branch: Option<String>,
}

#[derive(Serialize)]
pub struct Memory {
    pub used_bytes: Option<u64>,
    pub limit_bytes: Option<u64>,
}

impl State {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Starting => "starting",
            Self::Crashing => "keeps exiting",
            Self::Failed => "failed",
            Self::Stopped => "stopped",
            Self::NotInstalled => "not installed",
            Self::PortTaken => "port taken",
            Self::Unknown => "unknown",
        }
    }
}

impl Server {
    pub fn title(&self) -> &str {
        if self.name.is_t3() { "t3" } else { &self.name }
    }
}

pub fn url_of(service: &ServiceName) -> String {
    if service.is_t3() { "/".into() } else { format!("{}{service}/", web::APPS) }
}

pub fn servers(profile: &Profile) -> Vec<Server> {
    let units: Vec<String> = profile.servers.keys().map(|name| name.unit(&profile.user)).collect();
    let activities = (systemd::is_running() && !units.is_empty()).then(|| systemd::activities(&units).ok()).flatten();
    let listeners = sockets::listeners().unwrap_or_default();
    let in_pod = pod::is_inside().then(|| standing::load::<standing::Servers>(standing::SERVERS));
    let mut servers = Vec::new();
    for ((name, server), unit) in profile.servers.iter().zip(&units) {
        let (activity, is_installed) = match in_pod.as_ref().map(|known| known.get(name).copied()) {
            Some(None) => (Some(Activity::Starting), true),
            Some(Some(activity)) => (activity, activity.is_some()),
            None => (
                activities.as_ref().map(|known| known.get(unit).copied().unwrap_or(Activity::Stopped)),
                server.is_installed,
            ),
        };
        let state = match (server.port.and_then(|port| listeners.get(&port)), activity) {
            (Some(uid), _) if *uid == profile.uid => State::Running,
            (Some(_), _) => State::PortTaken,
            (None, Some(Activity::Running)) if server.port.is_none() => State::Running,
            (None, Some(Activity::Running | Activity::Starting)) => State::Starting,
            _ if !is_installed => State::NotInstalled,
            (None, Some(Activity::Crashing)) => State::Crashing,
            (None, Some(Activity::Failed)) => State::Failed,
            (None, Some(Activity::Stopped)) => State::Stopped,
            (None, None) => State::Unknown,
        };
        let url = (server.is_web && state != State::NotInstalled).then(|| url_of(name));
        servers.push(Server { name: name.clone(), state, port: server.port, url });
    }
    servers.sort_by_key(|server| !server.name.is_t3());
    servers
}

fn clone_at(home: &Path, path: &str) -> GitClone {
    let git = home.join(path).join(".git");
    let head = files::read(&git.join("HEAD"), 4096).ok().flatten();
    let branch = head.and_then(|head| Some(head.text().trim().strip_prefix("ref: refs/heads/")?.to_owned()));
    GitClone { path: format!("~/{path}"), present: git.exists(), branch }
}

impl Workstation {
    pub fn observe(profile: &Profile, home: &Path) -> Self {
        // A pod keeps the limit that it started with.
        let limit_bytes = if pod::is_inside() { memory::container_limit() } else { profile.memory_limit_bytes };
        Self {
            user: profile.user.clone(),
            tier: profile.tier,
            namespaces: profile.namespaces.clone(),
            servers: servers(profile),
            clones: profile.clones.iter().map(|path| clone_at(home, path)).collect(),
            memory: Memory { used_bytes: memory::used_by(profile.uid), limit_bytes },
            pod: pod::is_inside().then(Standing::observe),
        }
    }
}
