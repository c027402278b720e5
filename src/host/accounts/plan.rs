//! Settles each user's account: made, adopted, brought back, or refused.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::actions::{Action, DEFAULT_SHELL, NewAccount};
use super::login::Logins;
use super::numbers::Numbers;
use super::observe::{Observation, Stranger};
use super::subordinates::Table;
use crate::host::presence;
use crate::ledger::{Expiry, Ledger, Origin, Record, Subordinates};
use crate::model::{Account, Change, Effect, GroupName, Plan, Problem, Tier, Topic, UserName, listed};
use crate::roster::{HomeStage, LastDay, Member, Roster, User};
use crate::sys::passwd::{self, Database, Passwd};
use crate::sys::volumes::Volumes;

#[derive(Clone, Copy)]
pub struct Wanted<'a, 'r> {
    pub roster: &'a Roster,
    pub users: &'a BTreeMap<&'r UserName, &'r User>,
    /// Still listed, past their last day. They get nothing but that date.
    pub expired: &'a [(&'r UserName, &'r User)],
    pub database: &'a Database,
    pub logins: &'a Logins,
    pub volumes: &'a Result<&'a Volumes, Problem>,
}

struct Planner<'a, 'r> {
    host: Wanted<'a, 'r>,
    strangers: &'a BTreeMap<UserName, Result<Stranger, Problem>>,
    missing_shells: &'a BTreeSet<String>,
    table: Option<&'a Table>,
    numbers: Option<Numbers<'a>>,
    ledger: &'a mut Ledger,
    plan: Plan<Action>,
    groups_made: BTreeSet<GroupName>,
}

/// Those who have an account, or will, come back as members.
pub fn plan<'r>(
    wanted: Wanted<'_, 'r>,
    observation: Observation,
    ledger: &mut Ledger,
) -> (Plan<Action>, Vec<Member<'r>>) {
    let Observation { strangers, free, subordinates, highest_id, missing_shells } = observation;
    ledger.highest_id = highest_id;
    let table = subordinates.as_ref().ok();
    let mut planner = Planner {
        host: wanted,
        strangers: &strangers,
        missing_shells: &missing_shells,
        table,
        numbers: free.zip(table).map(|(free, table)| Numbers::new(wanted.database, table, free, ledger)),
        ledger,
        plan: Plan::default(),
        groups_made: BTreeSet::new(),
    };
    match &subordinates {
        Ok(table) => planner.report_clashes(table),
        Err(problem) => planner.plan.fail(None, Topic::ACCOUNT, problem.clone()),
    }
    let groups = Tier::ALL.map(|tier| (tier, wanted.roster.groups_of(tier)));
    let mut members = Vec::with_capacity(wanted.users.len());
    for (&name, &user) in wanted.users {
        match planner.account(name, user) {
            Ok((account, home)) => {
                let tier_groups =
                    groups.iter().find(|(tier, _)| *tier == user.tier).map_or(&[][..], |(_, groups)| groups);
                planner.groups(&account, user.tier, tier_groups);
                members.push(Member { user, account, home });
            }
            Err(problem) => {
                planner.plan.state(name, Topic::ACCOUNT, "refused");
                planner.plan.fail(name, Topic::ACCOUNT, problem);
            }
        }
    }
    for (name, user) in wanted.expired {
        if wanted.database.users.contains_key(&***name) && planner.ledger.offboarding(name).is_none() {
            planner.expiry(name, user);
        }
    }
    (planner.plan, members)
}

impl Planner<'_, '_> {
    fn account(&mut self, name: &UserName, user: &User) -> Result<(Account, HomeStage), Problem> {
        self.ledger.offboarding(name).map_or(Ok(()), |progress| progress.check_whole(name))?;
        let database = self.host.database;
        if let Some(entry) = database.users.get(&**name) {
            return self.existing(name, user, entry, Origin::Adopted);
        }
        let Some(stranger) = self.strangers.get(name).filter(|_| !database.damaged.contains(&**name)) else {
            return Err(Problem::new("its line in /etc/passwd cannot be parsed", "repair it with `pwck`"));
        };
        let stranger = stranger.as_ref().map_err(Clone::clone)?;
        match stranger.elsewhere.known()? {
            Some(entry) => self.existing(name, user, entry, Origin::External),
            None => self.new_account(name, user, stranger),
        }
    }

