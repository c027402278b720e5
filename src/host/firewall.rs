//! Our own nftables table, which closes each user's ports to the other users. No other table is touched.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::Context;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;
use nix::libc::{MSG_DONTWAIT, NFNLGRP_NFTABLES};

use crate::model::{Digest, Port, Problem, Remedy, Uid};
use crate::sys::{files, process};

/// The hidden subcommand that puts the table back.
pub const COMMAND: &str = "__keep-ports";
pub const PATH: &str = "/etc/provision-users-ports.nft";
pub const UNIT: &str = "provision-users-ports.service";
pub const UNIT_TEXT: &str = include_str!("../../systemd/gateway/provision-users-ports.service");
const TABLE: &str = "inet provision_users";
const REMEDY: &str = "check that `nft list ruleset` works here, or set `host.private_ports: false`";

/// `people` holds each number under which a roster user can run something.
pub fn render(owners: &BTreeMap<Port, Uid>, people: &BTreeSet<(u32, u32)>) -> String {
    let set = |items: Vec<String>| format!("{{ {} }}", items.join(", "));
    let span = |range: RangeInclusive<u32>| {
        if range.start() == range.end() {
            range.start().to_string()
        } else {
            format!("{}-{}", range.start(), range.end())
        }
    };
    let opening = format!(
        "oifname \"lo\" tcp flags & (syn | ack) == syn tcp dport {}",
        set(owners.keys().map(Port::to_string).collect())
    );
    // The refusal asks for no UID, since a socket that the kernel opens for a user, as for SMC, has none.
    let rule = format!(
        "{opening} tcp dport . meta skuid {} accept\n    {opening} meta skuid != {} accept\n    {opening} reject with tcp reset",
        set(owners.iter().map(|(port, uid)| format!("{port} . {uid}")).collect()),
        set(merged(people).into_iter().map(span).collect()),
    );
    // Its sets have no names, so they cannot be edited, and the digest vouches for all of it.
    let rule = if owners.is_empty() { "continue".to_owned() } else { rule };
    format!(
        "# Written by provision-users, which replaces any edit.\n{}table {TABLE} {{\n  chain private_ports {{\n    \
         type filter hook output priority filter; policy accept;\n    {rule} comment \"{}\"\n  }}\n}}\n",
        removal(),
        Digest::of(&rule).short()
    )
}

/// nft refuses ranges that overlap.
fn merged(ranges: &BTreeSet<(u32, u32)>) -> Vec<RangeInclusive<u32>> {
    let mut merged: Vec<RangeInclusive<u32>> = Vec::new();
    for &(first, last) in ranges {
        match merged.last_mut() {
            Some(before) if first <= before.end().saturating_add(1) => {
                *before = *before.start()..=last.max(*before.end());
            }
            _ => merged.push(first..=last),
        }
    }
    merged
}

/// It declares the table first, so that it also works where there is none.
fn removal() -> String {
    format!("table {TABLE}\ndelete table {TABLE}\n")
}

/// Whether the kernel's table has the rules of `text`, and no other.
pub fn is_loaded(text: &str) -> bool {
    let mark = text.split("comment ").nth(1).and_then(|rest| rest.lines().next());
    let listed =
        process::run(process::command("nft").args(["list", "table"]).args(TABLE.split(' '))).unwrap_or_default();
    let passes = |rules: &str| rules.matches("accept").count() + rules.matches("return").count();
    mark.is_some_and(|mark| listed.contains(mark)) && passes(&listed) == passes(text) && !listed.contains("dormant")
}

/// All at once, so that the ports are never open in between.
pub fn load(text: &str) -> Result<(), Problem> {
    let loaded = process::input(text.as_bytes())
        .and_then(|input| process::run(process::command("nft").args(["-f", "-"]).stdin(input)));
    loaded.map(drop).context("cannot set the rule that keeps users' ports private").remedy(REMEDY)
}

pub fn unload() -> Result<(), Problem> {
    load(&removal())
}

/// Looks at the table after each change to any ruleset.
pub fn keep() -> Result<(), Problem> {
    let subscribe = || {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        socket.bind_auto()?;
        socket.add_membership(NFNLGRP_NFTABLES.cast_unsigned())?;
        anyhow::Ok(socket)
    };
    let socket = subscribe().context("cannot watch nftables").remedy(REMEDY)?;
    let wait = |flags| socket.recv(&mut Vec::with_capacity(64), flags);
    while let Some(found) = files::observe(PATH).known()? {
        if !is_loaded(&found.text()) {
            load(&found.text())?;
            tracing::warn!("the rule that keeps users' ports private was gone or changed, and is back");
        }
        // An error says that events were lost, which calls for a look as well.
        let _ = wait(0);
        std::thread::sleep(Duration::from_millis(50));
        while wait(MSG_DONTWAIT).is_ok() {}
    }
    Ok(())
}
