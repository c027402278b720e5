//! Root obeys a file only if nobody but root and the present sudoers can alter it.

use std::io;
use std::path::Path;

use super::access::{PathPart, Traversal, Who};
use super::passwd::{self, Database};
use super::{process, text};
use crate::model::{Problem, Uid};

/// How the files that a roster names are read.
#[derive(Clone, Copy, Debug)]
pub enum Trust<'a> {
    Checked(&'a Database),
    /// For `validate` and for a rehearsal, where nothing real depends on the content.
    Waived,
}

impl Trust<'_> {
    pub fn check(self, path: &Path) -> Result<(), Problem> {
        if let Self::Checked(database) = self { check(path, database) } else { Ok(()) }
    }

    pub fn read(self, path: &Path) -> Result<String, Problem> {
        self.check(path).and_then(|()| text::read(path))
    }
}

pub fn check(path: &Path, database: &Database) -> Result<(), Problem> {
    let traversal = Traversal::to(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => text::missing(path),
        _ => Problem::new(format!("cannot inspect {}: {error}", path.display()), "correct the path"),
    })?;
    let intrusion = |part: &PathPart| {
        let who = part.writers().find_map(|who| outsider(who, database))?;
        let place = part.path.display();
        Some(Problem::new(
            format!("root will not obey {}: {who} can alter {place}", path.display()),
            format!("keep it in /etc/provision-users, or run `chown -h root {place}` and `chmod go-w {place}`"),
        ))
    };
    traversal.parts().find_map(intrusion).map_or(Ok(()), Err)
}

/// Names someone in `who` that is neither root nor a sudoer.
fn outsider(who: Who, database: &Database) -> Option<String> {
    match who {
        Who::Everyone => Some("every user".to_owned()),
        Who::User(Uid::ROOT) => None,
        Who::User(uid) => match database.names_of(uid).first().cloned().or_else(|| passwd::resolve_uid(uid)) {
            Some(name) if is_sudoer(&name, database) => None,
            Some(name) => Some(format!("{name}, who is no sudoer,")),
            None => Some(format!("UID {uid}, which has no account,")),
        },
        Who::Group(gid) => {
            let Some(group) = database.group_name(gid) else {
                return Some(format!("GID {gid}, whose members are not listed on this host,"));
            };
            let name = database.holders_of(gid).into_iter().find(|name| !is_sudoer(name, database))?;
            Some(format!("{name}, who is in group {group} and is no sudoer,"))
        }
    }
}

/// A rule that names the account counts too, as cloud images give their first user one.
pub fn is_sudoer(name: &str, database: &Database) -> bool {
    database.users.get(name).is_some_and(|entry| entry.uid == Uid::ROOT)
        || database.is_in(name, "sudo")
        || may_run_root_shell(name)
}

/// By sudo's own word.
pub fn may_run_root_shell(name: &str) -> bool {
    process::run(process::command("sudo").args(["-n", "-l", "-U", name, "/bin/sh"])).is_ok()
}