    fn existing(
        &mut self,
        name: &UserName,
        user: &User,
        entry: &Passwd,
        found_as: Origin,
    ) -> Result<(Account, HomeStage), Problem> {
        if entry.uid.is_system() {
            let cause = format!("`{name}` is a system account, with UID {}", entry.uid);
            let remedy = format!(
                "choose another account name; if it is a person's, give it a UID from 1000 with `usermod --uid NUMBER {name}`"
            );
            return Err(Problem::new(cause, remedy));
        }
        if let Some(twin) = self.host.database.names_of(entry.uid).iter().find(|other| **other != **name) {
            let cause = format!("it shares UID {} with `{twin}`", entry.uid);
            return Err(Problem::new(cause, "give each account a UID of its own"));
        }
        let (account, record) = (entry.account(name), self.record(name, user, entry, found_as)?);
        let (origin, is_our_shell) = (record.origin, record.shell.as_ref() == Some(&entry.shell));
        if origin == Origin::Unfinished {
            let ranges = record.subordinates.clone();
            self.host.volumes.clone()?.check(&account.home)?;
            let change = Change::update(name, Topic::ACCOUNT, "finish the account that an interrupted run began");
            self.plan.step(change, Action::Finish(account.clone(), ranges));
        }
        if let Some(uid) = user.uid.filter(|uid| *uid != entry.uid) {
            let cause = format!("the roster says UID {uid}, and the account keeps {}", entry.uid);
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, "correct the roster: a UID is never changed"));
        }
        if is_our_shell && let Some(shell) = self.shell(name, user).filter(|shell| *shell != entry.shell) {
            let change = Change::update(name, Topic::ACCOUNT, format!("set the login shell to {}", shell.display()));
            self.plan.step(change, Action::SetShell(name.clone(), shell));
        }
        if let Some(progress) = self.ledger.offboarding_mut(name) {
            // From here on the stages no longer hold, even if this run is cut short.
            (progress.cut, progress.revoked) = (None, None);
            let change = Change::add(name, Topic::ACCOUNT, "undo the cut: unlock the account, and put their jobs back");
            self.plan.step(change, Action::Reinstate(name.clone()));
        }
        if origin != Origin::External {
            self.expiry(name, user);
            self.follow_names(&account, user, entry);
        } else if user.expires.is_some() {
            let cause = "the account is external, so `expires` ends its routes and not its logins";
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, "set the same date in its directory"));
        }
        let (word, stage) = match origin {
            Origin::Unfinished => ("unfinished", HomeStage::HalfMade),
            Origin::Created => ("created", HomeStage::Existing),
            Origin::Adopted => ("adopted", HomeStage::Existing),
            Origin::External => ("external", HomeStage::Existing),
        };
        self.plan.state(name, Topic::ACCOUNT, word);
        Ok((account, stage))
    }

    /// Brings the ledger's record up to date, or starts one for an account that it does not know.
    fn record(&mut self, name: &UserName, user: &User, entry: &Passwd, found_as: Origin) -> Result<&Record, Problem> {
        let is_this_account = |record: &&Record| {
            record.uid == entry.uid
                && (record.origin == Origin::External) == (found_as == Origin::External)
                // Someone may have made the account by hand after a run was killed. Ours has the login as its comment.
                && (record.origin != Origin::Unfinished || entry.comment == user.authentik_user.local_part())
        };
        let listed = self.table.and_then(|table| table.of(name));
        let updated = match self.ledger.account(name).filter(is_this_account) {
            Some(record) if record.home == entry.home && listed.is_none_or(|held| *held == record.subordinates) => None,
            Some(record) => Some(record.clone()),
            None => {
                self.check_number(name, entry)?;
                // A cut outlasts a change of number.
                let offboarding = self.ledger.offboarding(name).cloned();
                Some(Record { offboarding, ..Record::new(&entry.account(name), found_as) })
            }
        };
        if let Some(mut record) = updated {
            record.home.clone_from(&entry.home);
            // Between `useradd`'s writes of the two files, the ledger knows more than they do.
            if let Some(held) = listed.filter(|_| record.origin != Origin::Unfinished || record.subordinates.is_empty())
            {
                record.subordinates = held.clone();
            }
            self.ledger.person_mut(name).set_account(record);
        }
        self.ledger.account(name).ok_or_else(|| Problem::new("the ledger lacks the account", "run again"))
    }

    /// A plain `useradd` gives out the number of an account that was deleted by hand.
    fn check_number(&mut self, name: &UserName, entry: &Passwd) -> Result<(), Problem> {
        let remedy = format!("give the account a number that nobody has had, with `usermod --uid NUMBER {name}`");
        if let Some((holder, _)) =
            self.ledger.accounts().find(|(other, record)| *other != name && record.uid == entry.uid)
        {
            let cause = format!("UID {} is that of {holder}, whose files this account can read", entry.uid);
            return Err(Problem::new(cause, remedy));
        }
        if let Some(departed) = self.ledger.departed.iter().find(|past| past.person.uids().any(|uid| uid == entry.uid))
        {
            let cause =
                format!("UID {} was that of {}, whose files outside the home it now owns", entry.uid, departed.name);
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, remedy));
        }
        Ok(())
    }

    /// Makes the OS enforce `expires`, and puts back what was there once the key is gone.
    fn expiry(&mut self, name: &UserName, user: &User) {
        let Some(record) = self.ledger.account_mut(name) else { return };
        let coming_back = record.offboarding.as_ref().and_then(|progress| progress.login_before.as_ref());
        let now = coming_back.or(self.host.logins.get(&**name)).map_or("", |state| state.expires.as_str()).to_owned();
        let is_ours = record.expiry.as_ref().is_some_and(|expiry| expiry.written.contains(&now));
        let (wanted, summary) = match (user.expires, &record.expiry) {
            (Some(day), _) if !is_ours && day.is_after_shadow_field(&now) => {
                let cause = format!("the account was set to expire before {day} by hand, and that stays");
                let remedy = format!("run `usermod --expiredate '' {name}`, and the next run sets the roster's date");
                return self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, remedy));
            }
            (Some(day), _) => {
                let wanted = day.shadow_field();
                let before = if now == wanted { String::new() } else { now.clone() };
                record.expiry.get_or_insert(Expiry { before, written: BTreeSet::new() }).written.insert(wanted.clone());
                (wanted, format!("let the account expire after {day}"))
            }
            (None, Some(expiry)) if is_ours && expiry.before != now => {
                (expiry.before.clone(), "lift the roster's expiry".to_owned())
            }
            (None, _) => return record.expiry = None,
        };
        if wanted != now {
            self.plan.step(Change::update(name, Topic::ACCOUNT, summary), Action::SetExpiry(name.clone(), wanted));
        }
    }

    /// Brings along what still stands under a former login or account name.
    fn follow_names(&mut self, account: &Account, user: &User, entry: &Passwd) {
        let name = &account.name;
        let Some(person) = self.ledger.people.get(name) else { return };
        let update = |summary: String| Change::update(name, Topic::ACCOUNT, summary);
        // Without a ledger, the comment is what tells whose account this is.
        let login = user.authentik_user.local_part();
        if entry.comment != login && person.logins().any(|former| former.local_part() == entry.comment) {
            self.plan
                .step(update(format!("set the comment to {login}")), Action::SetComment(name.clone(), login.into()));
        }
        for former in person.names(name).skip(1).filter(|former| !self.host.database.users.contains_key(&***former)) {
            for (from, to) in presence::misnamed_jobs(former, account) {
                self.plan
                    .step(update(format!("move {} to {}", from.display(), to.display())), Action::MoveJob { from, to });
            }
        }
        let has_none = self.table.is_some_and(|table| table.of(name).is_none());
        let own = person.account().map(|record| &record.subordinates).filter(|own| !own.is_empty());
        if let Some(own) = own.filter(|_| has_none && !person.former().names.is_empty()) {
            let action = Action::SetSubordinates(name.clone(), own.clone());
            self.plan.step(update("list their subordinate IDs under the new name".into()), action);
        }
    }

    fn report_clashes(&mut self, table: &Table) {
        for (owner, other) in table.clashes(self.host.database) {
            let person = |owner: &str| {
                let mut people = self.ledger.everyone();
                let found = people.find(|(name, person)| {
                    person.names(name).any(|name| **name == *owner)
                        || person.account().is_some_and(|record| record.uid.to_string() == owner)
                });
                found.map(|(name, _)| name)
            };
            let (one, two) = (person(owner), person(other));
            if one != two
                && let Some(name) = one.or(two).filter(|name| self.ledger.account(name).is_some())
            {
                let cause =
                    format!("the subordinate range of {owner} holds numbers of {other}, whose files it can reach");
                let remedy =
                    format!("move it with `usermod --del-subuids FIRST-LAST --add-subuids FIRST-LAST {owner}`");
                self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, remedy));
            }
        }
    }

    /// The roster's shell, if it names one that can be run.
    fn shell(&mut self, name: &UserName, user: &User) -> Option<PathBuf> {
        let shell = &user.shell.as_ref()?.0;
        if self.missing_shells.contains(shell) {
            let problem =
                Problem::new(format!("the shell {shell} is not installed"), "install it, and the next run sets it");
            self.plan.warn(name, Topic::ACCOUNT, problem);
            return None;
        }
        Some(shell.into())
    }

    fn new_account(
        &mut self,
        name: &UserName,
        user: &User,
        stranger: &Stranger,
    ) -> Result<(Account, HomeStage), Problem> {
        let before = self.ledger.account(name).cloned();
        if before.as_ref().is_some_and(|record| record.origin == Origin::External) {
            return Err(Problem::new(
                "this account comes from a directory, which does not list it now; no local twin is made",
                format!(
                    "repair the name service until `getent passwd {name}` answers, or take the user out of the roster"
                ),
            ));
        }
        if let Some(record) = &before
            && let Some(other) = self.host.database.names_of(record.uid).first()
            && record.origin != Origin::Unfinished
        {
            return Err(Problem::new(
                format!("the account is gone, and its UID {} is now that of {other}", record.uid),
                format!("if it was renamed, call the entry `{other}`; if not, give {other} another number"),
            ));
        }
        self.host.volumes.clone()?.check(&stranger.home)?;
        let numbers = self.numbers.as_mut().ok_or_else(|| Problem::new("no number could be chosen", "run again"))?;
        let (uid, gid) = numbers.choose(name, user.uid, stranger, self.ledger)?;
        let subordinates: Subordinates = numbers.subordinates(name, uid, self.ledger)?;
        let shell = self.shell(name, user).unwrap_or_else(|| DEFAULT_SHELL.into());
        let account = Account { name: name.clone(), uid, gid, home: stranger.home.clone() };
        let has_home = stranger.home_owner.known()?.is_some() && !stranger.has_empty_folder;
        let (origin, stage, home) = if has_home {
            (Origin::Adopted, HomeStage::Existing, "the home found at")
        } else if stranger.has_empty_folder {
            (Origin::Unfinished, HomeStage::HalfMade, "the empty folder")
        } else {
            (Origin::Unfinished, HomeStage::New, "home")
        };
        let mut record = Record::new(&account, origin);
        if let Some(before) = before.filter(|_| has_home) {
            (record.files, record.credential_files, record.ssh_keys) =
                (before.files, before.credential_files, before.ssh_keys);
        }
        (record.shell, record.subordinates) = (Some(shell.clone()), subordinates.clone());
        record.awaits_logins = !has_home;
        record.expiry = user.expires.map(|day| Expiry { before: String::new(), written: [day.shadow_field()].into() });
        self.ledger.person_mut(name).set_account(record);

        let summary = format!("create with UID {uid}, {home} {}, shell {}", account.home.display(), shell.display());
        let new = NewAccount {
            account: account.clone(),
            shell,
            comment: user.authentik_user.local_part().to_owned(),
            own_group_exists: self.host.database.groups.contains_key(&**name),
            expires: user.expires.map(LastDay::shadow_field).unwrap_or_default(),
            subordinates,
        };
        self.plan.step(Change::add(name, Topic::ACCOUNT, summary), Action::Create(new));
        self.plan.state(name, Topic::ACCOUNT, "missing");
        Ok((account, stage))
    }

    fn groups(&mut self, account: &Account, tier: Tier, wanted: &[GroupName]) {
        let (name, database) = (&account.name, self.host.database);
        let mut missing = wanted.iter().filter(|group| !database.is_in(name, group));
        if self.ledger.account(name).is_some_and(|record| record.origin == Origin::External) {
            let remedy = match listed(missing.by_ref()) {
                groups if groups.is_empty() => {
                    "nothing, unless a local account was meant: then choose another name".to_owned()
                }
                groups => format!("grant {groups} in the directory"),
            };
            let cause = "the account is external, so it and its groups are left to its directory";
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, remedy));
        }
        for group in missing {
            if !database.groups.contains_key(&**group) && passwd::is_known_group(group) {
                if !passwd::groups_of(account).contains(&group.to_string()) {
                    let cause = format!("the group {group} is external, so they cannot be added to it here");
                    self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, "add them in its directory"));
                }
                continue;
            }
            if !database.groups.contains_key(&**group) && self.groups_made.insert(group.clone()) {
                let change = Change::new(Effect::Add, None, Topic::ACCOUNT, format!("create group {group}"));
                self.plan.step(change, Action::MakeGroup(group.clone()));
            }
            self.plan.step(
                Change::add(name, Topic::ACCOUNT, format!("join group {group}")),
                Action::Join(name.clone(), group.clone()),
            );
        }
        let beyond = database.groups_beyond(name, wanted);
        if tier != Tier::Admin && !beyond.is_empty() {
            let cause = format!("holds groups beyond the {tier} tier: {}", listed(&beyond));
            let remedy = format!("they stay; `provision-users cutover {name} --confirm {name}` takes them away");
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, remedy));
        }
    }
}
