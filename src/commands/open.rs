//! `open`: a one-time sign-in link to the gateway.

use std::io::{IsTerminal, Write};

use super::{Exit, Invocation, Outcome, auth, refusal};
use crate::gateway::links::{self, Link, LinkRequest};
use crate::model::{Checked, Problem, Topic, UserName};
use crate::sys::privilege;
use crate::{host, sandbox};

pub fn run(invocation: &Invocation, user: Option<&UserName>) -> Outcome {
    let refuse = refusal(Topic::GATEWAY);
    let user = user.cloned().map_or_else(own_name, Ok).map_err(&refuse)?;
    if crate::pod::is_inside() {
        let remedy = format!("ask an admin to run `provision-users open {user}` on the host");
        return Err(refuse(Problem::new("a pod cannot ask the gateway for a link", remedy)));
    }
    if !host::gateway::is_enabled() && !sandbox::is_inside() {
        let remedy = "an admin adds `gateway: {}` to the roster, and runs `provision-users apply`";
        return Err(refuse(Problem::new("this host has no gateway", remedy)));
    }
    if invocation.dry_run {
        return Ok(invocation.say("This is a dry run, so no link is made."));
    }
    let link = links::ask(&LinkRequest { user, by: privilege::caller() }).map_err(&refuse)?;
    invocation.print(&link, |out| writeln!(out, "{}", link.url.expose()));
    if std::io::stderr().is_terminal() && !invocation.json {
        let _ = writeln!(std::io::stderr(), "{}", advice(&link));
    }
    Ok(Exit::Done)
}

/// Under sudo, that of the person who ran it.
fn own_name() -> Result<UserName, Problem> {
    let name = if privilege::is_root() { privilege::caller() } else { auth::own_account()?.name };
    if name == "root" {
        return Err(Problem::new("root has no workstation", "name someone: provision-users open USER"));
    }
    UserName::parse(&name)
}

fn advice(link: &Link) -> String {
    let mut advice = format!("It signs one browser in as {}, once, within 5 minutes.", link.user);
    let url = url::Url::parse(link.url.expose()).ok().filter(|url| url.scheme() == "http");
    if let Some((address, port)) = url.as_ref().and_then(|url| url.host_str().zip(url.port())) {
        advice
            .extend([format!("\nFrom another machine, first run there: ssh -N -L {port}:{address}:{port} THIS-HOST")]);
    }
    advice
}
