//! Who listens on which TCP port.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader};

use anyhow::Context;

use crate::model::{Port, Problem, Remedy, Uid};

pub type Listeners = BTreeMap<Port, Uid>;

pub fn listeners() -> Result<Listeners, Problem> {
    let mut listeners = Listeners::new();
    for (table, optional) in [("/proc/net/tcp", false), ("/proc/net/tcp6", true)] {
        let read = match File::open(table) {
            Err(error) if optional && error.kind() == io::ErrorKind::NotFound => Ok(()),
            opened => opened.and_then(|file| scan(BufReader::new(file), &mut listeners)),
        };
        read.with_context(|| format!("cannot tell which ports are in use: {table}"))
            .remedy("mount /proc, then run again")?;
    }
    Ok(listeners)
}

fn scan(table: impl BufRead, listeners: &mut Listeners) -> io::Result<()> {
    const LISTENING: &str = "0A";
    for line in table.lines() {
        if let [_, local, _, LISTENING, _, _, _, uid, ..] = line?.split_whitespace().collect::<Vec<_>>()[..]
            && let Some(port) = local.rsplit(':').next().and_then(|hex| u16::from_str_radix(hex, 16).ok())
            && let Ok(uid) = uid.parse()
        {
            listeners.entry(Port(port)).or_insert(Uid(uid));
        }
    }
    Ok(())
}
