//! Arguments in, an exit code out.

mod args;
mod checked;
mod credentials;
mod manual;

use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use nix::sys::stat::{Mode, umask};

use self::args::{Cli, Command, Converge, Cutover, Import, Offboard};
use crate::commands::{
    Exit, Invocation, Outcome, apply, auth, creds, cutover, doctor, import, init, offboard, open, page, pod, prepare,
    refusal, rehearse, restart, restore, setup, status, validate, watch,
};
use crate::engine::Options;
use crate::home::worker;
use crate::host::firewall;
use crate::ledger::Stage;
use crate::model::{Remedy, Topic};
use crate::report::{Report, log, text};
use crate::sys::{files, raw};
use crate::{gateway, roster, source};

/// Every other variable is dropped, so that a proxy, `SSL_CERT_FILE` or `VAULT_SKIP_VERIFY` cannot change the result.
const KEPT_VARIABLES: [&str; 10] = [
    "PROVISION_USERS_ROSTER",
    "WORKSTATION_CONFIG_BASE",
    "JOURNAL_STREAM",
    "CREDENTIALS_DIRECTORY",
    "NO_COLOR",
    "TERM",
    "HOME",
    "USER",
    "LOGNAME",
    "SUDO_USER",
];

/// Runs the program with the process's arguments. It must be called before any thread is started.
#[must_use]
pub fn run() -> ExitCode {
    raw::trim_environment(|name| KEPT_VARIABLES.contains(&name));
    umask(Mode::S_IWGRP | Mode::S_IWOTH);
    // A run starts one for each home, and building the parser would be most of its work.
    if std::env::args_os().skip(1).eq([worker::COMMAND]) {
        log::start(false);
        return ExitCode::from(worker::serve().map_or(Exit::Failed, |()| Exit::Done).code());
    }
    let exit = match Cli::try_parse() {
        Ok(cli) => execute(&cli),
        Err(error) => {
            let _ = error.print();
            if error.use_stderr() { Exit::WrongUsage } else { Exit::Done }
        }
    };
    ExitCode::from(exit.code())
}

fn execute(cli: &Cli) -> Exit {
    let journal = log::start(cli.verbose > 0);
    let named = roster::named(cli.roster.as_deref());
    let follows_git = named.is_none() && Path::new(source::CONFIG).symlink_metadata().is_ok();
    let invocation = Invocation {
        roster: named.unwrap_or_else(|| roster::DEFAULT_PATH.into()),
        follows_git,
        json: cli.json,
        dry_run: cli.dry_run,
    };
    dispatch(cli, &invocation).unwrap_or_else(|findings| {
        if journal {
            findings.iter().for_each(log::finding);
        } else {
            let _ = text::refusal(&mut anstream::stderr(), &findings);
        }
        invocation.print(&Report::planned(Vec::new(), findings), |_| Ok(()));
        Exit::Failed
    })
}

fn served(result: anyhow::Result<()>) -> Outcome {
    result.map(|()| Exit::Done).remedy("its systemd unit starts it").map_err(refusal(Topic::GATEWAY))
}

fn dispatch(cli: &Cli, invocation: &Invocation) -> Outcome {
    let options = |converge: &Converge| Options {
        allow_mass_removal: converge.allow_mass_removal || cli.converge.allow_mass_removal,
    };
    match cli.command.as_ref().unwrap_or(&Command::Apply(cli.converge)) {
        Command::Apply(converge) if cli.dry_run => apply::plan(invocation, options(converge), false),
        Command::Apply(converge) => apply::apply(invocation, options(converge)),
        Command::Plan { check, converge } => apply::plan(invocation, options(converge), *check),
        Command::Rehearse { converge, web, command } if cli.inner => {
            rehearse::run(invocation, options(converge), *web, command)
        }
        Command::Rehearse { .. } => rehearse::start(),
        Command::Validate => validate::run(invocation),
        Command::Status => status::run(invocation),
        Command::Doctor => doctor::run(invocation),
        Command::Init { dir } => init::run(invocation, dir.as_deref()),
        Command::Import(Import { vault_address, vault_token_file, vault_ca_file, k8s_users }) => {
            let given = vault_address.as_deref().zip(vault_token_file.as_deref());
            import::run(
                invocation,
                given.map(|(address, token_file)| import::VaultFlags {
                    address,
                    token_file,
                    ca_file: vault_ca_file.as_deref(),
                    k8s_users,
                }),
            )
        }
        Command::Setup => setup::run(invocation),
        Command::Image { packages, tools } => setup::furnish_image(invocation, packages, tools),
        Command::Manual { share } => manual::write(share)
            .map(|()| Exit::Done)
            .map_err(anyhow::Error::from)
            .remedy(files::WRITE_REMEDY)
            .map_err(refusal(Topic::SETUP)),
        Command::Creds(command) => creds::run(invocation, &command.request()),
        Command::Auth { command } => {
            auth::run(invocation, command.as_ref().map_or(auth::Request::Status, credentials::Auth::request))
        }
        Command::Offboard(Offboard { due: true, allow_mass_removal, if_automatic, .. }) => {
            let allow_mass_removal = *allow_mass_removal || cli.converge.allow_mass_removal;
            offboard::due::run(invocation, offboard::due::Options { allow_mass_removal, if_automatic: *if_automatic })
        }
        Command::Offboard(Offboard { user: None, .. }) => offboard::list::run(invocation),
        Command::Offboard(Offboard { user: Some(user), release: true, .. }) => offboard::release(invocation, user),
        Command::Offboard(Offboard { user: Some(user), stage, confirm, hold, end_sessions, .. }) => {
            let (stage, confirm) = (stage.unwrap_or(Stage::Cut), confirm.as_deref());
            offboard::run(
                invocation,
                offboard::Request { user, stage, confirm, hold: *hold, end_sessions: *end_sessions },
            )
        }
        Command::Restore { user, from } => restore::run(invocation, user, from),
        Command::Cutover(Cutover { user, confirm, rollback, wait, force }) => {
            let wait = (!force).then(|| std::time::Duration::from_secs(*wait));
            cutover::run(invocation, cutover::Request { user, confirm: confirm.as_deref(), rollback: *rollback, wait })
        }
        Command::Prepare { program } => prepare::run(program),
        Command::Open { user } => open::run(invocation, user.as_ref()),
        Command::Gateway => served(gateway::serve()),
        Command::Page => served(page::serve()),
        Command::Pod(part) => pod::run(part),
        Command::Restart => served(restart::serve()),
        Command::KeepPorts => firewall::keep().map(|()| Exit::Done).map_err(refusal(Topic::GATEWAY)),
        Command::Watch => watch::run(invocation),
        Command::Schema => Ok(validate::schema(invocation)),
    }
}
