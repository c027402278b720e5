//! The mount table.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use procfs::ProcResult;
use procfs::process::MountInfo;

const KERNEL_TREES: [&str; 3] = ["/proc", "/sys", "/dev"];

/// Every mount point but the root and the kernel's own, parents first.
pub fn points() -> anyhow::Result<Vec<PathBuf>> {
    Ok(table()?.into_keys().collect())
}

#[derive(Debug, Default)]
pub struct Mount {
    pub is_automount: bool,
    /// It shows something else than the folder beneath. A sandbox binds a folder onto itself.
    pub is_volume: bool,
}

/// The same, each with what is mounted there.
pub fn table() -> anyhow::Result<BTreeMap<PathBuf, Mount>> {
    let read = || parse(&std::fs::read("/proc/self/mountinfo")?);
    read().context("cannot list the mounts")
}

fn parse(mountinfo: &[u8]) -> ProcResult<BTreeMap<PathBuf, Mount>> {
    let mounts = escape(mountinfo).lines().map(MountInfo::from_line).collect::<ProcResult<Vec<_>>>()?;
    let by_id: HashMap<i32, &MountInfo> = mounts.iter().map(|mount| (mount.mnt_id, mount)).collect();
    let mut table = BTreeMap::<_, Mount>::new();
    for mount in &mounts {
        let shows_the_same = |parent: &&MountInfo| {
            let below = mount.mount_point.strip_prefix(&parent.mount_point);
            parent.majmin == mount.majmin
                && below.is_ok_and(|below| Path::new(&parent.root).join(below) == Path::new(&mount.root))
        };
        let entry = table.entry(unescape(mount.mount_point.as_os_str().as_encoded_bytes())).or_default();
        entry.is_automount = mount.fs_type == "autofs";
        entry.is_volume |= !by_id.get(&mount.pid).is_some_and(shows_the_same);
    }
    table.retain(|point, _| point.parent().is_some() && !KERNEL_TREES.iter().any(|tree| point.starts_with(tree)));
    Ok(table)
}

/// `procfs` refuses a table that is not UTF-8, and any user can name a FUSE mount. This escapes as the kernel does.
fn escape(table: &[u8]) -> String {
    let mut text = String::new();
    for chunk in table.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("\\{byte:03o}")));
    }
    text
}

/// The kernel writes a space, a tab, a newline and a backslash as three octal digits after a backslash.
/// `procfs` leaves them so.
pub fn unescape(field: &[u8]) -> PathBuf {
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
        assert_eq!(
            parse(mountinfo).unwrap().into_keys().collect::<Vec<_>>(),
            [Path::new("/home"), Path::new("/home/a b")]
        );
    }

    #[test]
    fn a_folder_that_is_bound_onto_itself_is_no_volume() {
        let mountinfo = b"1 0 8:1 / / rw - ext4 a rw\n2 1 8:1 /a /a ro - ext4 a rw\n3 1 8:1 /a /b rw - ext4 a rw\n\
                          4 1 8:2 / /c rw - xfs b rw\n5 4 8:2 / /c ro - xfs b rw\n";
        assert_eq!(
            parse(mountinfo).unwrap().values().map(|mount| mount.is_volume).collect::<Vec<_>>(),
            [false, true, true]
        );
    }

    #[test]
    fn a_mount_point_keeps_every_byte_of_its_name() {
        let mountinfo = b"4 3 0:9 /\xfe /home/\xff\\012(\r\\134040\xc3\xa9\xc2\xa0- rw shared:1 - fuse.\xfd  rw\n";
        let name = OsString::from_vec(b"/home/\xff\n(\r\\040\xc3\xa9\xc2\xa0-".into());
        assert_eq!(parse(mountinfo).unwrap().into_keys().collect::<Vec<_>>(), [PathBuf::from(name)]);
    }
}
