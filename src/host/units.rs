//! Per-user instances of template units: installed, enabled, started, and stopped only when parked.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use crate::model::{Change, Effect, Observed, Plan, Port, Ports, Problem, ServiceName, Topic, UserName};
use crate::roster::{Member, Service};
use crate::sys::dir::Attributes;
use crate::sys::sockets::Listeners;
use crate::sys::systemd::{self, Activity, UNIT_DIR};
use crate::sys::trust::Trust;
use crate::sys::{files, process};

pub const T3_TEMPLATE: &str = include_str!("../../systemd/t3-serve@.service");
const SEARCH_PATH: [&str; 5] = [
    UNIT_DIR,
    "/run/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];

#[derive(Debug)]
pub struct Observation {
    templates: BTreeMap<ServiceName, Result<Template, Problem>>,
    links: Result<Links, Problem>,
    /// Absent where systemd is not running.
    activities: Observed<HashMap<String, Activity>>,
}

#[derive(Debug)]
struct Template {
    path: PathBuf,
    /// The text, if the host lacks the file.
    to_install: Option<String>,
    wanted_by: String,
    missing_program: Option<String>,
}

#[derive(Debug, Default)]
struct Links {
    enabling: HashMap<String, Vec<PathBuf>>,
    masked: HashSet<String>,
}

#[derive(Debug)]
pub enum Action {
    Install(PathBuf, String),
    Enable { link: PathBuf, template: PathBuf },
    Disable(Vec<PathBuf>),
    Start(String),
    Stop(String),
}

/// How one user's t3 server stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    Running,
    Starting,
    Crashing,
    Failed,
    Stopped,
    Enabled,
    Disabled,
    Masked,
    Parked,
    /// Beyond the ceiling on active users.
    Waiting,
    PortTaken,
    ByHand,
}

impl ServerState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Starting => "starting",
            Self::Crashing => "crashing",
            Self::Failed => "failed",
            Self::Stopped => "stopped",
            Self::Enabled => "enabled",
            Self::Disabled => "disabled",
            Self::Masked => "masked",
            Self::Parked => "parked",
            Self::Waiting => "waiting",
            Self::PortTaken => "port taken",
            Self::ByHand => "by hand",
        }
    }
}

pub type Servers = BTreeMap<UserName, ServerState>;

pub fn observe(services: &BTreeMap<ServiceName, Service>, trust: Trust<'_>) -> Observation {
    let patterns: Vec<String> = services.keys().map(|name| format!("{name}@*.service")).collect();
    Observation {
        templates: services.iter().map(|(name, service)| (name.clone(), template(name, service, trust))).collect(),
        links: links(),
        activities: systemd::is_running().then(|| systemd::activities(&patterns)).transpose().into(),
    }
}

fn template(name: &ServiceName, service: &Service, trust: Trust<'_>) -> Result<Template, Problem> {
    let file = format!("{name}@.service");
    let installed =
        SEARCH_PATH.iter().map(|folder| Path::new(folder).join(&file)).find(|path| path.symlink_metadata().is_ok());
    let text = match (&installed, &service.template) {
        (Some(path), _) => Trust::Waived.read(path)?,
        (None, Some(source)) => read_template(source, trust)?,
        (None, None) if name.is_t3() => T3_TEMPLATE.to_owned(),
        (None, None) => {
            return Err(Problem::new(
                format!("the host has no {file}"),
                format!("install it, or set `services.{name}.template`"),
            ));
        }
    };
    let first_word = |key| values(&text, key).find_map(|value| value.split_whitespace().next());
    let program = first_word("X-Program")
        .or_else(|| first_word("ExecStart"))
        .map(|word| word.trim_start_matches(['-', '@', '+', '!', ':']));
    Ok(Template {
        wanted_by: first_word("WantedBy")
            .filter(|target| !target.contains(['/', '%']))
            .unwrap_or("multi-user.target")
            .to_owned(),
        missing_program: program
            .filter(|program| !program.contains(['%', '"', '\'']) && !process::is_installed(program))
            .map(str::to_owned),
        to_install: installed.is_none().then_some(text),
        path: installed.unwrap_or_else(|| Path::new(UNIT_DIR).join(file)),
    })
}

