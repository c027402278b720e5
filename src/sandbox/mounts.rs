//! Rebuilds the host's mount tree with an overlay in place of each file system.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::io::AsRawFd;
use std::path::Path;

use anyhow::Context;
use nix::mount::{MntFlags, MsFlags, mount, umount2};

/// The layers need a mount point that exists on every host and that is not itself overlaid.
const SCRATCH: &str = "/sys";
const NONE: Option<&str> = None;

pub fn pivot_into_view() -> anyhow::Result<()> {
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).context("cannot make the mounts private")?;
    let points = crate::sys::mounts::points()?;
    fresh("tmpfs", Path::new(SCRATCH), MsFlags::empty())?;
    let view = Path::new(SCRATCH).join("view");
    fs::create_dir(&view)?;
    overlay(Path::new("/"), &view, 0).context("cannot overlay /")?;
    for (index, point) in points.iter().enumerate() {
        let target = view.join(point.strip_prefix("/")?);
        // One that takes no overlay is shown read-only, and one that cannot be reached is left out. Neither can be changed.
        if let Err(error) = overlay(point, &target, index + 1)
            && mount(Some(point), &target, NONE, MsFlags::MS_BIND, NONE).is_ok()
        {
            tracing::debug!("{} is read-only in the rehearsal: {error:#}", point.display());
            let read_only = MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY;
            mount(NONE, &target, NONE, read_only, NONE)
                .with_context(|| format!("cannot protect {}", point.display()))?;
        }
    }
    fresh("proc", &view.join("proc"), MsFlags::empty())?;
    mount(Some("/dev"), &view.join("dev"), NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)
        .context("cannot bind /dev")?;
    // Neither is needed to converge, and some containers refuse them.
    let _ = fresh("tmpfs", &view.join("dev/shm"), MsFlags::MS_NOSUID);
    let _ = fresh("sysfs", &view.join("sys"), MsFlags::MS_RDONLY);

    let directory = std::env::current_dir().unwrap_or_else(|_| "/".into());
    std::env::set_current_dir(&view)?;
    nix::unistd::pivot_root(".", ".").context("cannot switch to the view")?;
    umount2(".", MntFlags::MNT_DETACH).context("cannot let go of the real root")?;
    Ok(std::env::set_current_dir(directory).or_else(|_| std::env::set_current_dir("/"))?)
}

fn fresh(kind: &str, target: &Path, flags: MsFlags) -> anyhow::Result<()> {
    mount(Some(kind), target, Some(kind), flags, NONE)
        .with_context(|| format!("cannot mount a {kind} on {}", target.display()))
}

fn overlay(point: &Path, target: &Path, index: usize) -> anyhow::Result<()> {
    let found = point.metadata()?;
    anyhow::ensure!(found.is_dir(), "it is a file");
    // Named by descriptor, since a comma or colon in the path would split the mount's options.
    let lower = fs::File::open(point)?;
    let (upper, work) = (format!("{SCRATCH}/upper{index}"), format!("{SCRATCH}/work{index}"));
    fs::create_dir(&upper)?;
    fs::create_dir(&work)?;
    chown(&upper, Some(found.uid()), Some(found.gid()))?;
    fs::set_permissions(&upper, found.permissions())?;
    let options = format!("lowerdir=/proc/self/fd/{},upperdir={upper},workdir={work}", lower.as_raw_fd());
    Ok(mount(Some("overlay"), target, Some("overlay"), MsFlags::empty(), Some(options.as_str()))?)
}
