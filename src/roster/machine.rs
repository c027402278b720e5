//! The sections and files about the machine: its limits, what `setup` installs, and where its roster comes from.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::decode::{Between, Reader, choice, section};
use super::locator::{GitUrl, WebUrl};
use super::yaml::Node;
use crate::model::{Branch, Checked, Identifier, Label, NpmPackage, PackageName, Problem, RepoName, Sha256, Version};

section! {
    #[derive(Default)]
    Host {
        /// How long Vault, the cluster or Authentik may keep a run waiting; 30 without it.
        service_timeout_seconds: Option<Between<1, 3600>>,
        /// A list of apt packages for `setup`, in place of the built-in one.
        packages: Option<PathBuf>,
        /// A list of pinned tools for `setup`, in place of the built-in one.
        tools: Option<PathBuf>,
        /// Where each run writes its Prometheus metrics; in node_exporter's folder without it.
        metrics_file: Option<PathBuf>,
        /// Files and folders that `doctor` leaves out of its scan for secrets.
        scan_waivers: Vec<PathBuf>,
        /// Whether each user's ports refuse every other user; on with `gateway`, or with a `web` service.
        private_ports: Option<bool>,
    }
}

section! {
    Capacity {
        /// The size of the swap file that `setup` makes.
        swap_mb: Option<Between<1, 1_048_576>>,
        /// What one user's sessions and servers may take together.
        memory_per_user_mb: Option<Between<256, 16_777_216>>,
        /// Beyond this many users with a server, no further one is started.
        max_active_users: Option<Between<0, 100_000>>,
    }
}

section! {
    Offboard {
        /// Where `destroy` puts its archives; /var/backups/provision-users without it.
        archive_dir: PathBuf = Offboard::default().archive_dir,
        /// The days from a cut until `destroy` is allowed; 7 without it.
        grace_days: Between<0, 3650> = Offboard::default().grace_days,
        /// With `cut`, `offboard --due` runs after each timer run.
        automatic: Option<Automatic>,
    }
}

choice! {
    Automatic {
        Cut = "cut",
    }
}

impl Default for Offboard {
    fn default() -> Self {
        Self { archive_dir: "/var/backups/provision-users".into(), grace_days: Between(7), automatic: None }
    }
}

section! {
    /// `source.yaml`: the branch whose roster a host follows.
    Source {
        /// The repository.
        url: GitUrl,
        /// The branch.
        branch: Branch,
        /// The roster's path in the repository; `roster.yaml` without it.
        path: Option<Branch>,
        /// The admins' keys, in the form of `ssh-keygen -Y`.
        allowed_signers: PathBuf,
    }
}

/// `tools.yaml`, by the name that each program gets.
pub type Tools = BTreeMap<RepoName, Tool>;

section! {
    Tool check relate {
        /// The exact version.
        version: Version,
        /// The npm package.
        npm: Option<NpmPackage>,
        /// The download, in which `{version}` and `{arch}` are filled in.
        url: Option<Label>,
        /// The download's checksum, for each architecture as dpkg names it.
        sha256: BTreeMap<Identifier, Sha256>,
        /// The program's path, if the download is a zip or tar file.
        member: Option<Branch>,
        /// Install it only where the roster has a `kubernetes` section.
        only_with_kubernetes: bool = false,
        /// Install it only where the roster has a `gateway` section.
        only_with_gateway: bool = false,
    }
}

impl Tool {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        let problem = match (&self.npm, self.address("amd64")) {
            (Some(_), None) => None,
            (None, Some(_)) if self.sha256.is_empty() => {
                Some(Problem::new("a download needs a checksum", "add `sha256: {amd64: …}`"))
            }
            (None, Some(address)) => WebUrl::parse(&address).err(),
            _ => Some(Problem::new("a tool needs exactly one source", "give either `npm` or `url`")),
        };
        if let Some(problem) = problem {
            reader.report(node.line, problem);
        }
    }

    pub fn address(&self, architecture: &str) -> Option<String> {
        self.url.as_ref().map(|url| url.replace("{version}", &self.version).replace("{arch}", architecture))
    }
}

/// Names apart by spaces, commas or lines, with comments from `#`.
pub fn parse_packages(text: &str, path: &Path) -> Result<BTreeSet<PackageName>, Vec<Problem>> {
    let (mut packages, mut problems) = (BTreeSet::new(), Vec::new());
    for (index, line) in text.lines().enumerate() {
        for word in line
            .split('#')
            .next()
            .unwrap_or_default()
            .split(|c: char| c.is_whitespace() || c == ',')
            .filter(|word| !word.is_empty())
        {
            match PackageName::parse(word) {
                Ok(name) => drop(packages.insert(name)),
                Err(problem) if problems.len() < 200 => {
                    problems.push(problem.at(format_args!("{}:{}", path.display(), index + 1)));
                }
                Err(_) => {}
            }
        }
    }
    if problems.is_empty() { Ok(packages) } else { Err(problems) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::text;

    #[test]
    fn comments_and_line_ends_are_no_part_of_a_package_name() {
        let parse = |saved: &str| parse_packages(&text::decode(saved.as_bytes()), Path::new("list"));
        assert_eq!(
            crate::model::listed(parse("\u{feff}# café\r\ngit  # why\r\n\r\ng++ libc6:i386\r\n").unwrap()),
            "g++, git, libc6:i386"
        );
        // To apt, the first would be an option, and the second an order to remove the package.
        for bad in ["--purge", "sudo-", "a;b"] {
            assert!(parse(&format!("git\n{bad}")).unwrap_err()[0].cause.starts_with("list:2: "));
        }
    }
}
