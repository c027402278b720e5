//! Who may be offboarded, and how far.

use super::Request;
use crate::commands::{confirmed, spare_last_admin};
use crate::engine::Context;
use crate::host::accounts::login::Shadow;
use crate::host::routes;
use crate::ledger::{self, Identity, Ledger, Offboarding, Origin, Record, Stage};
use crate::model::{Account, Checked, Email, KubeUser, Login, Problem, Tier, UserName};
use crate::sys::passwd::Passwd;
use crate::sys::privilege;

#[derive(Debug)]
pub struct Leaver<'a> {
    pub name: &'a UserName,
    pub record: Record,
    pub progress: Offboarding,
    /// `None` for an external account, and for one that is gone.
    pub entry: Option<&'a Passwd>,
    /// Their names in the shared services, except any that the roster still wants, here or on another host.
    pub login: Option<Login>,
    pub k8s_user: Option<KubeUser>,
    pub email: Option<Email>,
    /// The roster still lists them for another host.
    pub is_elsewhere: bool,
}

impl<'a> Leaver<'a> {
    /// Refuses, or notes in `ledger` that the offboarding has begun.
    pub fn admit(
        context: &'a Context,
        request: &Request<'a>,
        dry_run: bool,
        ledger: &mut Ledger,
    ) -> Result<Self, Problem> {
        let name = request.user;
        let entry = context.database.users.get(&**name);
        if entry.is_some_and(|entry| entry.uid.is_system()) {
            return Err(Problem::new(format!("`{name}` is a system account"), "name a person's account"));
        }
        if context.users().contains_key(name) && !request.hold {
            return Err(Problem::new(
                format!("{name} is still in the roster"),
                "take their entry out first; in an emergency, add --hold",
            ));
        }
        let mut record = ledger.accounts.get(name).cloned().map_or_else(|| routed_account(name, entry, ledger), Ok)?;
        if entry.is_some_and(|entry| entry.uid != record.uid)
            || context.database.names_of(record.uid).iter().any(|other| **other != **name)
        {
            let cause = format!("the ledger knows {name} as UID {}, which is not theirs alone now", record.uid);
            return Err(Problem::new(cause, "see `getent passwd`, and sort the accounts out by hand"));
        }
        if privilege::caller() == **name {
            return Err(Problem::new("you cannot offboard yourself", "ask another admin"));
        }
        let is_admin = record.identity.as_ref().is_some_and(|identity| identity.tier == Tier::Admin)
            || context.database.is_in(name, "sudo");
        if is_admin && record.offboarding.is_none() {
            spare_last_admin(context, name)?;
        }
        check_order(context, request, record.offboarding.as_ref(), dry_run)?;

        let mut progress = record.offboarding.clone().unwrap_or_default();
        progress.hold |= request.hold;
        if entry.is_some() && record.offboarding.is_none() {
            progress.login_before = Some(Shadow::read(name)?.state());
        }
        record.home = entry.map_or(record.home, |entry| entry.home.clone());
        record.offboarding = Some(progress.clone());
        ledger.accounts.insert(name.clone(), record.clone());

        let staying = || context.wanted().filter(|(other, _)| *other != name || !progress.hold);
        let email_of = |other: &UserName| ledger.accounts.get(other)?.identity.as_ref()?.email.as_ref();
        let identity = record.identity.clone();
        let (login, k8s_user, email) =
            identity.map(|identity| (Some(identity.login), identity.k8s_user, identity.email)).unwrap_or_default();
        Ok(Self {
            login: login.filter(|login| staying().all(|(_, user)| !user.authentik_user.may_mean_the_same_as(login))),
            k8s_user: k8s_user.filter(|key| staying().all(|(_, user)| user.k8s_user != *key)),
            email: email
                .filter(|email| staying().all(|(other, user)| user.email.as_ref().or(email_of(other)) != Some(email))),
            is_elsewhere: staying().any(|(other, _)| other == name),
            name,
            record,
            progress,
            entry,
        })
    }

    pub fn account(&self) -> Account {
        Account { name: self.name.clone(), uid: self.record.uid, gid: self.record.gid, home: self.record.home.clone() }
    }
}

/// An account that no roster has listed, but whose route was kept from before the first run.
fn routed_account(name: &UserName, entry: Option<&Passwd>, ledger: &Ledger) -> Result<Record, Problem> {
    let history = routes::observe().history(ledger)?;
    let entry = entry.filter(|_| history.kept.contains(&**name)).ok_or_else(|| {
        Problem::new(
            format!("the ledger does not know {name}"),
            "check the name; to offboard a hand-made account, list it, `apply`, then take it out",
        )
    })?;
    let login = history
        .published
        .routes()
        .into_iter()
        .find(|(_, account)| *account == &**name)
        .and_then(|(login, _)| Login::parse(login).ok());
    let tier = if history.published.admins.contains(&**name) { Tier::Admin } else { Tier::PowerUser };
    let identity = login.map(|login| Identity { login, tier, k8s_user: None, email: None, namespaces: [].into() });
    Ok(Record { identity, ..Record::new(&entry.account(name), Origin::Adopted) })
}

fn check_order(
    context: &Context,
    request: &Request<'_>,
    progress: Option<&Offboarding>,
    dry_run: bool,
) -> Result<(), Problem> {
    let (name, stage) = (request.user, request.stage);
    let lacking = match (stage, progress.and_then(Offboarding::finished)) {
        (Stage::Revoke | Stage::Destroy, None) => Some(Stage::Cut),
        (Stage::Destroy, Some(Stage::Cut)) => Some(Stage::Revoke),
        _ => None,
    };
    if let Some(earlier) = lacking {
        return Err(Problem::new(
            format!("{stage} comes after {earlier}, which has not finished"),
            format!("run `provision-users offboard {name} --stage {earlier}`"),
        ));
    }
    if stage != Stage::Destroy {
        return Ok(());
    }
    if context.roster.users.get(name).is_some_and(|user| user.is_on(&context.host_name)) {
        return Err(Problem::new(
            format!("{name} is still in the roster, so the next run would make a new account"),
            "take their entry out first",
        ));
    }
    if let Some(due) = progress
        .and_then(|progress| progress.destroyable_from(context.roster.offboard.grace_days.0))
        .filter(|due| *due > ledger::now())
    {
        return Err(Problem::new(
            format!("the grace period lasts until {due}"),
            "wait, or lower `offboard.grace_days`",
        ));
    }
    confirmed(name, request.confirm, dry_run)
}
