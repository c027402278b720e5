//! Settles who each roster entry is, before anything is planned for them.

use std::collections::{BTreeSet, HashMap};

use super::context::Context;
use super::plan::{Obstacle, RunPlan};
use super::reconcile::{login_in_comment, was_provisioned};
use super::subject::{Boxed, Recipient};
use crate::host::accounts::Settings;
use crate::host::ports;
use crate::ledger::{Identity, Ledger, Origin, Person};
use crate::model::{Checked, Email, KubeUser, Login, Problem, ServiceName, Tier, Topic, UserName};
use crate::roster::{Grantee, User};
use crate::sys::passwd;

/// Leaves in `plan.grantees` everyone who is wanted, with their address; `plan.blocks` says who gets nothing.
pub fn identify<'a>(context: &'a Context, subjects: &[Boxed<'a>], plan: &mut RunPlan<'a>) {
    forget_unmade_accounts(context, &mut plan.ledger);
    let others = Others::of(context);
    for (name, user) in context.wanted() {
        match others.admit(name, user, &mut plan.ledger) {
            Ok(()) => plan.grantees.push(Grantee { name, user, email: user.email.clone() }),
            Err(problem) => plan.block(name, Obstacle::AnotherPerson, Topic::ACCOUNT, problem),
        }
    }
    for subject in subjects {
        subject.identify(plan);
    }
    check_inherited_grants(context, subjects, plan);
    check_addresses(plan);
    for Grantee { name, user, email } in &plan.grantees {
        let mut identity = user.identity(email.clone());
        if plan.blocks.get(name).is_some_and(|block| block.obstacle == Obstacle::NameInUse) {
            (identity.k8s_user, identity.email) = (None, None);
        }
        if plan.ledger.people.get(*name).and_then(Person::identity) != Some(&identity) {
            plan.ledger.person_mut(name).set_identity(identity);
        }
    }
}

/// A making that never began leaves nothing to remember, once it is no longer wanted.
fn forget_unmade_accounts(context: &Context, ledger: &mut Ledger) {
    for (name, person) in &mut ledger.people {
        let is_unmade =
            person.account().is_some_and(|record| record.origin == Origin::Unfinished && !record.home.exists())
                && !context.database.users.contains_key(&**name);
        let is_wanted = |user: &User| user.is_on(&context.host) && person.is_known_as(user.claim());
        if is_unmade && person.offboarding().is_none() && !context.roster.users.get(name).is_some_and(is_wanted) {
            person.cancel_account();
        }
    }
}

/// Whose an account is that the ledger does not know, by what earlier runs left on the host.
pub fn evidence(context: &Context, name: &UserName) -> Vec<Identity> {
    let Some(routed) = context.maps().logins_of(name) else { return Vec::new() };
    let mut logins: Vec<Login> = routed.into_iter().filter_map(|login| Login::parse(login).ok()).collect();
    if logins.is_empty() {
        logins.extend(context.database.users.get(&**name).and_then(|entry| login_in_comment(name, entry)));
    }
    logins.into_iter().map(|login| Identity::of_login(login, Tier::PowerUser)).collect()
}

/// A home that waits for its account is taken, as after a rebuild. Not so if this very host has had that account,
/// and the ledger has forgotten whose it was.
fn refuse_abandoned_home(context: &Context, name: &UserName) -> Result<(), Problem> {
    if context.database.users.contains_key(&**name)
        || !was_provisioned(name)
        || context.maps().logins_of(name).is_none()
    {
        return Ok(());
    }
    let (home, port_file) = (Settings::read()?.homes().join(&**name), ports::env_path(&ServiceName::t3(), name));
    if !home.exists() || passwd::resolve(name).known()?.is_some() {
        return Ok(());
    }
    Err(Problem::new(
        format!("{} is the home of a deleted account, and the ledger does not know whose", home.display()),
        format!("delete {port_file}; unless the home is this person's, move it away first"),
    ))
}

/// Refuses a roster entry whose account here is someone else's.
pub fn check_claim(context: &Context, name: &UserName) -> Result<(), Problem> {
    let known =
        context.ledger.people.get(name).filter(|person| person.workstation().is_some()).and_then(Person::identity);
    match known.zip(context.roster.users.get(name)) {
        Some((known, user)) if !known.is(user.claim()) => Err(passing(name, &known.login, user)),
        _ => Ok(()),
    }
}

