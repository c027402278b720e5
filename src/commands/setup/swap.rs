//! The swap file. One that exists is never resized, since it may be in use.

use std::path::Path;

use super::parts::add;
use crate::gated::Procedure;
use crate::host::owned::{self, Write};
use crate::model::{Problem, Remedy, Topic};
use crate::roster::Roster;
use crate::sys::dir::Attributes;
use crate::sys::process::{command, run};
use crate::sys::{files, systemd};

const FILE: &str = "/swapfile";
const DRAFT: &str = "/.swapfile.provision-users-new";
const FSTAB: &str = "/etc/fstab";

pub fn plan(roster: &Roster, procedure: &mut Procedure<'_>) {
    let Some(megabytes) = roster.capacity.as_ref().and_then(|section| section.swap_mb).map(|size| size.0) else {
        return;
    };
    match Path::new(FILE).metadata().map(|found| found.len() >> 20) {
        Ok(size) if size == u64::from(megabytes) => {}
        Ok(size) => procedure.warn(
            None,
            Topic::CAPACITY,
            Problem::new(
                format!("{FILE} has {size} MB, not {megabytes}"),
                "run `swapoff` on it, delete it, and run setup again",
            ),
        ),
        Err(_) => procedure.add(add(format!("make {FILE}, of {megabytes} MB")), move |_| make(megabytes)),
    }
    match files::observe(FSTAB).known() {
        Ok(found)
            if found
                .is_some_and(|found| found.text().lines().any(|line| line.split_whitespace().next() == Some(FILE))) => {
        }
        Ok(found) => {
            let write = Write::appending(FSTAB, found, &format!("{FILE} none swap sw,nofail 0 0"));
            procedure.add(add(format!("list {FILE} in {FSTAB}")), move |ledger| owned::apply(&write, ledger));
        }
        Err(problem) => procedure.fail(None, Topic::CAPACITY, problem),
    }
    // Swap belongs to the kernel, which a container or a rehearsal shares with the real machine.
    if !systemd::is_running() || Path::new("/run/systemd/container").exists() {
        procedure.warn(
            None,
            Topic::CAPACITY,
            Problem::new(
                "swap is not turned on in a container, or without systemd",
                "on a real machine it comes at the next boot",
            ),
        );
    } else if !std::fs::read_to_string("/proc/swaps").is_ok_and(|swaps| swaps.contains(&format!("{FILE} "))) {
        procedure.add(add(format!("turn on {FILE}")), |_| {
            run(command("swapon").arg(FILE)).map(drop).remedy("check that this file system can hold a swap file")
        });
    }
}

fn make(megabytes: u32) -> Result<(), Problem> {
    files::write(Path::new(DRAFT), b"", Attributes::PRIVATE)?;
    let made = run(command("fallocate").args(["--length", &format!("{megabytes}MiB"), DRAFT]))
        .and_then(|_| run(command("mkswap").arg(DRAFT)));
    let placed = made
        .remedy("make room, or lower `capacity.swap_mb`")
        .and_then(|_| files::rename(Path::new(DRAFT), Path::new(FILE)));
    files::remove(Path::new(DRAFT)).and(placed)
}
