//! Whether the roster's keys would really let each user in.

use std::collections::HashSet;

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::{Batch, Phase};
use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::ssh;
use crate::host::accounts::login;
use crate::host::sshd::Sshd;
use crate::model::{Account, Finding, Gid, Problem, SshKey, Topic, Uid, quoted};
use crate::roster::Member;
use crate::sys::dir::{Dir, Entry};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::SSH, occasions: &[] };

struct SshAccess<'a> {
    context: &'a Context,
    sshd: Sshd,
    aged: Result<HashSet<String>, Problem>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    context.roster.users.values().find(|user| !user.ssh_keys.is_empty())?;
    Some(Box::new(SshAccess { context, sshd: Sshd::observe(), aged: login::with_aged_password(context.now) }))
}

fn obstacle(sshd: &Sshd, account: &Account, keys: &[SshKey]) -> Option<Problem> {
    if let Some(key) = keys.iter().find(|key| key.has_bad_options()) {
        let cause = format!("sshd cannot read the options of the key {}", quoted(&key.to_string()));
        return Some(Problem::new(
            cause,
            "put only sshd's own options before the key's type, with values in double quotes and no space between",
        ));
    }
    sshd.obstacle(account, &account.home.join(ssh::PATH), keys)
}

impl SshAccess<'_> {
    /// Its groups are not as sshd will find them until this run has been made.
    fn is_changing(&self, member: &Member<'_>) -> bool {
        let (database, name) = (&self.context.database, member.name());
        if !database.users.contains_key(&**name) {
            return self.context.ledger.account(name).is_none();
        }
        let groups = self.context.roster.groups_of(member.user.tier);
        groups.iter().any(|group| database.groups.contains_key(&**group) && !database.is_in(name, group))
    }

    /// The first of the home, `.ssh` and the file that someone else can alter. Debian lets a private group pass.
    fn too_open(&self, home: &Dir, account: &Account) -> Option<&'static str> {
        let is_shared = |gid| self.context.database.holders_of(Gid(gid)) != [&*account.name];
        let is_open = |found: nix::sys::stat::FileStat| {
            let is_foreign = ![account.uid, Uid::ROOT].contains(&Uid(found.st_uid));
            let is_link = found.st_mode & nix::libc::S_IFMT == nix::libc::S_IFLNK;
            !is_link
                && (is_foreign || found.st_mode & 0o002 != 0 || found.st_mode & 0o020 != 0 && is_shared(found.st_gid))
        };
        let Entry::Is(folder) = home.folder(".ssh").ok()? else { return None };
        let places =
            [(home, ".", "~"), (&folder, ".", "~/.ssh"), (&folder, "authorized_keys", "~/.ssh/authorized_keys")];
        places.into_iter().find(|(parent, name, _)| parent.stat(name).is_ok_and(is_open)).map(|(.., place)| place)
    }
}

impl<'a> Subject<'a> for SshAccess<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let changing =
            plan.members.iter().filter(|member| !member.user.ssh_keys.is_empty() && self.is_changing(member));
        let changing: Vec<_> = changing.map(|member| (member.account.clone(), &member.user.ssh_keys)).collect();
        let has_work = !changing.is_empty();
        let carry_out = Box::new(move |run: &mut Run| {
            let sshd = Sshd::observe();
            for (account, keys) in changing {
                if let Some(problem) = obstacle(&sshd, &account, keys).filter(|_| run.may_serve(&account.name)) {
                    run.report.note(Finding::warning(Some(&account.name), Topic::SSH, problem));
                }
            }
        });
        if has_work {
            plan.steps.batches.push(Batch { phase: Phase::Homes, changes: Vec::new(), carry_out });
        }
        if let Err(problem) = &self.aged {
            plan.steps.fail(None, Topic::SSH, problem.clone());
        }
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let (member, name) = (home.member, home.member.name());
        if member.user.ssh_keys.is_empty() {
            return;
        }
        if !self.is_changing(member)
            && let Some(problem) = obstacle(&self.sshd, &member.account, &member.user.ssh_keys)
        {
            home.steps.warn(name, Topic::SSH, problem);
        }
        if let Entry::Is(dir) = home.dir
            && let Some(place) = self.too_open(dir, &member.account)
        {
            let cause = format!("someone else can alter {place}, so sshd's StrictModes ignores their keys");
            home.steps.warn(name, Topic::SSH, Problem::new(cause, "make it theirs, and close it with `chmod go-w`"));
        }
        if self.aged.as_ref().is_ok_and(|aged| aged.contains(&**name)) {
            let cause = "their password has expired and there is none to change, so a login by key fails too";
            let remedy = format!("run `chage --maxdays -1 --lastday -1 {name}`");
            home.steps.warn(name, Topic::SSH, Problem::new(cause, remedy));
        }
    }
}
