//! The gateway's account and units, and the socket of each user's page.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use super::owned::{self, Write};
use super::units;
use crate::ledger::Ledger;
use crate::model::{Change, Effect, Gid, Observed, Plan, Problem, Remedy, ServiceName, Topic, UserName};
use crate::roster::Listen;
use crate::sys::dir::Attributes;
use crate::sys::files::{self, StoredFile};
use crate::sys::passwd::{self, Passwd};
use crate::sys::process;
use crate::sys::sockets::Listeners;
use crate::sys::systemd::{self, Activity, UNIT_DIR};
use crate::web::ACCOUNT;

pub const SOCKET: &str = "provision-users-gateway.socket";
pub const SERVICE: &str = "provision-users-gateway.service";
const RESTART_SOCKET: &str = "provision-users-restart.socket";
const PAGE_SOCKET: &str = "provision-users-page@.socket";
const SOCKETS: &str = "sockets.target.wants";
const UNITS: [(&str, &str); 6] = [
    (SOCKET, include_str!("../../systemd/gateway/provision-users-gateway.socket")),
    (SERVICE, include_str!("../../systemd/gateway/provision-users-gateway.service")),
    (PAGE_SOCKET, include_str!("../../systemd/gateway/provision-users-page@.socket")),
    ("provision-users-page@.service", include_str!("../../systemd/gateway/provision-users-page@.service")),
    (RESTART_SOCKET, include_str!("../../systemd/gateway/provision-users-restart.socket")),
    ("provision-users-restart@.service", include_str!("../../systemd/gateway/provision-users-restart@.service")),
];

pub struct Observation {
    pub account: Option<Passwd>,
    files: Vec<Observed<StoredFile>>,
    enabled_sockets: BTreeSet<String>,
    /// `None` where systemd is not running.
    activities: Option<HashMap<String, Activity>>,
}

pub struct Wanted<'a> {
    pub listen: Listen,
    pub listeners: &'a Listeners,
    pub active: Vec<&'a UserName>,
    pub parked: Vec<&'a UserName>,
}

/// In the order in which they are carried out.
#[derive(Default)]
pub struct Plans {
    /// Ahead of the writes, so that no kill leaves the gateway on a port that its unit no longer names.
    pub stops: Plan<units::Action>,
    pub writes: Plan<Write>,
    /// After the reload, since the next visitor starts the gateway again.
    pub renewals: Plan<units::Action>,
    pub starts: Plan<units::Action>,
}

fn account() -> Result<Option<Passwd>, Problem> {
    match passwd::resolve(ACCOUNT).known()? {
        Some(found) if !found.uid.is_system() || found.uid.0 == 0 || found.gid.0 == 0 => {
            Err(Problem::new(format!("{ACCOUNT} is not the gateway's own system account"), "rename that account"))
        }
        found => Ok(found.cloned()),
    }
}

pub fn group() -> Result<Gid, Problem> {
    let missing = || Problem::new(format!("the account {ACCOUNT} is missing"), "run `provision-users apply`");
    account()?.map(|found| found.gid).ok_or_else(missing)
}

pub fn make_account() -> Result<(), Problem> {
    let mut useradd = process::command("useradd");
    useradd.args(["--system", "--no-create-home", "--home-dir", "/nonexistent", "--shell", "/usr/sbin/nologin"]);
    // An earlier try may have been cut short after the group.
    if passwd::is_known_group(ACCOUNT) {
        useradd.args(["--gid", ACCOUNT]);
    } else {
        useradd.arg("--user-group");
    }
    process::run(useradd.arg(ACCOUNT)).map(drop).remedy("see what useradd said, then run again")
}

pub fn observe() -> Result<Observation, Problem> {
    let patterns = [SOCKET, SERVICE, RESTART_SOCKET, "provision-users-page@*"].map(str::to_owned);
    Ok(Observation {
        account: account()?,
        files: UNITS.iter().map(|(name, _)| files::observe(Path::new(UNIT_DIR).join(name))).collect(),
        enabled_sockets: files::list(Path::new(UNIT_DIR).join(SOCKETS))?.into_iter().collect(),
        activities: systemd::is_running().then(|| systemd::activities(&patterns)).transpose()?,
    })
}

pub fn is_enabled() -> bool {
    Path::new(UNIT_DIR).join(SOCKETS).join(SOCKET).exists()
}

fn page_socket(user: &UserName) -> String {
    format!("{}@{user}.socket", ServiceName::page())
}

impl Observation {
    fn is_up(&self, unit: &str) -> bool {
        let activity = self.activities.as_ref().and_then(|known| known.get(unit));
        matches!(activity, Some(Activity::Running | Activity::Starting | Activity::Crashing))
    }

