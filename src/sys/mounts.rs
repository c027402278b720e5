//! The mount table.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Context;

const KERNEL_TREES: [&str; 3] = ["/proc", "/sys", "/dev"];

/// Every mount point but the root and the kernel's own, parents first.
pub fn points() -> anyhow::Result<Vec<PathBuf>> {
    Ok(mount_points(&std::fs::read("/proc/self/mountinfo").context("cannot list the mounts")?))
}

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
    use std::path::Path;

    use super::*;

    #[test]
    fn mount_points_come_unescaped_and_parents_first() {
        let mountinfo = b"1 0 8:1 / / rw - ext4 a rw\n4 3 8:3 / /home/a\\040b rw - xfs c rw\n2 1 0:5 / /dev/pts rw - devpts b rw\n3 1 8:2 / /home rw - xfs c rw\n";
        assert_eq!(mount_points(mountinfo), [Path::new("/home"), Path::new("/home/a b")]);
    }
}
