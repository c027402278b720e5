//! Who may be offboarded, and how far.

use super::request::Request;
use crate::commands::{confirmed, spare_last_admin};
use crate::engine::{self, Context, Holder};
use crate::host::accounts::login::Shadow;
use crate::host::accounts::subordinates::Table;
use crate::host::ports;
use crate::ledger::{self, Identity, Ledger, Offboarding, Origin, Record, Stage};
use crate::model::{Checked, Login, Problem, Runtime, Tier, UserName};
use crate::sys::privilege;

/// Refuses, or notes in `ledger` that the offboarding has begun.
pub fn admit(context: &Context, request: &Request<'_>, dry_run: bool, ledger: &mut Ledger) -> Result<Holder, Problem> {
    let name = request.user;
    let entry = context.database.users.get(&**name);
    let is_in_pod = match ledger.workstation(name) {
        Some(record) => record.runtime() == Runtime::Pod,
        None => context.roster.users.get(name).is_some_and(|user| context.runtime_of(name, user) == Runtime::Pod),
    };
    if entry.is_some_and(|entry| entry.uid.is_system()) && !is_in_pod {
        return Err(Problem::new(format!("`{name}` is a system account"), "name a person's account"));
    }
    let is_staying = match ledger.people.get(name) {
        Some(person) => !context.is_leaving(name, person),
        None => context.served().any(|(other, _)| other == name),
    };
    if is_staying && !request.hold {
        let remedy = "take their entry out first; in an emergency, add --hold";
        return Err(Problem::new(format!("{name} is still in the roster"), remedy));
    }
    if context.is_moving(name) && request.stage == Stage::Destroy {
        let remedy = format!("end it first, with `provision-users cutover {name} --rollback`");
        return Err(Problem::new(format!("the move of {name} between host and pod was cut short"), remedy));
    }
    if is_in_pod {
        return admit_in_pod(context, request, dry_run, ledger);
    }
    let mut record = match ledger.account(name) {
        Some(record) => record.clone(),
        None => adopt(context, name, ledger)?,
    };
    let other = context.database.names_of(record.uid).iter().find(|other| **other != **name);
    if entry.is_some_and(|entry| entry.uid != record.uid) || other.is_some() {
        let cause = format!("the ledger knows {name} as UID {}, which is not theirs alone now", record.uid);
        let remedy = match other {
            Some(other) => format!("give {other} another number with `usermod --uid`; after a rename, undo that first"),
            None => format!("if the account named {name} is someone else's, rename it; if not, give it back that UID"),
        };
        return Err(Problem::new(cause, remedy));
    }
    if privilege::caller() == **name {
        return Err(Problem::new("you cannot offboard yourself", "ask another admin"));
    }
    let identity = ledger.people.get(name).and_then(|person| person.identity());
    let is_admin =
        identity.is_some_and(|identity| identity.tier == Tier::Admin) || context.database.is_in_sudo_group(name);
    if is_admin && record.offboarding.is_none() {
        spare_last_admin(context, name)?;
    }
    check_order(context, request, record.offboarding.as_ref(), dry_run)?;

    if let Some(entry) = entry {
        record.home.clone_from(&entry.home);
        if record.offboarding.is_none() {
            let login_before = Some(Shadow::read(name)?.state());
            record.offboarding = Some(Offboarding { login_before, ..Offboarding::default() });
        }
    }
    // A cut goes on without them, and `destroy` reads them again.
    if let Some(listed) = Table::read().ok().as_ref().and_then(|table| table.of(name)) {
        record.subordinates.clone_from(listed);
    }
    record.offboarding.get_or_insert_default().hold |= request.hold;
    ledger.person_mut(name).set_account(record);
    note_ports(context, name, ledger);
    // If the maps cannot be read, the cut itself says so.
    if let Ok(mut history) = context.maps().history(ledger) {
        history.withdraw(name);
        ledger.routes = Some(history);
    }
    Holder::leaver(context, ledger, name).ok_or_else(|| unknown(name))
}

fn admit_in_pod(
    context: &Context,
    request: &Request<'_>,
    dry_run: bool,
    ledger: &mut Ledger,
) -> Result<Holder, Problem> {
    let name = request.user;
    check_order(context, request, ledger.offboarding(name), dry_run)?;
    let person = ledger.person_mut(name);
    if let Some(user) = context.roster.users.get(name).filter(|_| person.identity().is_none()) {
        person.set_identity(user.identity(user.email.clone()));
    }
    let unseen = || Box::new(Record { origin: Origin::Unfinished, ..Record::of_pod(name) });
    person.pod.get_or_insert_with(unseen).offboarding.get_or_insert_default().hold |= request.hold;
    Holder::leaver(context, ledger, name).ok_or_else(|| unknown(name))
}

/// A ledger that was lost has not seen their ports. A file that cannot be read holds up no cut, and is archived.
fn note_ports(context: &Context, name: &UserName, ledger: &mut Ledger) {
    for (service, settings) in context.roster.all_services() {
        let text = std::fs::read_to_string(ports::env_path(&service, name)).unwrap_or_default();
        if let (None, Ok(Some(port))) =
            (ledger.port(&service, name), ports::port_in(&text, settings.variable(&service)))
        {
            ledger.person_mut(name).set_port(&service, port);
        }
    }
}

fn unknown(name: &UserName) -> Problem {
    Problem::new(
        format!("the ledger does not know {name}"),
        "check the name; to offboard a hand-made account, list it, `apply`, then take it out",
    )
}

/// An account that the ledger lacks, but that is listed, has a route, or was provisioned before the ledger was lost.
fn adopt(context: &Context, name: &UserName, ledger: &mut Ledger) -> Result<Record, Problem> {
    if let Some((now, _)) = ledger.people.iter().find(|(_, person)| person.former().names.contains(name)) {
        return Err(Problem::new(format!("{name} has been renamed to {now}"), "use that name"));
    }
    let (history, user) = (context.maps().history(ledger)?, context.roster.users.get(name));
    let is_ours = history.kept.contains(&**name) || user.is_some() || engine::was_provisioned(name);
    let entry = context.database.users.get(&**name).filter(|_| is_ours).ok_or_else(|| unknown(name))?;
    let routed = history.published.routes().into_iter().filter(|(_, account)| *account == &**name);
    let tier = if history.published.admins.contains(&**name) { Tier::Admin } else { Tier::PowerUser };
    let routed = routed.filter_map(|(login, _)| Some(Identity::of_login(Login::parse(login).ok()?, tier)));
    let traces: Vec<Identity> = routed.chain(engine::evidence(context, name)).collect();
    let listed = user.filter(|user| traces.is_empty() || traces.iter().any(|trace| trace.is(user.claim())));
    let person = ledger.person_mut(name);
    for identity in traces.into_iter().chain(listed.map(|user| user.identity(user.email.clone()))) {
        person.set_identity(identity);
    }
    Ok(Record::new(&entry.account(name), Origin::Adopted))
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
    let entry = context.ledger.people.get(name).and_then(|person| context.entry_of(name, person));
    if entry.is_some_and(|user| user.is_on(&context.host)) {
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