/// Reads a template that the roster names, and refuses one that would hand a user more than their own account.
pub fn read_template(path: &Path, trust: Trust<'_>) -> Result<String, Problem> {
    let text = trust.read(path)?;
    let in_a_home =
        |file: &str| ["/home/", "%h", "~"].iter().any(|start| file.trim_start_matches('-').starts_with(start));
    let problem = if !matches!(values(&text, "User").last(), Some("%i" | "%I")) {
        Problem::new("the unit would not run as its user", "add `User=%i` under [Service]")
    } else if values(&text, "EnvironmentFile").any(in_a_home) {
        let cause = "systemd reads an EnvironmentFile as root, so a link in a home would yield another user's secrets";
        Problem::new(cause, "source the file in ExecStart, through `sh -c`")
    } else {
        return Ok(text);
    };
    Err(problem.at(path.display()))
}

fn values<'a>(unit: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    unit.lines()
        .filter_map(|line| line.split_once('='))
        .filter(move |(name, _)| name.trim() == key)
        .map(|(_, value)| value.trim())
}

fn links() -> Result<Links, Problem> {
    let mut links = Links::default();
    for name in files::list(UNIT_DIR)? {
        let path = Path::new(UNIT_DIR).join(&name);
        if name.rsplit('.').next() == Some("wants") {
            for unit in files::list(&path)? {
                let link = path.join(&unit);
                links.enabling.entry(unit).or_default().push(link);
            }
        } else if name.contains('@') && path.read_link().is_ok_and(|target| target == Path::new("/dev/null")) {
            links.masked.insert(name);
        }
    }
    Ok(links)
}

impl Observation {
    fn activity(&self, unit: &str) -> Option<Activity> {
        Some(self.activities.known().ok()??.get(unit).copied().unwrap_or(Activity::Stopped))
    }

    /// Plans that a unit neither runs nor starts at boot.
    pub fn shut_down(&self, user: &UserName, unit: &str, why: &str, plan: &mut Plan<Action>) {
        if let Some(links) = self.links.as_ref().ok().and_then(|links| links.enabling.get(unit)) {
            plan.step(
                Change::remove(user, Topic::SERVER, format!("disable {unit} ({why})")),
                Action::Disable(links.clone()),
            );
        }
        if matches!(self.activity(unit), Some(Activity::Running | Activity::Starting | Activity::Crashing)) {
            plan.step(
                Change::remove(user, Topic::SERVER, format!("stop {unit} ({why})")),
                Action::Stop(unit.to_owned()),
            );
        }
    }

    pub fn missing_programs(&self) -> BTreeSet<ServiceName> {
        let lacks =
            |template: &Result<Template, Problem>| template.as_ref().is_ok_and(|found| found.missing_program.is_some());
        self.templates.iter().filter(|(_, template)| lacks(template)).map(|(name, _)| name.clone()).collect()
    }

    /// What could not be read.
    pub fn gaps(&self) -> impl Iterator<Item = Problem> {
        self.links.as_ref().err().cloned().into_iter().chain(self.activities.known().err())
    }
}

#[derive(Debug)]
pub struct Wanted<'a> {
    pub services: &'a BTreeMap<ServiceName, Service>,
    pub members: &'a [Member<'a>],
    pub parked: &'a [&'a UserName],
    pub ports: &'a Ports,
    pub listeners: &'a Listeners,
    /// Why systemd is not there, if it is not.
    pub no_systemd: &'a Problem,
    /// How many users may have a server.
    pub ceiling: Option<usize>,
}