fn passing(name: &UserName, holder: &Login, user: &User) -> Problem {
    Problem::new(
        format!("this is the account of {holder}; it does not pass to {}", user.authentik_user),
        format!(
            "for the same person, add `formerly: {{authentik_user: {holder}}}`; for another, choose another account name, \
             or take {holder} through each stage of `offboard {name}`"
        ),
    )
}

/// The people of the ledger whom a roster entry could be, or could be taken for, under another account name.
struct Others<'a> {
    context: &'a Context,
    /// No entry under their own name is them.
    unlisted: Vec<(&'a UserName, &'a Person)>,
    /// Each name that an account had before a rename, with its name now.
    renamed: HashMap<&'a UserName, &'a UserName>,
}

impl<'a> Others<'a> {
    fn of(context: &'a Context) -> Self {
        let people = || context.ledger.people.iter();
        let is_listed = |name: &UserName, person: &Person| {
            context.roster.users.get(name).is_some_and(|user| person.is_known_as(user.claim()))
        };
        let with_account = people().filter(|(_, person)| person.account().is_some());
        Self {
            context,
            unlisted: people().filter(|(name, person)| !is_listed(name, person)).collect(),
            renamed: with_account
                .flat_map(|(name, person)| person.names(name).skip(1).map(move |old| (old, name)))
                .collect(),
        }
    }

    /// Makes `ledger.people[name]` the person that the entry describes, or says why it cannot be.
    fn admit(&self, name: &UserName, user: &User, ledger: &mut Ledger) -> Result<(), Problem> {
        let holder = ledger.people.get(name);
        let known = holder.and_then(Person::identity);
        if known.is_some_and(|known| known.login == user.authentik_user) {
            return Ok(());
        }
        let is_same = known.is_some_and(|known| known.is(user.claim()));
        match known {
            Some(known) if !is_same && ledger.workstation(name).is_some() => {
                return Err(passing(name, &known.login, user));
            }
            Some(_) => {}
            None => {
                let traces = evidence(self.context, name);
                if let Some(first) = traces.first().filter(|_| !traces.iter().any(|trace| trace.is(user.claim()))) {
                    return Err(passing(name, &first.login, user));
                }
                if traces.is_empty() && ledger.account(name).is_none() {
                    refuse_abandoned_home(self.context, name)?;
                }
            }
        }
        self.check_names(name, user)?;
        if is_same {
            return Ok(());
        }
        if known.is_some() {
            ledger.retire(name);
        }
        self.enrol(name, user, ledger);
        Ok(())
    }

    fn check_names(&self, name: &UserName, user: &User) -> Result<(), Problem> {
        if let Some(now) = self.renamed.get(name).filter(|_| self.context.ledger.account(name).is_none()) {
            return Err(Problem::new(
                format!("this account has been renamed to {now}"),
                format!("call the entry `{now}`; for another person, choose another account name"),
            ));
        }
        // The maps drop the domain, so the newcomer's route would let the leaver in.
        let login = &user.authentik_user;
        let is_namesake = |(other, person): &&(&UserName, &Person)| {
            let is_uncut =
                person.workstation().is_some() && person.offboarding().is_none_or(|progress| progress.cut.is_none());
            let is_alike = person.identity().is_some_and(|known| known.login.local_part() == login.local_part());
            *other != name && is_uncut && is_alike && !person.is_known_as(user.claim().by_login_alone())
        };
        match self.unlisted.iter().find(is_namesake) {
            Some((other, _)) => Err(Problem::new(
                format!("the route of {login} would also let in {other}, whose login is the same up to its `@`"),
                format!("run `provision-users offboard {other} --stage cut` first"),
            )),
            None => Ok(()),
        }
    }

