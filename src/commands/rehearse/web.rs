//! `rehearse --web`: a gateway in the view, where no systemd starts it or the users' pages.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::Context as _;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::commands::{Invocation, page, setup};
use crate::engine::{self, Context, Options};
use crate::gateway::links::{self, LinkRequest};
use crate::model::{Account, Checked, Problem, Remedy, Tier, UserName};
use crate::report::text::BOLD;
use crate::sys::dir::Attributes;
use crate::sys::{files, passwd, privilege, process};
use crate::web::routes::Routes;
use crate::{gateway, host, web};

const PROGRAM: &str = "/usr/local/bin/provision-users";
const REMEDY: &str = "`rehearse` without --web shows the rest";

/// Gives those who can visit. An admin cannot, since their sudo would be the real machine's root.
pub fn start(context: &Context) -> Result<Vec<UserName>, Problem> {
    for problem in setup::install_terminal(context) {
        tracing::warn!("the rehearsal has no terminal: {}", problem.cause);
    }
    let own = files::read(Path::new(process::SELF), 1 << 30).remedy(files::READ_REMEDY)?.map(|own| own.content);
    // A program that is mounted there stays, and serves as well.
    let _ = files::write(Path::new(PROGRAM), &own.unwrap_or_default(), Attributes::PROGRAM);
    if host::gateway::group().is_err() {
        host::gateway::make_account()?;
    }
    let entry = passwd::resolve(web::ACCOUNT).known()?.cloned().context("the gateway has no account").remedy(REMEDY)?;
    let account = entry.account(&UserName::parse(web::ACCOUNT)?);
    // Loopback is the real host's. So the port is any free one, and no route leads to a port: a real server may have it.
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot listen on loopback").remedy(REMEDY)?;
    let address = listener.local_addr().context("cannot listen on loopback").remedy(REMEDY)?;
    let mut routes = Routes { origin: format!("http://{address}"), ..Routes::default() };
    let clients = context.clients();
    for member in engine::plan(context, &clients, Options::default()).members {
        if member.user.tier != Tier::Admin && !crate::sys::trust::is_sudoer(member.name(), &context.database) {
            routes.users.insert(member.name().clone(), engine::route_of(context, &member, BTreeMap::new(), None)?);
            activate_page(member.account, &account).context("cannot make a page's socket").remedy(REMEDY)?;
        }
    }
    if routes.users.is_empty() {
        return Err(Problem::new(
            "a rehearsal lets in only those without sudo, and there are none",
            "add such a user; one in a pod does not count",
        ));
    }
    routes.save(account.gid)?;
    let serve = || {
        for folder in [web::RUN_DIR, web::STATE_DIR] {
            files::make_folders(Path::new(folder), 0o755)?;
            chown(folder, Some(account.uid.0), Some(account.gid.0))?;
        }
        anyhow::Ok(spawn(gateway::COMMAND, &account, listener.into())?)
    };
    serve().context("cannot start the gateway").remedy(REMEDY)?;
    Ok(routes.users.into_keys().collect())
}

fn spawn(command: &str, account: &Account, socket: OwnedFd) -> io::Result<Child> {
    let mut program = process::command(PROGRAM);
    program.arg(command).uid(account.uid.0).gid(account.gid.0).stdin(socket).stdout(Stdio::null()).spawn()
}

/// Does what the page's socket unit does on a real host.
fn activate_page(user: Account, gateway: &Account) -> anyhow::Result<()> {
    let path = web::page_socket(&user.name);
    files::make_folders(path.parent().unwrap_or(&path), 0o755)?;
    let _ = std::fs::remove_file(&path);
    let listener = UnixListener::bind(&path)?;
    chown(&path, None, Some(gateway.gid.0))?;
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o660))?;
    std::thread::Builder::new().spawn(move || -> anyhow::Result<()> {
        loop {
            poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)?;
            let status = spawn(page::COMMAND, &user, listener.try_clone()?.into())?.wait()?;
            anyhow::ensure!(status.success());
        }
    })?;
    Ok(())
}

pub fn print_links(invocation: &Invocation, users: &[UserName]) -> Result<(), Problem> {
    let ask = |user: &UserName| links::ask(&LinkRequest { user: user.clone(), by: privilege::caller() });
    let links = users.iter().map(ask).collect::<Result<Vec<_>, _>>()?;
    invocation.print(&serde_json::json!({"links": links}), |out| {
        writeln!(out, "\n{BOLD}== Open a workstation{BOLD:#}\n")?;
        links.iter().try_for_each(|link| writeln!(out, "{}  {}", link.user, link.url.expose()))?;
        writeln!(out, "\nEach link works once, for 5 minutes. Enter prints new ones, and Ctrl-C ends the rehearsal.")
    });
    Ok(())
}

/// Until a signal ends the command that started the view.
pub fn keep_up(invocation: &Invocation, users: &[UserName]) -> Problem {
    for _ in io::stdin().lines().map_while(Result::ok) {
        if let Err(problem) = print_links(invocation, users) {
            return problem;
        }
    }
    loop {
        std::thread::park();
    }
}
