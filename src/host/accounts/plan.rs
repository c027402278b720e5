use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

use super::observe::{Observation, Stranger};
use super::{Action, DEFAULT_SHELL};
use crate::ledger::{Ledger, Origin, Record};
use crate::model::{Account, Change, Effect, Gid, GroupName, Plan, Problem, Tier, Topic, Uid, UserName, listed};
use crate::roster::{HomeStage, Member, Roster, User};
use crate::sys::passwd::Passwd;

struct Planner<'a> {
    observation: &'a Observation<'a>,
    ledger: &'a mut Ledger,
    plan: Plan<Action>,
    free_ids: std::slice::Iter<'a, u32>,
    /// Everyone who has or had each number, according to the ledger and this plan.
    uid_holders: HashMap<Uid, UserName>,
    gid_holders: HashMap<Gid, UserName>,
    groups_made: BTreeSet<GroupName>,
}

/// Settles each user's account. Those who have one, or will, come back as members.
pub fn plan<'r>(
    roster: &Roster,
    users: &BTreeMap<&UserName, &'r User>,
    observation: &Observation<'_>,
    ledger: &mut Ledger,
) -> (Plan<Action>, Vec<Member<'r>>) {
    ledger.retired.highest_id = observation.highest_id;
    // A making that never began, and is no longer wanted, leaves nothing to remember.
    ledger.accounts.retain(|name, record| {
        record.origin != Origin::Unfinished
            || users.contains_key(name)
            || observation.database.users.contains_key(&**name)
    });
    let records = || ledger.accounts.iter().map(|(name, record)| (record, name.clone()));
    let mut planner = Planner {
        uid_holders: ledger
            .retired
            .uids
            .clone()
            .into_iter()
            .chain(records().map(|(record, name)| (record.uid, name)))
            .collect(),
        gid_holders: ledger
            .retired
            .gids
            .clone()
            .into_iter()
            .chain(records().map(|(record, name)| (record.gid, name)))
            .collect(),
        observation,
        ledger,
        plan: Plan::default(),
        free_ids: observation.free_ids.iter(),
        groups_made: BTreeSet::new(),
    };
    let groups = Tier::ALL.map(|tier| (tier, roster.groups_of(tier)));
    let mut members = Vec::with_capacity(users.len());
    for (&name, &user) in users {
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
    (planner.plan, members)
}

/// An account that is being offboarded goes back only to its own person, and only while it is whole.
fn may_return(name: &UserName, user: &User, record: &Record) -> Result<(), Problem> {
    let Some(progress) = &record.offboarding else { return Ok(()) };
    if let Some(archive) = &progress.archive {
        let remedy = format!("run `provision-users restore {name} --from {}`", archive.display());
        return Err(Problem::new("a `destroy` or a `restore` of this account was cut short", remedy));
    }
    match record.identity.as_ref().filter(|identity| !identity.login.may_mean_the_same_as(&user.authentik_user)) {
        Some(identity) => Err(Problem::new(
            format!(
                "this is the account of {}, who was cut; it does not pass to {}",
                identity.login, user.authentik_user
            ),
            "choose another account name; for the same person, bring them back under the old login first",
        )),
        None => Ok(()),
    }
}

impl Planner<'_> {
    fn account(&mut self, name: &UserName, user: &User) -> Result<(Account, HomeStage), Problem> {
        let Observation { database, strangers, .. } = self.observation;
        self.ledger.accounts.get(name).map_or(Ok(()), |record| may_return(name, user, record))?;
        match (database.users.get(&**name), strangers.get(name)) {
            (Some(entry), _) => self.existing(name, user, entry, Origin::Adopted),
            (None, Some(stranger)) if !database.damaged.contains(&**name) => match stranger.elsewhere.known()? {
                Some(entry) => self.existing(name, user, entry, Origin::External),
                None => self.new_account(name, user, stranger),
            },
            _ => Err(Problem::new("its line in /etc/passwd cannot be parsed", "repair it with `pwck`")),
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
            return Err(Problem::new(
                format!("`{name}` is a system account, with UID {}", entry.uid),
                "choose another account name",
            ));
        }
        if let Some(twin) = self.observation.database.names_of(entry.uid).iter().find(|other| **other != **name) {
            return Err(Problem::new(
                format!("it shares UID {} with `{twin}`", entry.uid),
                "give each account a UID of its own",
            ));
        }
        let is_this_account = |record: &&Record| {
            record.uid == entry.uid
                && (record.origin == Origin::External) == (found_as == Origin::External)
                // Someone may have made the account by hand after a run was killed. Ours has the login as its comment.
                && (record.origin != Origin::Unfinished || entry.comment == user.authentik_user.local_part())
        };
        let record = self.ledger.accounts.get(name).filter(is_this_account);
        let (origin, our_shell) =
            record.map_or((found_as, false), |record| (record.origin, record.shell.as_ref() == Some(&entry.shell)));
        let account = entry.account(name);
        match record.map(|record| record.home == entry.home) {
            None => self.ledger.enrol(name, Record::new(&account, found_as)),
            Some(false) => {
                _ = self.ledger.accounts.entry(name.clone()).and_modify(|record| record.home.clone_from(&entry.home));
            }
            Some(true) => {}
        }
        if let Some(uid) = user.uid.filter(|uid| *uid != entry.uid) {
            let cause = format!("the roster says UID {uid}, and the account keeps {}", entry.uid);
            self.plan.warn(name, Topic::ACCOUNT, Problem::new(cause, "correct the roster: a UID is never changed"));
        }
        if our_shell && let Some(shell) = self.shell(name, user).filter(|shell| *shell != entry.shell) {
            let change = Change::update(name, Topic::ACCOUNT, format!("set the login shell to {}", shell.display()));
            self.plan.step(change, Action::SetShell(name.clone(), shell));
        }
        if let Some(progress) = self.ledger.accounts.get_mut(name).and_then(|record| record.offboarding.as_mut()) {
            // From here on the stages no longer hold, even if this run is cut short.
            (progress.cut, progress.revoked) = (None, None);
            let change = Change::add(name, Topic::ACCOUNT, "undo the cut: unlock the account, and put their jobs back");
            self.plan.step(change, Action::Reinstate(name.clone()));
        }
        let word = match origin {
            Origin::Unfinished => "unfinished",
            Origin::Created => "created",
            Origin::Adopted => "adopted",
            Origin::External => "external",
        };
        self.plan.state(name, Topic::ACCOUNT, word);
        if origin != Origin::Unfinished {
            return Ok((account, HomeStage::Existing));
        }
        let change = Change::update(name, Topic::ACCOUNT, "finish the account that an interrupted run began");
        self.plan.step(change, Action::Finish(account.clone()));
        Ok((account, HomeStage::HalfMade))
    }

    /// The roster's shell, if it names one that can be run.
    fn shell(&mut self, name: &UserName, user: &User) -> Option<PathBuf> {
        let shell = &user.shell.as_ref()?.0;
        if self.observation.missing_shells.contains(shell) {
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
        let before = self.ledger.accounts.get(name).cloned();
        if before.as_ref().is_some_and(|record| record.origin == Origin::External) {
            return Err(Problem::new(
                "this account comes from a directory, which does not list it now; no local twin is made",
                format!(
                    "repair the name service until `getent passwd {name}` answers, or take the user out of the roster"
                ),
            ));
        }
        let home_owner = stranger.home_owner.known()?.copied();
        let had = home_owner.or(before.as_ref().map(|record| (record.uid, record.gid)));
        let own_group = self.observation.database.groups.get(&**name).copied();
        if stranger.names_a_group && !self.is_former_group(name, own_group, had) {
            let cause = format!("a group named `{name}` exists, and the account would gain its power");
            return Err(Problem::new(cause, "choose another account name, or remove the group if it is a leftover"));
        }
        let uid = match (home_owner, user.uid) {
            (Some((owner, _)), _) => self.claim_home(name, user, stranger, owner)?,
            (None, Some(uid)) => match self.uid_holder(uid, name) {
                Some(holder) => {
                    return Err(Problem::new(
                        format!("UID {uid} is or was {holder}'s"),
                        "choose another, or remove `uid`",
                    ));
                }
                None => uid,
            },
            (None, None) => match had.filter(|(uid, _)| self.uid_holder(*uid, name).is_none()) {
                Some((uid, _)) => uid,
                None => Uid(self.free_id()?),
            },
        };
        let candidates = had.filter(|(old, _)| *old == uid).map(|(_, gid)| gid).into_iter().chain([Gid(uid.0)]);
        let gid = match own_group.or(candidates.into_iter().find(|gid| self.is_free_gid(*gid, name))) {
            Some(gid) => gid,
            None => Gid(self.free_id()?),
        };

        let shell = self.shell(name, user).unwrap_or_else(|| DEFAULT_SHELL.into());
        let account = Account { name: name.clone(), uid, gid, home: stranger.home.clone() };
        let (origin, stage, home) = match home_owner {
            Some(_) => (Origin::Adopted, HomeStage::Existing, "the home found at"),
            None => (Origin::Unfinished, HomeStage::New, "home"),
        };
        let files = before.filter(|_| home_owner.is_some()).map(|record| record.files).unwrap_or_default();
        self.ledger.enrol(
            name,
            Record {
                shell: Some(shell.clone()),
                files,
                awaits_logins: home_owner.is_none(),
                ..Record::new(&account, origin)
            },
        );
        self.uid_holders.insert(uid, name.clone());
        self.gid_holders.insert(gid, name.clone());
        let summary = format!("create with UID {uid}, {home} {}, shell {}", account.home.display(), shell.display());
        let comment = user.authentik_user.local_part().to_owned();
        let action = Action::Create { account: account.clone(), shell, comment, own_group_exists: own_group.is_some() };
        self.plan.step(Change::add(name, Topic::ACCOUNT, summary), action);
        self.plan.state(name, Topic::ACCOUNT, "missing");
        Ok((account, stage))
    }

    /// A private group that outlived this same person's account, and that nobody else holds.
    fn is_former_group(&self, name: &UserName, group: Option<Gid>, had: Option<(Uid, Gid)>) -> bool {
        group.zip(had).is_some_and(|(gid, (_, former))| {
            gid == former
                && !Uid(gid.0).is_system()
                && self.observation.database.holders_of(gid).iter().all(|holder| *holder == &**name)
        })
    }

    /// A folder that is already there keeps its owner's number, so that the files in it stay theirs.
    fn claim_home(&self, name: &UserName, user: &User, stranger: &Stranger, owner: Uid) -> Result<Uid, Problem> {
        let whose = match (self.uid_holder(owner, name), user.uid) {
            (Some(holder), _) => holder,
            (None, Some(uid)) if uid != owner => format!("UID {owner}, not to the roster's {uid}"),
            (None, _) if owner.is_system() => format!("the system's UID {owner}"),
            (None, _) => return Ok(owner),
        };
        let cause = format!("{} exists and belongs to {whose}", stranger.home.display());
        Err(Problem::new(cause, "move it away, or `chown -R` it to an unused UID if it is this person's"))
    }

    /// Someone other than `name` who has or had `uid`.
    fn uid_holder(&self, uid: Uid, name: &UserName) -> Option<String> {
        let former = self.uid_holders.get(&uid).filter(|holder| *holder != name).map(ToString::to_string);
        self.observation.database.names_of(uid).first().cloned().or(former)
    }

    fn is_free_gid(&self, gid: Gid, name: &UserName) -> bool {
        !Uid(gid.0).is_system()
            && self.observation.database.group_name(gid).is_none()
            && self.gid_holders.get(&gid).is_none_or(|holder| holder == name)
    }

    fn free_id(&mut self) -> Result<u32, Problem> {
        let exhausted = || Problem::new("every number up to UID_MAX has been used", "raise UID_MAX in /etc/login.defs");
        self.free_ids.next().copied().ok_or_else(exhausted)
    }

    fn groups(&mut self, account: &Account, tier: Tier, wanted: &[GroupName]) {
        let (name, database) = (&account.name, self.observation.database);
        let mut missing = wanted.iter().filter(|group| !database.is_in(name, group));
        if self.ledger.accounts.get(name).is_some_and(|record| record.origin == Origin::External) {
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