pub fn plan(wanted: &Wanted<'_>, observation: &Observation) -> (Plan<Action>, Servers) {
    let (mut plan, mut servers) = (Plan::default(), Servers::new());
    observation.gaps().for_each(|problem| plan.fail(None, Topic::SERVER, problem));
    if matches!(observation.activities, Observed::Absent) {
        plan.warn(None, Topic::SERVER, wanted.no_systemd.clone());
    }
    for user in wanted.parked {
        servers.insert((*user).clone(), ServerState::Parked);
        wanted.services.keys().for_each(|name| observation.shut_down(user, &name.unit(user), "parked", &mut plan));
    }
    let Ok(links) = &observation.links else { return (plan, servers) };
    let waiting = beyond_ceiling(wanted, observation, links);
    for user in &waiting {
        servers.insert((*user).clone(), ServerState::Waiting);
        let cause = format!(
            "the host is at its ceiling of {} active users, so their server is not started",
            wanted.ceiling.unwrap_or_default()
        );
        plan.warn(
            *user,
            Topic::CAPACITY,
            Problem::new(cause, "park someone who is away, or raise `capacity.max_active_users`"),
        );
    }
    for ((name, service), template) in wanted.services.iter().zip(observation.templates.values()) {
        let template = match template {
            Ok(template) => template,
            Err(problem) => {
                plan.fail(None, Topic::SERVER, problem.clone());
                continue;
            }
        };
        if let Some(text) = &template.to_install {
            let change = Change::new(Effect::Add, None, Topic::SERVER, format!("install {}", template.path.display()));
            plan.step(change, Action::Install(template.path.clone(), text.clone()));
        }
        if let Some(program) = &template.missing_program {
            let cause = format!("{program} is not installed, so the {name} units are enabled and not started");
            plan.warn(
                None,
                Topic::SERVER,
                Problem::new(cause, format!("install {program}, and the next run starts them")),
            );
        }
        for member in wanted
            .members
            .iter()
            .filter(|member| !member.user.parked && !waiting.contains(member.name()) && service.is_for(member.name()))
        {
            let port = wanted.ports.get(name).and_then(|ports| ports.get(member.name())).copied();
            if port.is_some() || service.ports.is_none() {
                let instance = Instance { member, unit: name.unit(member.name()), template, port };
                let state = instance.plan(links, observation, wanted.listeners, &mut plan);
                if name.is_t3() {
                    servers.insert(member.name().clone(), state);
                }
            }
        }
    }
    (plan, servers)
}

/// Servers that run keep their place, even above the ceiling. Those that are enabled come next.
fn beyond_ceiling<'a>(wanted: &Wanted<'a>, observation: &Observation, links: &Links) -> BTreeSet<&'a UserName> {
    let Some(ceiling) = wanted.ceiling else { return BTreeSet::new() };
    let rank = |member: &'a Member<'a>| {
        let unit = ServiceName::t3().unit(member.name());
        let is_down = matches!(observation.activity(&unit), None | Some(Activity::Stopped | Activity::Failed));
        (is_down, !links.enabling.contains_key(&unit), member.name())
    };
    let queue: BTreeSet<_> = wanted.members.iter().filter(|member| !member.user.parked).map(rank).collect();
    queue.into_iter().skip(ceiling).filter(|(is_down, ..)| *is_down).map(|(.., name)| name).collect()
}

struct Instance<'a> {
    member: &'a Member<'a>,
    unit: String,
    template: &'a Template,
    port: Option<Port>,
}

