//! The file systems that should be mounted. Beneath one that is not, nothing that is seen or missed means anything.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::sys::statfs::{AUTOFS_SUPER_MAGIC, statfs};

use super::{files, mounts};
use crate::model::{Problem, Remedy};

const FSTAB: &str = "/etc/fstab";
const UNITS: &str = "/etc/systemd/system";
/// In a former mount point, it says that the homes there were moved, and are not old copies that the volume hid.
const MOVED: &str = ".no-longer-mounted";
const MOST_LINKS: u32 = 40;

#[derive(Debug)]
pub struct Volumes {
    mounted: Vec<PathBuf>,
    automounts: Vec<PathBuf>,
    /// Each mount point with nothing on it, and the way to say that it is gone for good.
    absent: Vec<(PathBuf, String)>,
}

impl Volumes {
    /// `known` holds the mount points under which homes were last seen, and since when.
    pub fn read<'a>(known: impl Iterator<Item = (&'a Path, SystemTime)>) -> Result<Self, Problem> {
        let table = mounts::table().remedy("mount /proc, then run again")?;
        let automounts = table.iter().filter(|(_, mount)| mount.is_automount).map(|(point, _)| point.clone()).collect();
        let mounted = table.iter().filter(|(_, mount)| mount.is_volume).map(|(point, _)| point.clone()).collect();
        let is_absent = |point: &Path| point.parent().is_some() && !table.contains_key(point);
        let mut absent = Vec::new();
        for (point, file) in declared()? {
            let point = resolve(&point);
            if is_absent(&point) {
                absent.push((point, format!("take it out of {file}")));
            }
        }
        for (point, since) in known.filter(|(point, _)| is_absent(point)) {
            let mark = point.join(MOVED);
            // An older mark is about an earlier move.
            if !mark
                .symlink_metadata()
                .is_ok_and(|found| found.uid() == 0 && found.modified().is_ok_and(|time| time > since))
            {
                absent.push((point.to_owned(), format!("run `install -D /dev/null {}`", mark.display())));
            }
        }
        Ok(Self { mounted, automounts, absent })
    }

    /// Fails if `path` lies on a volume that is not mounted.
    pub fn check(&self, path: &Path) -> Result<(), Problem> {
        if self.absent.is_empty() && self.automounts.is_empty() {
            return Ok(());
        }
        let real = resolve(path);
        // A look sets off the mount, and one that fails looks like a missing folder.
        if let Some(point) = self.automounts.iter().find(|point| real.starts_with(point))
            && !real.join(".").exists()
            && statfs(point).is_ok_and(|found| found.filesystem_type() == AUTOFS_SUPER_MAGIC)
        {
            let cause = format!("{} lies under the automount {}, and does not appear", path.display(), point.display());
            return Err(Problem::new(
                cause,
                "bring its server back; if it is gone for good, move the home with `usermod --home`",
            ));
        }
        match self.absent.iter().find(|(point, _)| real.starts_with(point)) {
            Some((point, give_up)) => Err(Problem::new(
                format!("{} lies on {}, which is not mounted", path.display(), point.display()),
                format!("mount it, then run again; if it is no longer to be mounted, {give_up}"),
            )),
            None => Ok(()),
        }
    }

    /// The mount point under which a resolved path lies, unless that is the root.
    pub fn holding(&self, real: &Path) -> Option<&Path> {
        self.mounted.iter().rev().map(PathBuf::as_path).find(|point| real.starts_with(point))
    }
}

/// The mount points that a boot would fill, each with the file that says so.
fn declared() -> Result<BTreeSet<(PathBuf, String)>, Problem> {
    let text = |path: &str| Ok(files::observe(path).known()?.map(|file| file.text().into_owned()).unwrap_or_default());
    let mut points: BTreeSet<_> = in_fstab(&text(FSTAB)?).map(|point| (point, FSTAB.to_owned())).collect();
    for target in ["local-fs", "remote-fs", "multi-user"] {
        let folder = format!("{UNITS}/{target}.target.wants");
        let units =
            files::list(&folder)?.into_iter().filter(|unit| unit.ends_with("mount") && !unit.starts_with("snap-"));
        for unit in units.map(|unit| format!("{folder}/{unit}")) {
            let text = text(&unit)?;
            let point = text.lines().find_map(|line| line.trim().strip_prefix("Where="));
            points.extend(point.map(|point| (point.trim().into(), folder.clone())));
        }
    }
    Ok(points)
}

fn in_fstab(text: &str) -> impl Iterator<Item = PathBuf> {
    text.lines().filter(|line| !line.trim_start().starts_with('#')).filter_map(|line| {
        let mut fields = line.split_whitespace();
        let (point, options) = (fields.nth(1)?, fields.nth(1).unwrap_or_default());
        let has = |wanted: &str| options.split(',').any(|option| option == wanted);
        (point.starts_with('/') && (!has("noauto") || has("x-systemd.automount")))
            .then(|| mounts::unescape(point.as_bytes()))
    })
}

/// Follows every link on the way, also one whose target is missing.
pub fn resolve(path: &Path) -> PathBuf {
    fn follow(path: &Path, links: &mut u32) -> PathBuf {
        let mut real = PathBuf::new();
        for part in path.components() {
            real = files::tidy(&real.join(part));
            if *links < MOST_LINKS
                && let Ok(target) = real.read_link()
            {
                *links += 1;
                real.pop();
                real = follow(&real.join(target), links);
            }
        }
        real
    }
    follow(path, &mut 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fstab_names_what_a_boot_mounts() {
        let text = "# a /old ext4\n/dev/a /home/a\\040b ext4 nofail 0 2\n/swap none swap sw\nb /usb vfat user,noauto\n\
                    c:/x\t/nfs/ nfs noauto,x-systemd.automount\nd /short\n";
        assert_eq!(in_fstab(text).collect::<Vec<_>>(), ["/home/a b", "/nfs", "/short"].map(PathBuf::from));
    }

    #[test]
    fn a_link_is_followed_to_a_target_that_is_missing_and_not_for_ever() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("data/../volume/homes", root.join("home")).unwrap();
        std::os::unix::fs::symlink("loop", root.join("loop")).unwrap();
        assert_eq!(resolve(&root.join("home/ann")), root.join("volume/homes/ann"));
        assert_eq!(resolve(&root.join("loop/ann")), root.join("loop/ann"));
    }
}
