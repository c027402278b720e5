//! Stage 1: every way in is closed, and nothing is deleted.

use std::collections::BTreeSet;

use super::Work;
use super::gate::Leaver;
use crate::commands::procedure::Procedure;
use crate::engine::Context;
use crate::home::worker;
use crate::host::accounts::login::{self, Shadow};
use crate::host::{accounts, routes, units};
use crate::ledger::{Ledger, Origin};
use crate::model::{Change, Plan, Problem, Step, Topic, listed};
use crate::services::Clients;
use crate::services::authentik::group;

pub fn local<'a>(context: &Context, leaver: &'a Leaver<'_>, ledger: &mut Ledger) -> Work<'a> {
    let (name, mut procedure) = (leaver.name, Procedure::default());
    if leaver.record.origin == Origin::External {
        procedure.warn(
            name,
            Topic::ACCOUNT,
            Problem::new("the account is external, so it cannot be locked here", "disable it in its directory"),
        );
    }
    keep_locked(leaver, &mut procedure);

    for Step { change, action } in procedure.absorb(routes::withdraw(name, &routes::observe(), ledger)) {
        procedure.add(change, move |ledger| routes::apply(&action, &BTreeSet::new(), ledger));
    }
    let mut services = context.roster.all_services();
    for name in ledger.ports.keys() {
        services.entry(name.clone()).or_default();
    }
    let (observation, mut stops) = (units::observe(&services, context.trust()), Plan::default());
    observation.gaps().for_each(|problem| stops.fail(name, Topic::SERVER, problem));
    for service in services.keys() {
        observation.shut_down(name, &service.unit(name), "cut", &mut stops);
    }
    for Step { change, action } in procedure.absorb(stops) {
        if let units::Action::Disable(links) = action {
            procedure.add(change, move |_| links.iter().try_for_each(|link| crate::sys::files::remove(link)));
        }
    }
    end_presence(leaver, &mut procedure);

    let remains = ["their account, home and port", "their access to the cluster and to Vault, until `revoke`"];
    Work { procedure, remains: remains.map(str::to_owned).into() }
}

pub fn keep_locked<'a>(leaver: &'a Leaver<'_>, procedure: &mut Procedure<'a>) {
    if leaver.entry.is_some() && !Shadow::read(leaver.name).is_ok_and(|shadow| shadow.is_cut_off()) {
        procedure.add(Change::remove(leaver.name, Topic::ACCOUNT, "lock and expire the account"), |_| {
            login::cut_off(leaver.name)
        });
    }
}

pub fn end_presence<'a>(leaver: &'a Leaver<'_>, procedure: &mut Procedure<'a>) {
    let (name, presence) = (leaver.name, accounts::presence(&leaver.account()));
    let survey = presence.survey();
    if let Ok(survey) = &survey
        && !survey.spared.is_empty()
    {
        let cause = format!("these only share a number with them, and are left running: {}", listed(&survey.spared));
        procedure.warn(name, Topic::ACCOUNT, Problem::new(cause, "end by hand any that is theirs after all"));
    }
    let summary = match survey {
        Ok(survey) if survey.is_empty() => return,
        Ok(survey) => survey.summary(),
        Err(_) => "end their sessions, jobs and processes".to_owned(),
    };
    procedure.add(Change::remove(name, Topic::ACCOUNT, summary), move |_| {
        presence.end(|| worker::kill_all(&presence.account))
    });
}

pub fn shared<'a>(clients: &'a Clients<'_>, leaver: &Leaver<'_>) -> Work<'a> {
    let (name, mut work) = (leaver.name, Work::default());
    let Some(authentik) = clients.authentik() else { return work };
    let Some(login) = &leaver.login else {
        work.remains.push("their Authentik membership: the roster still wants that login, or it is not known".into());
        return work;
    };
    let membership = authentik.and_then(|authentik| {
        let observation = group::observe(authentik, std::iter::empty())?;
        Ok(observation
            .account(login)?
            .cloned()
            .zip(observation.group)
            .map(|(account, group)| (authentik, account, group)))
    });
    match membership {
        Ok(Some((authentik, account, group))) => {
            let change =
                Change::remove(name, Topic::GROUP, format!("remove {} from the Authentik group", account.username));
            work.procedure.add(change, move |_| authentik.set_member(&group, account.pk, false));
        }
        Ok(None) => {}
        Err(problem) => work.procedure.fail(name, Topic::GROUP, problem),
    }
    work
}
