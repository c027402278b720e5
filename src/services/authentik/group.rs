//! Membership of the group that the edge gate lets in. The routine run adds members, and only reports the others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Account, Authentik};
use crate::model::{Change, Checked, Effect, Email, Login, Plan, Problem, Topic, UserName, listed};
use crate::roster::{Grantee, Roster};

#[derive(Debug)]
pub struct Observation {
    pub group: Option<String>,
    members: BTreeSet<u64>,
    /// The accounts seen, by the part of their name that the maps hold.
    by_local_part: HashMap<String, BTreeMap<u64, Account>>,
}

pub fn observe<'a>(authentik: &Authentik, logins: impl Iterator<Item = &'a Login>) -> Result<Observation, Problem> {
    let (group, members) = authentik.group()?.map(|group| (group.pk, group.members)).unzip();
    let members = members.unwrap_or_default();
    let mut observation =
        Observation { group, members: members.iter().map(|member| member.pk).collect(), by_local_part: HashMap::new() };
    observation.add(members);
    // A name without a domain may fit someone outside the group too. Asking is by list or by search, whichever is shorter.
    let open: Vec<&Login> =
        logins.filter(|login| !login.contains('@') || observation.matches(login).is_empty()).collect();
    match (open.len() > 1).then(|| authentik.all_accounts(open.len())).transpose()?.flatten() {
        Some(everyone) => observation.add(everyone),
        None => open.into_iter().try_for_each(|login| authentik.search(login).map(|found| observation.add(found)))?,
    }
    Ok(observation)
}

impl Observation {
    fn add(&mut self, accounts: Vec<Account>) {
        for account in accounts {
            let local_part = account.username.split('@').next().unwrap_or_default().to_owned();
            self.by_local_part.entry(local_part).or_default().insert(account.pk, account);
        }
    }

    fn namesakes(&self, login: &Login) -> impl Iterator<Item = &Account> {
        self.by_local_part.get(login.local_part()).into_iter().flat_map(BTreeMap::values)
    }

    /// The accounts whose whole name, or whose name up to `@`, is `login`.
    fn matches(&self, login: &Login) -> Vec<&Account> {
        self.namesakes(login).filter(|account| !login.contains('@') || account.username == **login).collect()
    }

    /// The one account that a login means. Of several, none is guessed.
    pub fn account(&self, login: &Login) -> Result<Option<&Account>, Problem> {
        match self.matches(login)[..] {
            [] => Ok(None),
            [account] => Ok(Some(account)),
            ref several => Err(Problem::new(
                format!(
                    "`{login}` matches several Authentik users: {}",
                    listed(several.iter().map(|account| &account.username))
                ),
                "write the whole username as `authentik_user`, or rename the others in Authentik",
            )),
        }
    }

    pub fn is_member(&self, account: &Account) -> bool {
        self.members.contains(&account.pk)
    }

    pub fn email(&self, login: &Login) -> Option<Email> {
        Email::parse(self.account(login).ok()??.email.as_deref()?).ok()
    }
}

#[derive(Debug)]
pub enum Action {
    MakeGroup,
    Join { group: Option<String>, account: u64 },
}

/// Only those that `routed` lets through join, so nobody gets past the gate and finds no route.
pub fn plan(
    roster: &Roster,
    people: &[Grantee<'_>],
    routed: impl Fn(&UserName) -> bool,
    observation: &Observation,
) -> Plan<Action> {
    let mut plan = Plan::default();
    let Some(group) = roster.authentik.as_ref().map(|section| &section.group) else { return plan };
    if observation.group.is_none() {
        plan.step(
            Change::new(Effect::Add, None, Topic::GROUP, format!("create the Authentik group `{group}`")),
            Action::MakeGroup,
        );
    }
    for &Grantee { name, user, .. } in people {
        let login = &user.authentik_user;
        let word = match observation.account(login) {
            Err(problem) => {
                plan.fail(name, Topic::GROUP, problem);
                "ambiguous"
            }
            Ok(None) => {
                let problem = Problem::new(
                    format!("Authentik has no user `{login}`"),
                    "invite them, or correct `authentik_user`; the next run adds them",
                );
                plan.warn(name, Topic::GROUP, problem);
                "no such user"
            }
            Ok(Some(account)) => {
                for twin in
                    observation.namesakes(login).filter(|twin| twin.pk != account.pk && observation.is_member(twin))
                {
                    let cause = format!(
                        "the member {} has the same name before `@`, so the maps lead them to this account",
                        twin.username
                    );
                    plan.fail(name, Topic::GROUP, Problem::new(cause, format!("take them out of `{group}`")));
                }
                if !observation.is_member(account) && routed(name) {
                    let action = Action::Join { group: observation.group.clone(), account: account.pk };
                    plan.step(
                        Change::add(name, Topic::GROUP, format!("add {} to `{group}`", account.username)),
                        action,
                    );
                }
                if observation.is_member(account) { "member" } else { "missing" }
            }
        };
        plan.state(name, Topic::GROUP, word);
    }
    let known: BTreeSet<&str> = roster.users.values().map(|user| user.authentik_user.local_part()).collect();
    let others = observation
        .by_local_part
        .iter()
        .filter(|(local_part, _)| !known.contains(local_part.as_str()))
        .flat_map(|(_, accounts)| accounts.values());
    let others: BTreeSet<&String> =
        others.filter(|account| observation.is_member(account)).map(|account| &account.username).collect();
    if !others.is_empty() {
        let cause = format!("`{group}` has members outside the roster: {}", listed(others));
        plan.warn(None, Topic::GROUP, Problem::new(cause, "they stay; list them in the roster, or offboard them"));
    }
    plan
}

/// `made` carries a new group from the step that makes it to the steps that fill it.
pub fn apply(authentik: &Authentik, action: &Action, made: &mut Option<String>) -> Result<(), Problem> {
    match action {
        Action::MakeGroup => authentik.make_group().map(|group| *made = Some(group)),
        Action::Join { group, account } => {
            let group = group
                .as_ref()
                .or(made.as_ref())
                .ok_or_else(|| Problem::new("the group could not be made", "mend that first, then run again"))?;
            authentik.add_member(group, *account)
        }
    }
}
