//! Rebuilds the host's mount tree with an overlay in place of each file system.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::io::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::mount::{MntFlags, MsFlags, mount, umount2};

/// The layers need a mount point that exists on every host and that is not itself overlaid.
const SCRATCH: &str = "/sys";
const KERNEL_TREES: [&str; 3] = ["/proc", "/sys", "/dev"];
const NONE: Option<&str> = None;

pub fn pivot_into_view() -> anyhow::Result<()> {
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).context("cannot make the mounts private")?;
    let points = mount_points(&fs::read("/proc/self/mountinfo").context("cannot list the mounts")?);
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

/// Every mount point but the root and the kernel's own, parents first.
fn mount_points(mountinfo: &[u8]) -> Vec<PathBuf> {
    let point = |line: &[u8]| Some(unescape(line.split(|byte| *byte == b' ').nth(4)?));
    let mut points: Vec<PathBuf> = mountinfo.split(|byte| *byte == b'\n').filter_map(point).collect();
    points.retain(|point| point.parent().is_some() && !KERNEL_TREES.iter().any(|tree| point.starts_with(tree)));
    points.sort();
    points.dedup();
    points
}

/// The kernel writes a space, a tab, a newline and a backslash as three octal digits after a backslash.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mount_points_come_unescaped_and_parents_first() {
        let mountinfo = b"1 0 8:1 / / rw - ext4 a rw\n4 3 8:3 / /home/a\\040b rw - xfs c rw\n2 1 0:5 / /dev/pts rw - devpts b rw\n3 1 8:2 / /home rw - xfs c rw\n";
        assert_eq!(mount_points(mountinfo), [Path::new("/home"), Path::new("/home/a b")]);
    }
}
