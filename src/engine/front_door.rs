//! A member's route through the gateway, from their roster entry.

use std::collections::BTreeMap;

use super::context::Context;
use super::plan::{Obstacle, RunPlan};
use crate::home::clone;
use crate::host::routes;
use crate::model::{Account, Mark, Problem, ServiceName, Tier, Topic, UserName};
use crate::roster::{HomeStage, Member, Service, User};
use crate::web::routes::{Profile, Route, RouteId, Routes, Server};

/// It stays the same route as `old`, with its sessions, while the same login leads to the same account.
pub fn route_of(
    context: &Context,
    member: &Member<'_>,
    servers: BTreeMap<ServiceName, Server>,
    old: Option<&Route>,
) -> Result<Route, Problem> {
    let (roster, user) = (&context.roster, member.user);
    let old = old.filter(|old| old.login == user.authentik_user && old.profile.uid == member.account.uid);
    let budget = roster.capacity.as_ref().and_then(|capacity| capacity.memory_per_user_mb);
    Ok(Route {
        id: old.map_or_else(RouteId::new, |old| Ok(old.id.clone()))?,
        login: user.authentik_user.clone(),
        is_parked: user.parked,
        closes: user.expires.and_then(crate::roster::LastDay::end),
        profile: Profile {
            user: member.name().clone(),
            uid: member.account.uid,
            name: user.name.clone(),
            tier: user.tier,
            namespaces: user.namespaces.clone(),
            last_day: user.expires.map(|day| day.to_string()),
            has_cluster: roster.kubernetes.is_some(),
            has_vault: roster.vault.is_some(),
            servers,
            clones: roster.repo.iter().flat_map(|repo| clone::orders(user, repo)).map(|order| order.path()).collect(),
            memory_limit_bytes: budget.map(|megabytes| u64::from(megabytes.0) << 20),
        },
        pod: None,
        is_volume_ending: false,
    })
}

fn pod_route(
    context: &Context,
    name: &UserName,
    user: &User,
    mark: &Mark,
    old: Option<&Route>,
) -> Result<Route, Problem> {
    let (roster, ports) = (&context.roster, context.roster.ports_in_pod(name));
    let services = roster.all_services().into_iter().filter(|(_, settings)| settings.is_for(name));
    // Only the pod knows what its image has.
    let server = |(service, settings): (ServiceName, Service)| {
        let server =
            Server { port: ports.get(&service).copied(), is_web: settings.web || service.is_t3(), is_installed: true };
        (service, server)
    };
    let member = Member { user, account: Account::in_pod(name), home: HomeStage::Existing };
    let mut route =
        route_of(context, &member, services.map(server).collect(), old.filter(|old| old.pod.as_ref() == Some(mark)))?;
    route.pod = Some(mark.clone());
    Ok(route)
}

/// While the cluster cannot be read, each route goes on leading to the pod that it did.
pub fn pod_routes(
    context: &Context,
    published: &Routes,
    plan: &mut RunPlan<'_>,
) -> Result<BTreeMap<UserName, Route>, Problem> {
    let mut old: BTreeMap<_, _> = published.users.iter().filter(|(_, route)| route.pod.is_some()).collect();
    let mut routes = BTreeMap::new();
    for (name, user) in context.pod_users() {
        let old = old.remove(name).filter(|old| old.login == user.authentik_user);
        let mark = plan.pods.get(name).map(|pod| &pod.mark).or_else(|| old?.pod.as_ref());
        let route = match plan.blocks.get(name) {
            None => mark.map(|mark| pod_route(context, name, user, mark, old)).transpose()?,
            Some(block) if block.obstacle >= Obstacle::AnotherPerson => None,
            Some(_) => old.filter(|old| old.profile.tier != Tier::Admin || user.tier == Tier::Admin).cloned(),
        };
        let is_volume_ending = plan.ending_volumes.contains(name);
        routes.extend(route.map(|route| (name.clone(), Route { is_volume_ending, ..route })));
    }
    // What is left has only dropped out of the roster.
    old.retain(|name, _| {
        let is_uncut =
            context.ledger.people.get(*name).is_some_and(|it| it.pod.is_some() && it.offboarding().is_none());
        is_uncut && context.roster.users.get(*name).is_none_or(|user| !user.is_on(&context.host))
    });
    if routes::is_mass_removal(old.len(), published.users.len()) && !plan.options.allow_mass_removal {
        plan.steps.fail(None, Topic::GATEWAY, routes::mass_removal_refusal(old.keys(), published.users.len()));
        routes.extend(old.into_iter().map(|(name, route)| (name.clone(), route.clone())));
    }
    Ok(routes)
}
