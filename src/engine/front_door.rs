//! A member's route through the gateway, from their roster entry.

use std::collections::BTreeMap;

use super::context::Context;
use crate::home::clone;
use crate::model::{Problem, ServiceName};
use crate::roster::Member;
use crate::web::routes::{Profile, Route, RouteId, Server};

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
    })
}