    /// Someone who has been here before gets their past back.
    fn enrol(&self, name: &UserName, user: &User, ledger: &mut Ledger) {
        let mut person = ledger.people.remove(name).unwrap_or_default();
        let returning = ledger
            .departed
            .extract_if(.., |past| past.name == *name && past.person.is_known_as(user.claim().for_new_account()));
        for past in returning.collect::<Vec<_>>().into_iter().rev() {
            person.include(past.person);
        }
        let departed = ledger.departed.iter().map(|past| &past.person);
        for past in self.unlisted.iter().map(|(_, person)| *person).chain(departed) {
            if past.is_known_as(user.claim().for_new_account()) {
                person.include_names(past);
            }
        }
        ledger.people.insert(name.clone(), person);
    }
}

/// Someone who has had a `k8s_user` or an address that the roster does not give them now.
#[derive(Clone, Copy)]
struct Rival<'a> {
    name: &'a UserName,
    person: &'a Person,
    holds_the_name: bool,
    is_listed: bool,
}

impl Rival<'_> {
    fn may_still_use_grants(self) -> bool {
        self.is_listed
            || self.person.workstation().is_some()
                && self.person.offboarding().is_none_or(|progress| progress.revoked.is_none())
    }

    fn remedy(self, instead: &str) -> String {
        let name = self.name;
        if self.is_listed {
            format!("run `provision-users cutover {name} --confirm {name}` first, or {instead}")
        } else {
            format!("run `provision-users offboard {name} --stage revoke` on their host first, or {instead}")
        }
    }
}

fn recipients(subjects: &[Boxed<'_>], key: &KubeUser) -> Result<Vec<Recipient>, Problem> {
    Ok(subjects.iter().map(|subject| subject.recipients(key)).collect::<Result<Vec<_>, _>>()?.concat())
}

/// What the services hold under someone's old key or address must not reach whoever has it next.
fn check_inherited_grants<'a>(context: &'a Context, subjects: &[Boxed<'a>], plan: &mut RunPlan<'a>) {
    let (mut by_key, mut by_address) = (HashMap::<_, Vec<Rival<'_>>>::new(), HashMap::<_, Vec<Rival<'_>>>::new());
    for (name, person) in context.ledger.everyone() {
        let holds_the_name = context.ledger.people.get(name).is_some_and(|holder| std::ptr::eq(holder, person));
        let is_theirs =
            |user: &&User| holds_the_name && person.is_known_as(user.claim()) && person.offboarding().is_none();
        let user = context.roster.users.get(name).filter(is_theirs);
        let rival = Rival { name, person, holds_the_name, is_listed: user.is_some() };
        for key in person.k8s_users().filter(|key| user.is_none_or(|user| user.k8s_user != **key)) {
            by_key.entry(key).or_default().push(rival);
        }
        let present = person.identity().and_then(|known| known.email.as_ref()).filter(|_| user.is_some());
        let present = user.and_then(|user| user.email.as_ref()).or(present);
        for email in person.emails().filter(|email| Some(*email) != present) {
            by_address.entry(email.to_lowercase()).or_default().push(rival);
        }
    }
    if by_key.is_empty() && by_address.is_empty() {
        return;
    }
    let mut grantees = std::mem::take(&mut plan.grantees);
    for grantee in &mut grantees {
        let (name, user) = (grantee.name, grantee.user);
        let known = context
            .ledger
            .people
            .get(name)
            .filter(|person| person.is_known_as(user.claim()))
            .and_then(Person::identity);
        let is_another = |rival: &&Rival<'_>| {
            let is_own_account = rival.holds_the_name && rival.name == name;
            !rival.person.is_known_as(if is_own_account { user.claim() } else { user.claim().by_login_alone() })
        };
        if known.is_none_or(|known| known.k8s_user.as_ref() != Some(&user.k8s_user)) {
            for rival in by_key.get(&user.k8s_user).into_iter().flatten().filter(is_another) {
                if let Err(problem) = check_key(subjects, grantee, *rival) {
                    plan.block(name, Obstacle::NameInUse, Topic::VAULT, problem);
                }
            }
        }
        let Some(email) =
            grantee.email.clone().filter(|email| known.is_none_or(|known| known.email.as_ref() != Some(email)))
        else {
            continue;
        };
        let mut rivals = by_address.get(&email.to_lowercase()).into_iter().flatten().filter(is_another);
        if let Err(problem) = rivals.try_for_each(|rival| check_address(subjects, user, &email, *rival)) {
            plan.block(name, Obstacle::NameInUse, Topic::CLUSTER, problem);
        }
    }
    let keys_in_use: BTreeSet<&KubeUser> = grantees.iter().map(|grantee| &grantee.user.k8s_user).collect();
    let mut former: Vec<_> = by_key.into_iter().filter(|(key, _)| !keys_in_use.contains(key)).collect();
    former.sort_by_key(|(key, _)| *key);
    for (key, rivals) in former {
        let Some(name) = rivals.iter().find(|rival| rival.is_listed).map(|rival| rival.name) else { continue };
        if recipients(subjects, key).is_ok_and(|held| !held.is_empty()) {
            let remedy = format!("they stay; `provision-users cutover {name} --confirm {name}` takes them away");
            plan.steps.warn(
                name,
                Topic::VAULT,
                Problem::new(format!("still holds grants under their former k8s_user `{key}`"), remedy),
            );
        }
    }
    plan.grantees = grantees;
}

