//! How much memory the host has, and how short of it it is.

use anyhow::Context;
use procfs::{Current, Meminfo, MemoryPressure};

use crate::model::{Problem, Remedy, Uid};

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    pub total: u64,
    pub available: u64,
    pub swap: u64,
    /// The share of the last five minutes in which some task waited for memory, in percent.
    pub stalled: f32,
}

impl Memory {
    pub fn read() -> Result<Self, Problem> {
        let info =
            Meminfo::current().context("cannot tell how much memory there is").remedy("mount /proc, then run again")?;
        Ok(Self {
            total: info.mem_total,
            available: info.mem_available.unwrap_or(info.mem_free),
            swap: info.swap_total,
            // Many kernels are built or booted without pressure accounting.
            stalled: MemoryPressure::current().map_or(0.0, |pressure| pressure.some.avg300),
        })
    }
}

/// What one user's processes hold that no file backs, in bytes.
pub fn used_by(uid: Uid) -> Option<u64> {
    let theirs = procfs::process::all_processes().ok()?.flatten().filter(|process| process.uid().ok() == Some(uid.0));
    let pages: u64 =
        theirs.filter_map(|process| process.statm().ok()).map(|held| held.resident.saturating_sub(held.shared)).sum();
    Some(pages * procfs::page_size())
}

/// In bytes, for a process whose cgroup is the top one that it sees, as in a container.
pub fn container_limit() -> Option<u64> {
    let read = |path| std::fs::read_to_string(path).ok()?.trim().parse().ok();
    ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"].into_iter().find_map(read)
}
