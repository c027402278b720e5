//! The apt packages. Nothing is ever removed.

use std::collections::{BTreeSet, HashSet};
use std::process::Command;
use std::time::Duration;

use super::parts::{add, text_of};
use crate::engine::Context;
use crate::gated::Procedure;
use crate::model::{PackageName, Problem, Remedy, Topic};
use crate::roster::{self, Roster};
use crate::sys::process::{command, run, run_within};
use crate::sys::trust::Trust;

pub const DEADLINE: Duration = Duration::from_hours(1);

pub fn read(roster: &Roster, trust: Trust<'_>) -> Result<BTreeSet<PackageName>, Vec<Problem>> {
    let (text, path) =
        text_of(roster.host.packages.as_deref(), include_str!("../../../manifests/packages.txt"), trust)?;
    roster::parse_packages(&text, path)
}

/// With and without their architecture, and under the names that they provide.
fn installed() -> Result<HashSet<String>, Problem> {
    let format = "${db:Status-Status} ${Package} ${Package}:${Architecture} ${Provides}\n";
    let listed = run(command("dpkg-query").args(["--show", "--showformat", format]))
        .remedy("setup needs a Debian or Ubuntu host")?;
    Ok(listed
        .lines()
        .filter_map(|line| line.strip_prefix("installed "))
        .flat_map(|names| names.split([' ', ',']))
        .map(str::to_owned)
        .collect())
}

pub fn plan(context: &Context, procedure: &mut Procedure<'_>) {
    let missing = read(&context.roster, context.trust()).and_then(|wanted| {
        let installed = installed().map_err(|problem| vec![problem])?;
        Ok(wanted
            .into_iter()
            .filter(|name| !installed.contains(&**name))
            .map(|name| name.to_string())
            .collect::<Vec<_>>())
    });
    match missing {
        Ok(missing) if missing.is_empty() => {}
        Ok(missing) => {
            procedure.add(add(format!("install the packages {}", missing.join(", "))), move |_| install(&missing));
        }
        Err(problems) => problems.into_iter().for_each(|problem| procedure.fail(None, Topic::SETUP, problem)),
    }
}

fn apt(verb: &str) -> Command {
    let mut apt = command("apt-get");
    // At first boot another apt often holds the lock. A changed configuration file stays as it is.
    let options = [
        "DPkg::Lock::Timeout=600",
        "Dpkg::Options::=--force-confdef",
        "Dpkg::Options::=--force-confold",
        "APT::Cmd::Pattern-Only=true",
    ];
    apt.env("DEBIAN_FRONTEND", "noninteractive")
        .args(options.into_iter().flat_map(|option| ["-o", option]))
        .args(["-qy", verb]);
    apt
}

pub fn install(names: &[String]) -> Result<(), Problem> {
    // One source that is down need not keep the others' packages away.
    if let Err(error) = run_within(&mut apt("update"), DEADLINE) {
        tracing::warn!("{error:#}");
    }
    let installed =
        run_within(apt("install").args(["--no-install-recommends", "--no-remove", "--"]).args(names), DEADLINE);
    installed
        .map(drop)
        .remedy("check the names and the host's apt sources; after an interruption, run `dpkg --configure -a`")
}
