//! `rehearse`: a real `apply`, twice, on a throwaway view of the host.

mod web;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::Context as _;
use serde_json::json;

use super::{Exit, Invocation, Outcome, apply, refusal, require_root};
use crate::engine::{Context, Options};
use crate::home::{self, clone, inherit, kubeconfig};
use crate::host::routes::Map;
use crate::model::{Finding, Problem, Remedy, Topic};
use crate::report::text::{self, BOLD, printable};
use crate::sys::dir::Entry;
use crate::sys::{files, lock, process};
use crate::{roster, sandbox};

/// The hidden flag with which the command starts itself again, as the first process of the view.
pub const INNER: &str = "--in-new-namespace";
const REMEDY: &str = "rehearse needs a kernel with overlayfs, and in a container the right to mount (CAP_SYS_ADMIN)";
const USERS_SHOWN: usize = 3;

pub fn start() -> Outcome {
    require_root()?;
    let run = || {
        sandbox::isolate_next_child()?;
        Command::new(process::SELF)
            .arg(INNER)
            .args(std::env::args_os().skip(1))
            .status()
            .context("cannot start the rehearsal")
    };
    run().map(passed).remedy(REMEDY).map_err(refusal(Topic::ROSTER))
}

fn passed(status: ExitStatus) -> Exit {
    Exit::Passed(
        status.code().or(status.signal().map(|signal| 128 + signal)).and_then(|code| code.try_into().ok()).unwrap_or(1),
    )
}

pub fn run(invocation: &Invocation, options: Options, serves_web: bool, command: &[OsString]) -> Outcome {
    let program = std::env::current_exe().ok();
    sandbox::enter().remedy(REMEDY).map_err(refusal(Topic::ROSTER))?;
    let exposed = expose_samples(&invocation.roster);
    let mut first = apply::converge(invocation, options)?;
    first.findings.extend(exposed);
    let second = apply::converge(invocation, options)?;
    let context = invocation.context()?;
    invocation.print(&json!({"first": first, "second": second}), |out| {
        writeln!(out, "{BOLD}== First pass, on a throwaway view of this host{BOLD:#}\n")?;
        text::report(out, &first)?;
        writeln!(out, "\n{BOLD}== What the view now holds{BOLD:#}\n")?;
        tour(out, &context)?;
        writeln!(out, "{BOLD}== Second pass{BOLD:#}\n")?;
        text::by_user(out, &second.changes, &[])?;
        text::summary(out, &second.summary(), second.errors() == 0)?;
        writeln!(out, "This was a rehearsal: the host itself is untouched.")
    });
    let exit = if first.errors() + second.errors() + second.changes.len() == 0 { Exit::Done } else { Exit::Failed };
    if serves_web {
        let refuse = refusal(Topic::GATEWAY);
        let users = web::start(&context).map_err(&refuse)?;
        web::print_links(invocation, &users).map_err(&refuse)?;
        if command.is_empty() {
            return Err(refuse(web::keep_up(invocation, &users)));
        }
    }
    let Some((name, arguments)) = command.split_first() else { return Ok(exit) };

    let bin = Path::new(lock::RUN_DIR).join("bin");
    program
        .map_or(Ok(()), |program| files::link(&bin.join("provision-users"), &program))
        .map_err(refusal(Topic::ROSTER))?;
    let path = format!("{}:{}", bin.display(), process::PATH);
    let status = Command::new(name)
        .args(arguments)
        .env("PATH", path)
        .envs((!invocation.follows_git).then_some(("PROVISION_USERS_ROSTER", &invocation.roster)))
        .status();
    let status =
        status.with_context(|| format!("cannot run {}", name.display())).remedy("name a program that is installed");
    let status = status.map_err(refusal(Topic::ROSTER))?;
    Ok(if status.success() { exit } else { passed(status) })
}

/// A checkout usually lies in a private home. The base and the repositories beside its roster are opened up, in the view only.
fn expose_samples(path: &Path) -> Option<Finding> {
    let (roster, real) = (roster::read(path).ok()?, path.canonicalize().ok()?);
    let orders = roster.repo.iter().flat_map(|repo| roster.users.values().flat_map(|user| clone::orders(user, repo)));
    let mut samples: Vec<PathBuf> = orders.filter_map(|order| order.url.local_path().map(Path::to_owned)).collect();
    samples.extend(roster.base().map(Path::to_owned));
    samples.sort();
    samples.dedup();
    let beside = samples.iter().filter(|sample| real.parent().is_some_and(|folder| sample.starts_with(folder)));
    let opened = beside.filter(|sample| sandbox::expose(sample).unwrap_or(false)).count();
    let problem = Problem::new(
        "other users cannot read the base or the repository beside the roster; they were opened up for the rehearsal only",
        "before a real `apply`, move them to a folder that everyone can read, such as /srv",
    );
    (opened > 0).then(|| Finding::warning(None, Topic::INHERIT, problem))
}

/// Reads back from the view's disk what the first pass made.
fn tour(out: &mut impl Write, context: &Context) -> io::Result<()> {
    let users = context.users();
    let present = users.iter().filter_map(|(name, user)| Some((name, user, context.database.users.get(&***name)?)));
    for (name, user, entry) in present.take(USERS_SHOWN) {
        let Ok(home) = home::open(&entry.account(name)) else { continue };
        let groups = std::iter::once(&***name).chain(context.database.listed_groups(name).iter().map(String::as_str));
        let groups = groups.collect::<Vec<_>>().join(",");
        writeln!(
            out,
            "{BOLD}{name}{BOLD:#}  uid={} groups={groups}  {} ({:04o})",
            entry.uid,
            entry.home.display(),
            home.mode()?
        )?;
        for (place, target) in inherit::links_in(&home)? {
            writeln!(out, "  ~/{} -> {}", printable(&place), printable(&target.to_string_lossy()))?;
        }
        for place in context.roster.repo.iter().flat_map(|repo| clone::orders(user, repo)).map(|order| order.place()) {
            let head = home::file::observe(
                Entry::Is(&home),
                &format!("{}/.git/HEAD", place.trim_start_matches("~/")),
                entry.uid,
            )?;
            if let Entry::Is(head) = head {
                let branch = String::from_utf8_lossy(&head);
                writeln!(
                    out,
                    "  {place}  a clone on {}",
                    printable(branch.trim().trim_start_matches("ref: refs/heads/"))
                )?;
            }
        }
        if let Entry::Is((_, found)) = home.folder(".kube")?.and_then(|kube| kube.file("config"))? {
            writeln!(out, "  ~/{}  {} bytes ({:04o})", kubeconfig::PATH, found.len(), found.mode() & 0o7777)?;
        }
    }
    for path in Map::ALL.map(Map::path) {
        writeln!(out, "{BOLD}{path}{BOLD:#}")?;
        let text = std::fs::read_to_string(path).unwrap_or_default();
        for line in text.lines().filter(|line| !line.starts_with(['#', '{', '}'])).take(USERS_SHOWN) {
            writeln!(out, "  {}", printable(line.trim()))?;
        }
    }
    if users.len() > USERS_SHOWN {
        writeln!(out, "… and so on, for {} users. To look around: rehearse -- bash", users.len())?;
    }
    writeln!(out)
}
