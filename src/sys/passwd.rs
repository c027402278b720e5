//! The local account databases. They are read once a run: a lookup through libc would read them again for each name.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::files;
use crate::model::{Account, Gid, GroupName, Observed, Problem, Remedy, Uid, UserName};

const REMEDY: &str = "repair it with `pwck` and `grpck`, or from the copy whose name ends in `-`";

pub const SUDO_GROUPS: [&str; 2] = ["sudo", "wheel"];

#[derive(Clone, Debug)]
pub struct Passwd {
    pub uid: Uid,
    pub gid: Gid,
    pub comment: String,
    pub home: PathBuf,
    pub shell: PathBuf,
}

impl Passwd {
    pub fn account(&self, name: &UserName) -> Account {
        Account { name: name.clone(), uid: self.uid, gid: self.gid, home: self.home.clone() }
    }
}

#[derive(Debug, Default)]
pub struct Database {
    pub users: HashMap<String, Passwd>,
    pub groups: HashMap<String, Gid>,
    /// The names on lines that cannot be parsed. Nobody can tell what those accounts are.
    pub damaged: HashSet<String>,
    names_by_uid: HashMap<Uid, Vec<String>>,
    group_names: HashMap<Gid, String>,
    memberships: HashMap<String, Vec<String>>,
}

impl Database {
    pub fn read() -> Result<Self, Problem> {
        let text = |path: &str| {
            let found = files::read(Path::new(path), 256 << 20).remedy(REMEDY)?;
            let text = found.map(|found| found.text().into_owned()).unwrap_or_default();
            if text.lines().any(|line| line.starts_with("root:")) {
                Ok(text)
            } else {
                Err(Problem::new(format!("{path} has no entry for root, so it cannot be whole"), REMEDY))
            }
        };
        Ok(Self::parse(&text("/etc/passwd")?, &text("/etc/group")?))
    }

    pub fn parse(passwd: &str, group: &str) -> Self {
        let mut database = Self::default();
        for line in passwd.lines() {
            let fields: Vec<&str> = line.split(':').collect();
            if let [name, _, uid, gid, comment, home, shell] = fields[..]
                && let (Ok(uid), Ok(gid)) = (uid.parse().map(Uid), gid.parse().map(Gid))
            {
                let entry = Passwd { uid, gid, comment: comment.into(), home: home.into(), shell: shell.into() };
                database.users.entry(name.to_owned()).or_insert(entry);
                database.names_by_uid.entry(uid).or_default().push(name.to_owned());
            } else {
                database.damaged.extend(fields.first().map(|name| (*name).to_owned()));
            }
        }
        for line in group.lines() {
            if let [name, _, gid, members] = line.split(':').collect::<Vec<_>>()[..]
                && let Ok(gid) = gid.parse().map(Gid)
            {
                database.groups.entry(name.to_owned()).or_insert(gid);
                database.group_names.entry(gid).or_insert_with(|| name.to_owned());
                for member in members.split(',').filter(|member| !member.is_empty()) {
                    database.memberships.entry(member.to_owned()).or_default().push(name.to_owned());
                }
            }
        }
        database
    }

    pub fn names_of(&self, uid: Uid) -> &[String] {
        self.names_by_uid.get(&uid).map_or(&[], Vec::as_slice)
    }

    pub fn group_name(&self, gid: Gid) -> Option<&str> {
        self.group_names.get(&gid).map(String::as_str)
    }

    /// The groups that list `user`, which need not include the primary one.
    pub fn listed_groups(&self, user: &str) -> &[String] {
        self.memberships.get(user).map_or(&[], Vec::as_slice)
    }

    /// The local account of that name, unless it is a system account.
    pub fn ordinary_user(&self, name: &str) -> Option<&Passwd> {
        self.users.get(name).filter(|entry| !entry.uid.is_system())
    }

    pub fn gids_of(&self, user: &str) -> Vec<Gid> {
        let listed = self.listed_groups(user).iter().filter_map(|group| self.groups.get(group).copied());
        self.users.get(user).map(|entry| entry.gid).into_iter().chain(listed).collect()
    }

    pub fn is_in(&self, user: &str, group: &str) -> bool {
        self.groups.get(group).is_some_and(|gid| self.gids_of(user).contains(gid))
    }

    pub fn is_in_sudo_group(&self, user: &str) -> bool {
        SUDO_GROUPS.iter().any(|group| self.is_in(user, group))
    }

    /// The groups of `user` outside `allowed`. Their private group and `users`, which grants nothing, do not count.
    pub fn groups_beyond(&self, user: &str, allowed: &[GroupName]) -> Vec<&str> {
        let held = self.gids_of(user).into_iter().filter_map(|gid| self.group_name(gid));
        let mut beyond: Vec<&str> = held
            .filter(|group| ![user, "users"].contains(group) && !allowed.iter().any(|name| **name == **group))
            .collect();
        beyond.sort_unstable();
        beyond.dedup();
        beyond
    }

    /// Everyone who holds `gid`, as a primary group or a listed one.
    pub fn holders_of(&self, gid: Gid) -> Vec<&str> {
        let names: HashSet<&str> = self.users.keys().chain(self.memberships.keys()).map(String::as_str).collect();
        let mut holders: Vec<&str> = names.into_iter().filter(|name| self.gids_of(name).contains(&gid)).collect();
        holders.sort_unstable();
        holders
    }
}

/// Asks every name service. Unlike `uzers`, this tells a failed lookup from a missing account.
pub fn resolve(name: &str) -> Observed<Passwd> {
    let found = nix::unistd::User::from_name(name).map_err(|errno| {
        Problem::new(
            format!("the name service cannot tell whether {name} exists: {errno}"),
            format!("repair it until `getent passwd {name}` answers, then run again"),
        )
    });
    let entry = |user: nix::unistd::User| Passwd {
        uid: Uid(user.uid.as_raw()),
        gid: Gid(user.gid.as_raw()),
        comment: user.gecos.to_string_lossy().into_owned(),
        home: user.dir,
        shell: user.shell,
    };
    found.map(|found| found.map(entry)).into()
}

/// Whether any name service knows `id`, as a user or as a group.
pub fn is_known_id(id: u32) -> bool {
    users::get_user_by_uid(id).is_some() || users::get_group_by_gid(id).is_some()
}

pub fn is_known_group(name: &str) -> bool {
    users::get_group_by_name(name).is_some()
}

/// By every name service.
pub fn groups_of(account: &Account) -> Vec<String> {
    let name = std::ffi::CString::new(&*account.name).unwrap_or_default();
    let gids = nix::unistd::getgrouplist(&name, account.gid.0.into()).unwrap_or_default();
    gids.into_iter().filter_map(|gid| Some(nix::unistd::Group::from_gid(gid).ok()??.name)).collect()
}

pub fn resolve_uid(uid: Uid) -> Option<String> {
    users::get_user_by_uid(uid.0).map(|user| user.name().to_string_lossy().into_owned())
}

/// The ranges in /etc/subuid or /etc/subgid, each with its owner.
pub fn subordinates(path: &str) -> Result<Vec<(String, std::ops::Range<u32>)>, Problem> {
    let range = |line: &str| {
        let [owner, first, count] = line.split(':').collect::<Vec<_>>()[..] else { return None };
        let first: u32 = first.parse().ok().filter(|first| *first > 65_535)?;
        Some((owner.to_owned(), first..first.checked_add(count.parse().ok()?)?))
    };
    Ok(files::observe(path).known()?.map(|found| found.text().lines().filter_map(range).collect()).unwrap_or_default())
}
