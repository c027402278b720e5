//! Checks of each user on this host, made as that user wherever the kernel is the judge.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::engine::{Context, RunPlan};
use crate::home::probe::Probe;
use crate::home::worker;
use crate::host::units::ServerState;
use crate::model::{Port, Problem, ServiceName, Tier, Topic};
use crate::report::checks::Checks;
use crate::roster::Member;
use crate::sys::{pool, sockets};

const ADMIN_TOKENS: [&str; 6] = [
    ".vault-token",
    ".kube/config",
    ".claude/.credentials.json",
    ".codex/auth.json",
    ".config/workstation/env",
    ".git-credentials",
];
const ROOT_GROUPS: [&str; 4] = ["docker", "lxd", "disk", "shadow"];

type Verdict = (Topic, &'static str, Option<Problem>);

/// What no ordinary user may reach.
struct Targets {
    /// Only homes whose mode lets anyone but the owner in are worth trying.
    open_homes: Vec<PathBuf>,
    tokens: Vec<PathBuf>,
    unlocked_trees: Vec<PathBuf>,
}

impl Targets {
    fn find(context: &Context) -> Self {
        let people = context.database.users.values().filter(|entry| !entry.uid.is_system() || entry.uid.0 == 0);
        let mut open_homes: Vec<PathBuf> = people
            .map(|entry| entry.home.clone())
            .filter(|home| home.metadata().is_ok_and(|found| found.mode() & 0o077 != 0))
            .collect();
        open_homes.sort();
        let admins = context.users().into_iter().filter(|(_, user)| user.tier == Tier::Admin).map(|(name, _)| &**name);
        let homes: Vec<&Path> =
            admins.chain(["root"]).filter_map(|name| Some(&*context.database.users.get(name)?.home)).collect();
        let mut tokens: Vec<PathBuf> = homes.iter().flat_map(|home| ADMIN_TOKENS.map(|file| home.join(file))).collect();
        tokens.extend(context.roster.secret_files());
        let code = homes.iter().map(|home| home.join("code"));
        let workspaces = code
            .clone()
            .flat_map(|code| code.read_dir().into_iter().flatten().flatten().take(1000).map(|entry| entry.path()));
        let around_base = context.roster.base().into_iter().flat_map(Path::ancestors).map(Path::to_owned);
        let unlocked = |tree: PathBuf| match tree.join(".git/git-crypt/keys").metadata() {
            Ok(_) => tree.canonicalize().ok(),
            // Root may not look, as on NFS, but a user might.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Some(tree.join(".git/git-crypt")),
            Err(_) => None,
        };
        Self {
            open_homes,
            tokens,
            unlocked_trees: code.chain(workspaces).chain(around_base).filter_map(unlocked).collect(),
        }
    }
}

pub fn check(context: &Context, plan: &RunPlan<'_>, checks: &mut Checks) {
    let (targets, listeners) = (Targets::find(context), sockets::listeners().unwrap_or_default());
    let (servers, ledger) = (&plan.servers, &plan.ledger);
    let is_kept_down =
        |member: &Member<'_>| matches!(servers.get(member.name()), Some(ServerState::Parked | ServerState::Waiting));
    let members: Vec<&Member<'_>> = plan
        .members
        .iter()
        .filter(|member| context.database.users.contains_key(&**member.name()) || member.account.home.exists())
        .collect();
    let verdicts = pool::map(&members, 2 * pool::cores(), |member| {
        let mut verdicts = try_files(context, member, &targets);
        if let Some(port) = ledger.port(&ServiceName::t3(), member.name()).filter(|_| !is_kept_down(member)) {
            let answers = listeners.get(&port) == Some(&member.account.uid) && answers(port);
            let remedy = format!("see `journalctl -u {}`", ServiceName::t3().unit(member.name()));
            verdicts.push((
                Topic::SERVER,
                "server-answers",
                (!answers).then(|| Problem::new(format!("no server of theirs answers on port {port}"), remedy)),
            ));
        }
        verdicts
    });
    // A home that is not mounted only looks closed. The plan has named it.
    let lacks_homes = plan.members.iter().any(|member| context.check_mounted(&member.account.home).is_err());
    for (member, verdicts) in members.iter().zip(verdicts) {
        for (subject, check, problem) in verdicts {
            if problem.is_some() || !(lacks_homes && check.ends_with("-closed")) {
                checks.record(member.name(), subject, check, problem);
            }
        }
    }
}

fn try_files(context: &Context, member: &Member<'_>, targets: &Targets) -> Vec<Verdict> {
    let is_admin = member.user.tier == Tier::Admin;
    // Each trial has its words for a failure, which the path found completes, and its remedy.
    let mut trials = Vec::new();
    if let Some(base) = context.roster.base() {
        trials.push((
            Topic::INHERIT,
            "base-readable",
            Probe::UnreadableIn(base.into()),
            "cannot read",
            "open it with `chmod -R o+rX`, or move it out of the base",
        ));
        if !is_admin {
            trials.push((
                Topic::INHERIT,
                "base-read-only",
                Probe::WritableIn(base.into()),
                "can change everyone's configuration through",
                "close it with `chmod -R go-w`",
            ));
        }
    }
    let others = targets.open_homes.iter().filter(|home| **home != member.account.home).cloned().collect();
    trials.push((
        Topic::ACCOUNT,
        "homes-closed",
        Probe::Reachable(others),
        "can look into the home",
        "close it with `chmod 700`",
    ));
    if !is_admin {
        let sockets = vec!["/run/docker.sock".into(), "/run/containerd/containerd.sock".into()];
        trials.extend([
            (
                Topic::ACCOUNT,
                "tokens-closed",
                Probe::Reachable(targets.tokens.clone()),
                "can read the token in",
                "close it with `chmod 600`, and rotate it",
            ),
            (
                Topic::CLONE,
                "unlocked-tree-closed",
                Probe::Reachable(targets.unlocked_trees.clone()),
                "can read the decrypted secrets in",
                "close it with `chmod o-rwx`, and rotate them",
            ),
            (
                Topic::ACCOUNT,
                "no-docker",
                Probe::Writable(sockets),
                "can become root through",
                "close it with `chmod 660`, and check its group",
            ),
        ]);
    }
    let probes: Vec<Probe> = trials.iter().map(|(_, _, probe, ..)| probe.clone()).collect();
    let found = match worker::probe(&member.account, &probes) {
        Ok(found) => found,
        Err(problem) => return vec![(Topic::ACCOUNT, "probe", Some(problem))],
    };
    let verdict = |((subject, check, _, words, remedy), found): ((_, _, _, &str, &str), Option<PathBuf>)| {
        let problem = found.map(|path| Problem::new(format!("{words} {}", path.display()), remedy));
        (subject, check, problem.or_else(|| root_group(context, member).filter(|_| check == "no-docker")))
    };
    trials.into_iter().zip(found).map(verdict).collect()
}

fn cutover_remedy(member: &Member<'_>) -> String {
    format!("`provision-users cutover {0} --confirm {0}` drops groups beyond the tier", member.name())
}

fn root_group(context: &Context, member: &Member<'_>) -> Option<Problem> {
    let group = ROOT_GROUPS.iter().find(|group| context.database.is_in(member.name(), group))?;
    Some(Problem::new(format!("is in group {group}, which is as good as root"), cutover_remedy(member)))
}

fn answers(port: Port) -> bool {
    let patience = Duration::from_secs(5);
    let ask = || {
        let mut stream = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port.0).into(), patience)?;
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(b"GET / HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")?;
        let mut start = [0; 5];
        stream.read_exact(&mut start).map(|()| &start == b"HTTP/")
    };
    ask().unwrap_or(false)
}