impl Instance<'_> {
    fn plan(
        &self,
        links: &Links,
        observation: &Observation,
        listeners: &Listeners,
        plan: &mut Plan<Action>,
    ) -> ServerState {
        let (user, unit) = (self.member.name(), &self.unit);
        if links.masked.contains(unit) {
            plan.warn(
                user,
                Topic::SERVER,
                Problem::new(format!("{unit} is masked"), "unmask it, or mark the user `parked: true`"),
            );
            return ServerState::Masked;
        }
        let enabled = links.enabling.contains_key(unit);
        if !enabled {
            let link = Path::new(UNIT_DIR).join(format!("{}.wants", self.template.wanted_by)).join(unit);
            plan.step(
                Change::add(user, Topic::SERVER, format!("enable {unit}")),
                Action::Enable { link, template: self.template.path.clone() },
            );
        }
        let listener = self.port.and_then(|port| Some((port, *listeners.get(&port)?)));
        if let Some((port, uid)) = listener.filter(|(_, uid)| *uid != self.member.account.uid) {
            let cause = format!("UID {uid} listens on port {port}, where the route of {user} leads");
            plan.fail(
                user,
                Topic::SERVER,
                Problem::new(cause, format!("find the process with `ss -ltnp sport = {port}`, and end it")),
            );
            return ServerState::PortTaken;
        }
        let see_journal = || format!("see why with `journalctl -u {unit}`");
        match observation.activity(unit) {
            Some(Activity::Running) => ServerState::Running,
            Some(Activity::Starting) => ServerState::Starting,
            Some(Activity::Crashing) => {
                plan.warn(user, Topic::SERVER, Problem::new(format!("{unit} keeps exiting"), see_journal()));
                ServerState::Crashing
            }
            Some(_) if listener.is_some() => {
                let cause = format!("their own process holds the port, so {unit} is not started");
                plan.warn(
                    user,
                    Topic::SERVER,
                    Problem::new(cause, "once that process has ended, the next run starts the unit"),
                );
                ServerState::ByHand
            }
            Some(activity) if self.template.missing_program.is_none() => {
                if activity == Activity::Failed {
                    plan.warn(user, Topic::SERVER, Problem::new(format!("{unit} had failed"), see_journal()));
                }
                plan.step(Change::add(user, Topic::SERVER, format!("start {unit}")), Action::Start(unit.clone()));
                if activity == Activity::Failed { ServerState::Failed } else { ServerState::Stopped }
            }
            _ if enabled => ServerState::Enabled,
            _ => ServerState::Disabled,
        }
    }
}

/// Carries out the actions, with one call to systemd for all the starts and one for all the stops.
pub fn apply(actions: &[&Action]) -> Vec<Result<(), Problem>> {
    let on_disk = |action: &Action| match action {
        Action::Install(path, text) => Some(files::write(path, text.as_bytes(), Attributes::PUBLIC)),
        Action::Enable { link, template } => Some(files::link(link, template)),
        Action::Disable(links) => Some(links.iter().try_for_each(|link| files::remove(link))),
        Action::Start(_) | Action::Stop(_) => None,
    };
    let written: Vec<_> = actions.iter().map(|action| on_disk(action)).collect();
    if written.iter().any(Option::is_some)
        && let Err(problem) = systemd::reload()
    {
        tracing::warn!("{}", problem.cause);
    }
    let batch = |verb: &[&str], pick: fn(&Action) -> Option<&str>| {
        let units: Vec<&str> = actions.iter().filter_map(|action| pick(action)).collect();
        units.is_empty() || systemd::systemctl(verb, units).is_ok()
    };
    // Waiting for a start deadlocks a boot in which cloud-init runs us.
    let (start, stop) = (["start", "--no-block"], ["stop"]);
    let stopped = batch(&stop, |action| if let Action::Stop(unit) = action { Some(unit) } else { None });
    let started = batch(&start, |action| if let Action::Start(unit) = action { Some(unit) } else { None });
    // After a failed batch, each unit is tried alone, to tell whose it was.
    let outcome = |(action, written): (&&Action, Option<_>)| match action {
        Action::Start(unit) if !started => systemd::systemctl(&start, [unit.as_str()]).map(drop),
        Action::Stop(unit) if !stopped => systemd::systemctl(&stop, [unit.as_str()]).map(drop),
        _ => written.unwrap_or(Ok(())),
    };
    actions.iter().zip(written).map(outcome).collect()
}
