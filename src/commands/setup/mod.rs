//! `setup`: the machine-wide base that the routine run stands on. It makes no account.

mod packages;
mod parts;
mod pins;
mod swap;
pub mod timer;
mod tools;

use std::path::Path;

use anyhow::Context as _;

use self::parts::add;
use super::{Invocation, Outcome, refusal, require_root};
use crate::engine::{self, Context};
use crate::gated::Procedure;
use crate::home::clone;
use crate::model::{Problem, Remedy, Topic};
use crate::report::Report;
use crate::roster::GitUrl;
use crate::source;
use crate::sys::dir::draft_name;
use crate::sys::lock::Lock;
use crate::sys::{files, process};

pub use packages::read as read_packages;
pub use pins::{drift as tool_drift, read as read_tools};

pub fn run(invocation: &Invocation) -> Outcome {
    require_root()?;
    let lock = (!invocation.dry_run).then(Lock::acquire).transpose().map_err(refusal(Topic::LEDGER))?;
    let has_roster = invocation.follows_git || invocation.roster.symlink_metadata().is_ok();
    let mut context = match &lock {
        _ if !has_roster => Context::without_roster(),
        Some(lock) => invocation.fresh_context(lock),
        None => invocation.context(),
    }?;
    let (mut ledger, mut procedure) = (context.ledger.clone(), Procedure::default());
    if !has_roster {
        procedure.warn(None, Topic::ROSTER, crate::roster::missing(&invocation.roster));
    }
    packages::plan(&context, &mut procedure);
    tools::plan(pins::wanted(&context), &mut procedure);
    swap::plan(&context.roster, &mut procedure);
    plan_base(&context, &invocation.roster, &mut procedure);
    if super::init::lists_examples(&context.roster) {
        let problem = Problem::new(
            "the roster still lists the example people, so the timer is left off",
            "replace them, and run setup again",
        );
        procedure.warn(None, Topic::SETUP, problem);
    } else {
        timer::plan_roster(invocation, &mut procedure);
        timer::plan(&mut ledger, &mut procedure);
    }

    // The layer is planned after the rest, since it links to the base and hooks into the zsh that has just come.
    let Some(lock) = lock else {
        let clients = context.clients();
        let (mut report, mut layer) = (procedure.describe(), engine::plan_machine(&context, &clients));
        layer
            .steps
            .findings
            .retain(|finding| finding.subject != Topic::INHERIT || context.roster.base().is_some_and(Path::exists));
        report.merge(Report::planned(layer.changes(), layer.steps.findings));
        return Ok(invocation.show(&report));
    };
    let mut report = procedure.attempt_all(&mut ledger);
    if ledger != context.ledger {
        report.keep(ledger.save());
        context.ledger = ledger;
    }
    let clients = context.clients();
    report.merge(engine::apply(&lock, &context, &clients, engine::plan_machine(&context, &clients)));
    Ok(invocation.show(&report))
}

/// What `packaging/build-image` needs of all this: the packages, and every tool, since an image serves any roster.
pub fn furnish_image(invocation: &Invocation, packages: &Path, tools: &Path) -> Outcome {
    require_root()?;
    let (mut context, mut procedure) = (Context::without_roster()?, Procedure::default());
    context.roster.host.packages = Some(packages.to_owned());
    context.roster.host.tools = Some(tools.to_owned());
    packages::plan(&context, &mut procedure);
    tools::plan(pins::select(&context, |_| true), &mut procedure);
    let report = if invocation.dry_run { procedure.describe() } else { procedure.until_failure(&mut context.ledger) };
    Ok(invocation.show(&report))
}

/// What `rehearse --web` needs of all this. Gives what failed.
pub fn install_terminal(context: &Context) -> Vec<Problem> {
    let mut procedure = Procedure::default();
    let ttyd = read_tools(&context.roster, context.trust()).ok().and_then(|mut tools| tools.remove_entry("ttyd"));
    let ttyd = ttyd.filter(|_| !process::is_installed("ttyd"));
    let needed = std::iter::once("tmux").chain(ttyd.as_ref().map(|_| "curl"));
    let mut missing: Vec<String> = needed.filter(|name| !process::is_installed(name)).map(str::to_owned).collect();
    if !missing.is_empty() {
        missing.push("ca-certificates".into());
        procedure.add(add(format!("install {}", missing.join(", "))), move |_| packages::install(&missing));
    }
    if let Some((name, tool)) = ttyd {
        tools::plan_install(pins::Pin { name, tool, toolchain: None }, &mut procedure);
    }
    if !procedure.steps.is_empty() {
        tracing::warn!("fetching tmux and ttyd for the terminal, into the view only");
    }
    procedure.attempt_all(&mut context.ledger.clone()).findings.into_iter().map(|finding| finding.problem).collect()
}

fn plan_base<'a>(context: &'a Context, roster_path: &'a Path, procedure: &mut Procedure<'a>) {
    let roster = &context.roster;
    let Some(base) = roster.base().filter(|base| base.symlink_metadata().is_err()).map(Path::to_owned) else { return };
    match roster.inherit.as_ref().and_then(|section| section.url.clone()) {
        Some(url) if roster.inherit.as_ref().is_some_and(|section| section.follow.is_some()) => {
            procedure.add(add(format!("clone {url} into {}", base.display())), move |_| {
                source::base::follow(roster, roster_path, context.trust()).problem.map_or(Ok(()), Err)
            });
        }
        Some(url) => {
            procedure.add(add(format!("clone {url} into {}", base.display())), move |_| clone_base(&url, &base));
        }
        None => procedure.add(add(format!("make an empty config base at {}", base.display())), move |_| {
            files::make_folders(&base, 0o755).remedy(files::WRITE_REMEDY)
        }),
    }
}

/// It is root's, and everyone can read it. Root never acts on what is in it.
fn clone_base(url: &GitUrl, base: &Path) -> Result<(), Problem> {
    let draft = base.with_file_name(draft_name(base.file_name().unwrap_or_default()));
    files::remove_tree(&draft)?;
    let cloned = clone::fetch_options(Path::new("/root"), url, |_, _| true).and_then(|options| {
        git2::build::RepoBuilder::new()
            .fetch_options(options)
            .clone_local(git2::build::CloneLocal::NoLinks)
            .clone(url.as_str(), &draft)
    });
    cloned
        .with_context(|| format!("cannot clone {url}"))
        .remedy("check `inherit.url`, root's SSH key, and that the server is up")?;
    nix::unistd::sync();
    files::rename(&draft, base)
}