    pub fn plan(&self, wanted: &Wanted<'_>, ledger: &mut Ledger) -> Plans {
        let mut plans = Plans::default();
        let (obstacle, mut changed) = (self.obstacle(wanted.listen, wanted.listeners), Vec::new());
        for ((name, text), found) in UNITS.iter().zip(&self.files) {
            // It stays where it is until it can move.
            if *name == SOCKET && obstacle.is_some() && self.is_up(SOCKET) {
                continue;
            }
            let (path, content) =
                (format!("{UNIT_DIR}/{name}"), text.replace("@LISTEN@", &wanted.listen.0.to_string()));
            let file = owned::Wanted {
                subject: Topic::GATEWAY,
                path: &path,
                content: &content,
                attributes: Attributes::PUBLIC,
            };
            let planned = plans.writes.steps.len();
            owned::plan(&file, found, ledger, &mut plans.writes);
            if plans.writes.steps.len() > planned && self.is_up(name) {
                changed.push(*name);
            }
        }
        let stop = |why: &str| Change::new(Effect::Update, None, Topic::GATEWAY, format!("stop the gateway, {why}"));
        let moves = changed.contains(&SOCKET);
        let is_renewed = !moves && obstacle.is_none() && changed.contains(&SERVICE);
        if moves {
            plans.stops.step(stop("whose port changes"), units::Action::Stop(SOCKET.into()));
            let cause = "any user can take a port that the gateway leaves, and get what a proxy still sends there";
            plans.stops.warn(
                None,
                Topic::GATEWAY,
                Problem::new(cause, "if there is a proxy, point it to `gateway.listen`"),
            );
        } else if is_renewed {
            plans.renewals.step(stop("whose unit changes"), units::Action::Stop(SERVICE.into()));
        }
        for user in &wanted.parked {
            self.close_page(user, &mut plans.starts);
        }
        for user in &wanted.active {
            self.bring_up(Some(user), &page_socket(user), PAGE_SOCKET, false, &mut plans.starts);
        }
        self.bring_up(None, RESTART_SOCKET, RESTART_SOCKET, false, &mut plans.starts);
        if let Some(problem) = obstacle {
            plans.starts.fail(None, Topic::GATEWAY, problem);
        } else {
            self.bring_up(None, SOCKET, SOCKET, moves, &mut plans.starts);
            self.bring_up(None, SERVICE, SERVICE, moves || is_renewed, &mut plans.starts);
        }
        if self.activities.as_ref().and_then(|known| known.get(SERVICE)) == Some(&Activity::Crashing) {
            let problem = Problem::new("the gateway keeps exiting", format!("see why with `journalctl -u {SERVICE}`"));
            plans.starts.warn(None, Topic::GATEWAY, problem);
        }
        plans
    }

    /// Why the gateway cannot start where it is wanted.
    pub fn obstacle(&self, listen: Listen, listeners: &Listeners) -> Option<Problem> {
        self.activities.as_ref()?;
        if !process::is_installed("provision-users") {
            return Some(Problem::new(
                "this program is not where the gateway's units can run it",
                "run `provision-users setup`",
            ));
        }
        let port = listen.port();
        let installed = self.files.first().and_then(|socket| socket.known().ok().flatten());
        let holds_it = self.is_up(SOCKET) && installed.is_some_and(|file| file.text().contains(&format!(":{port}\n")));
        let uid = listeners.get(&port).filter(|uid| uid.0 != 0 || !holds_it)?;
        let remedy = format!("end what `ss -ltnp sport = {port}` shows, or choose another port in `gateway.listen`");
        Some(Problem::new(format!("UID {uid} listens on port {port}, so the gateway is not started there"), remedy))
    }

    fn bring_up(
        &self,
        user: Option<&UserName>,
        unit: &str,
        file: &str,
        was_stopped: bool,
        plan: &mut Plan<units::Action>,
    ) {
        let link =
            Path::new(UNIT_DIR).join(if unit == SERVICE { "multi-user.target.wants" } else { SOCKETS }).join(unit);
        let is_enabled = if unit == SERVICE { link.is_symlink() } else { self.enabled_sockets.contains(unit) };
        let change = |verb: &str| Change::new(Effect::Add, user, Topic::GATEWAY, format!("{verb} {unit}"));
        if !is_enabled {
            plan.step(change("enable"), units::Action::Enable { link, template: Path::new(UNIT_DIR).join(file) });
        }
        if self.activities.is_some() && (was_stopped || !self.is_up(unit)) {
            plan.step(change("start"), units::Action::Start(unit.to_owned()));
        }
    }

    fn close_page(&self, user: &UserName, plan: &mut Plan<units::Action>) {
        let socket = page_socket(user);
        if self.enabled_sockets.contains(&socket) {
            let link = Path::new(UNIT_DIR).join(SOCKETS).join(&socket);
            plan.step(
                Change::remove(user, Topic::GATEWAY, format!("disable {socket} (parked)")),
                units::Action::Disable(vec![link]),
            );
        }
        for unit in [socket, ServiceName::page().unit(user)].into_iter().filter(|unit| self.is_up(unit)) {
            plan.step(Change::remove(user, Topic::GATEWAY, format!("stop {unit} (parked)")), units::Action::Stop(unit));
        }
    }
}
