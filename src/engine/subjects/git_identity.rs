//! The name and the address under which each user commits. Any setting of their own outranks them.

use std::io;

use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::file::{self, Edit, HomeFile, Ownership};
use crate::home::worker::Job;
use crate::model::{Change, Email, FullName, Problem, Topic, Uid};
use crate::roster::{Item, includes};
use crate::sys::dir::{Dir, Entry};

pub const SUBJECT: Registration = Registration { observe, topic: TOPIC, occasions: &[Occasion::PodHome] };

const TOPIC: Topic = Topic("git");
const IDENTITY: &str = ".config/workstation/gitconfig";
/// It only includes [`IDENTITY`], since `git config --global` edits it. The include cannot be machine-wide: a `~` in
/// /etc/gitconfig stops git for every program that runs without `$HOME`.
const GIT_CONFIG: &str = ".config/git/config";
/// It takes that place where `~/.config/git` is the user's. Claude Code makes that folder, for an `ignore` file.
const HOME_CONFIG: &str = ".gitconfig";

struct GitIdentity<'a> {
    /// The roster's own [`GIT_CONFIG`], which takes the place of ours.
    declared: Option<&'a Item>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let mut files = context.roster.credentials.iter().flat_map(|section| &section.files);
    let declared = files.find(|(path, _)| path.0 == GIT_CONFIG).map(|(_, item)| item);
    Some(Box::new(GitIdentity { declared }))
}

struct Files {
    identity: HomeFile,
    lacks_git_config: bool,
    /// Neither of git's two files exists.
    lacks_any_config: bool,
}

impl<'a> Subject<'a> for GitIdentity<'a> {
    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let (member, user) = (home.member, home.member.name());
        let email = home.person.identity().and_then(|identity| identity.email.as_ref());
        if member.user.name.is_some() && email.is_none() {
            let cause = "no address is known for their commits, so git will ask them for one";
            home.steps.warn(user, TOPIC, Problem::new(cause, "set `email` in their roster entry"));
        }
        let wanted = render(member.user.name.as_ref(), email);
        let Some(record) = home.person.account() else { return };
        if wanted.is_none() && !record.files.knows(IDENTITY) {
            return;
        }
        let found = read(home.dir, member.account.uid, record.files.knows(GIT_CONFIG));
        let (Some(found), Some(record)) = (home.seen(TOPIC, found), home.person.account_mut()) else { return };
        let old = match file::ownership(IDENTITY, &found.identity, wanted.as_deref(), &mut record.files) {
            Ownership::Absent => None,
            Ownership::Ours(content) => Some(content),
            Ownership::Theirs(_) | Ownership::Blocked(_) => return,
        };
        let is_declared = self.declared.is_some_and(|item| includes(item.users.as_ref(), user));
        let is_first = old.is_none() && !record.files.knows(GIT_CONFIG);
        let place = if found.lacks_git_config {
            Some(GIT_CONFIG)
        } else {
            (is_first && found.lacks_any_config).then_some(HOME_CONFIG)
        };
        match place {
            _ if wanted.is_none() || is_declared => {}
            Some(path) => {
                let content = include_str!("../../../skel/gitconfig").to_owned();
                let edit = Edit::new(path, None, Some(content), &mut record.files);
                home.steps.jobs.push(Change::add(user, TOPIC, format!("write ~/{path}")).then(Job::File(edit)));
            }
            None if is_first && !record.files.knows(HOME_CONFIG) => {
                let cause = "their git configuration is their own, so it does not get their name from the roster";
                let remedy =
                    format!("if git asks who they are, they run: git config --global include.path ~/{IDENTITY}");
                home.steps.warn(user, TOPIC, Problem::new(cause, remedy));
            }
            None => {}
        }
        if old != wanted.as_deref().map(str::as_bytes) {
            let change = match old {
                None => Change::add(user, TOPIC, "set who their commits are from"),
                Some(_) => Change::update(user, TOPIC, "change who their commits are from"),
            };
            home.steps.jobs.push(change.then(Job::File(Edit::new(IDENTITY, old, wanted, &mut record.files))));
        }
    }
}

/// A `~/.config/git` that we did not make is the user's, with or without a `config` in it.
fn read(home: Entry<&Dir>, owner: Uid, made_git_folder: bool) -> io::Result<Files> {
    let config = home.and_then(|home| home.folder(".config"))?;
    let identity = file::observe(config.as_ref(), "workstation/gitconfig", owner)?;
    let lacks_git_config = match &config {
        Entry::Absent => true,
        Entry::Is(config) if config.kind("git")?.is_none() => true,
        // A run was cut short between the folder and the file.
        Entry::Is(config) if made_git_folder && matches!(identity, Entry::Absent) => {
            matches!(file::observe(Entry::Is(config), "git/config", owner)?, Entry::Absent)
        }
        Entry::Is(_) | Entry::Other(_) => false,
    };
    let lacks_any_config = !lacks_git_config
        && matches!(identity, Entry::Absent)
        && matches!(file::observe(config.as_ref(), "git/config", owner)?, Entry::Absent)
        && matches!(file::observe(home, HOME_CONFIG, owner)?, Entry::Absent);
    Ok(Files { identity, lacks_git_config, lacks_any_config })
}

/// Without a name, git takes the account's comment, which is their login.
fn render(name: Option<&FullName>, email: Option<&Email>) -> Option<String> {
    if name.is_none() && email.is_none() {
        return None;
    }
    let line = |key: &str, value: Option<&str>| match value {
        Some(value) => format!("\t{key} = \"{}\"\n", value.replace('\\', "\\\\").replace('"', "\\\"")),
        None => String::new(),
    };
    Some(format!(
        "# Written by provision-users. To choose otherwise, use `git config --global`.\n[user]\n{}{}",
        line("name", name.map(|name| &**name)),
        line("email", email.map(|email| &**email)),
    ))
}
