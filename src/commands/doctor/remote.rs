//! Checks that the issuer, the cluster and Vault answer for themselves.

use crate::engine::Context;
use crate::model::{Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::roster::{Grant, Grantee, Oidc};
use crate::services::kubernetes::bindings::{Binding, Bindings, Principal};
use crate::services::transport::{ClientOptions, Web, text_at};
use crate::services::vault::policies::{self, Directory};
use crate::services::{Clients, kubernetes, vault};

pub fn check(context: &Context, clients: &Clients<'_>, people: &[Grantee<'_>], checks: &mut Checks) {
    let roster = &context.roster;
    let people = || people.iter().filter(|person| person.user.is_on(&context.host_name));
    clients.begin_writing();
    if let Some(oidc) =
        roster.kubernetes.as_ref().and_then(|section| section.oidc_login()).filter(|_| context.distrust.is_none())
    {
        checks.record(None, Topic::KUBECONFIG, "oidc-discovery", discover(oidc, context.client_options()).err());
    }
    if let (Some(Ok(cluster)), Some(section)) = (clients.cluster(), &roster.kubernetes)
        && let Ok(bindings) = Bindings::read(cluster)
    {
        for Grantee { name, user, email } in people() {
            let Some(principal) = Principal::of(section.login, &user.k8s_user, email.as_ref()) else { continue };
            let bound_in: Vec<&str> =
                bindings.of(&user.k8s_user, [&principal]).into_iter().filter_map(Binding::namespace).collect();
            let surprises =
                kubernetes::access::surprises(cluster, &principal, Some(user.tier), &user.namespaces, &bound_in);
            let remedy = format!(
                "see the bindings that `provision-users plan` names, and `kubectl auth can-i --list --as {principal}`"
            );
            checks.record(*name, Topic::CLUSTER, "cluster-access", judge(surprises, "the cluster", remedy));
        }
    }
    // The question takes a token, and making one is a write.
    let managed = roster.vault.as_ref().filter(|section| section.manage_policies && !context.rehearsal);
    if let (Some(section), Some(Ok(client))) = (managed, clients.vault())
        && let Ok(directory) = Directory::read(client, &section.oidc_mount)
    {
        for Grantee { name, user, email } in people() {
            let Some(email) = email else { continue };
            let policy = policies::name_for(&user.k8s_user);
            let remedy = format!(
                "check the policies of their entity and its groups; delete {policy}, and the next run writes it anew"
            );
            checks.record(
                *name,
                Topic::VAULT,
                "vault-access",
                judge(vault::access::surprises(client, &directory, roster, user, email), "Vault", remedy),
            );
        }
    }
}

fn judge(surprises: Result<Vec<String>, Problem>, place: &str, remedy: String) -> Option<Problem> {
    surprises.map_or_else(Some, |found| {
        (!found.is_empty()).then(|| Problem::new(format!("against their tier, in {place}: {}", listed(found)), remedy))
    })
}

/// Asks as kubelogin will, with the host's own CAs.
fn discover(oidc: &Oidc, options: ClientOptions<'_>) -> Result<(), Problem> {
    let issuer = oidc.issuer.to_string();
    let reply = Web::new("the OIDC issuer", &issuer, None, options)?.send(
        "GET",
        "/.well-known/openid-configuration",
        None,
        None,
    );
    let found = reply
        .map_err(|problem| {
            Problem::new(problem.cause, "check `oidc.issuer`, and that the host's own CA store trusts it")
        })?
        .json();
    match text_at(&found, "/issuer") {
        "" => Err(Problem::new(
            format!("{issuer} has no discovery document"),
            "copy the issuer from the provider's page in Authentik",
        )),
        named if named != issuer => Err(Problem::new(
            format!("the issuer calls itself {named}, not {issuer}"),
            "make `oidc.issuer` the same, to the last slash",
        )),
        _ if oidc.grant == Grant::DeviceCode && text_at(&found, "/device_authorization_endpoint").is_empty() => {
            Err(Problem::new("the issuer has no device-code flow", "make one in Authentik, or change `oidc.grant`"))
        }
        _ => Ok(()),
    }
}