fn check_key(subjects: &[Boxed<'_>], grantee: &Grantee<'_>, rival: Rival<'_>) -> Result<(), Problem> {
    let key = &grantee.user.k8s_user;
    let held = recipients(subjects, key)
        .map_err(|problem| problem.at(format_args!("`{key}` was the k8s_user of {}", rival.name)))?;
    let is_listed_address =
        |address: &str| grantee.user.email.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(address));
    let addresses = || {
        held.iter()
            .filter_map(|recipient| if let Recipient::Address(address) = recipient { Some(address) } else { None })
    };
    let reaches_rival = addresses().any(|address| rival.person.has_had_address(address) && !is_listed_address(address));
    // Another host may have cleared the key, and granted under it anew.
    let is_granted_anew =
        rival.person.emails().next().is_some() && addresses().any(|address| !rival.person.has_had_address(address));
    if reaches_rival || !held.is_empty() && !is_granted_anew && rival.may_still_use_grants() {
        let cause = format!("the k8s_user `{key}` still carries the grants of {}: nothing new is granted", rival.name);
        return Err(Problem::new(cause, rival.remedy("choose another k8s_user")));
    }
    Ok(())
}

fn check_address(subjects: &[Boxed<'_>], user: &User, email: &Email, rival: Rival<'_>) -> Result<(), Problem> {
    let is_this =
        |recipient: &Recipient| matches!(recipient, Recipient::Address(address) if address.eq_ignore_ascii_case(email));
    for key in rival.person.k8s_users().filter(|key| **key != user.k8s_user) {
        let held = recipients(subjects, key)
            .map_err(|problem| problem.at(format_args!("{email} was the address of {}", rival.name)))?;
        if held.iter().any(is_this) {
            let cause =
                format!("their address, {email}, still carries the grants of {}: nothing new is granted", rival.name);
            return Err(Problem::new(cause, rival.remedy("set another `email`")));
        }
    }
    Ok(())
}

/// People can edit their own address in Authentik, and must not gain by taking someone else's.
fn check_addresses(plan: &mut RunPlan<'_>) {
    if !plan.needs_addresses {
        return;
    }
    let mut holders: HashMap<String, Vec<&UserName>> = HashMap::new();
    for Grantee { name, email, .. } in plan.grantees.iter().filter(|grantee| !plan.blocks.contains_key(grantee.name)) {
        if let Some(email) = email {
            holders.entry(email.to_lowercase()).or_default().push(name);
        }
    }
    let remedy = "set `email` in their roster entry";
    for grantee in plan.grantees.iter_mut().filter(|grantee| grantee.user.email.is_none()) {
        let (name, is_blocked) = (grantee.name, plan.blocks.contains_key(grantee.name));
        let Some(email) = &grantee.email else {
            if !plan.lacks_addresses && !is_blocked {
                let cause = "no e-mail address is known, so the cluster and Vault grant nothing yet";
                plan.steps.warn(name, Topic::CLUSTER, Problem::new(cause, remedy));
            }
            continue;
        };
        if let Some(other) = holders.get(&email.to_lowercase()).into_iter().flatten().find(|other| **other != name) {
            plan.steps.fail(
                name,
                Topic::CLUSTER,
                Problem::new(format!("their address, {email}, is also that of {other}"), remedy),
            );
            grantee.email = None;
        }
    }
}
