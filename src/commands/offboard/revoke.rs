//! Stage 2: what was granted in the shared services is taken back. Namespaces and workloads stay.

use super::Work;
use super::gate::Leaver;
use crate::engine::Context;
use crate::model::{Change, Email, KubeUser, Problem, Topic, listed};
use crate::roster::{ClusterLogin, Rbac};
use crate::services::Clients;
use crate::services::authentik::{Authentik, group};
use crate::services::kubernetes::bindings::{Binding, Bindings, Principal};
use crate::services::kubernetes::{self, Cluster, rbac, tokens};
use crate::services::transport::texts_at;
use crate::services::vault::policies::{self, Directory};
use crate::services::vault::{self, Vault, users};

pub fn plan<'a>(
    context: &'a Context,
    clients: &'a Clients<'_>,
    leaver: &'a Leaver<'_>,
    end_sessions: bool,
) -> Work<'a> {
    let mut work = Work::default();
    work.remains.push("their account and home, until `destroy`".into());
    let namespaces = listed(leaver.record.identity.iter().flat_map(|identity| &identity.namespaces));
    work.remains
        .extend((!namespaces.is_empty()).then(|| format!("their namespaces, and what runs in them: {namespaces}")));
    super::credentials::withdraw(leaver, &mut work);
    let mut planned = Vec::new();
    if let Some(key) = &leaver.k8s_user {
        planned.push((Topic::VAULT, clients.vault().map(|vault| plan_vault(context, vault?, leaver, key, &mut work))));
        planned.push((
            Topic::CLUSTER,
            clients.cluster().map(|cluster| plan_cluster(context, cluster?, leaver, key, &mut work)),
        ));
        if context.roster.kubernetes.as_ref().is_some_and(|section| section.rbac == Rbac::None) {
            work.remains.push("their bindings in the cluster, since `kubernetes.rbac` is none".into());
        }
    } else if context.roster.vault.is_some() || context.roster.kubernetes.is_some() {
        work.remains.push(
            "their grants in the cluster and in Vault: the roster still wants that k8s_user, or it is not known".into(),
        );
    }
    if end_sessions {
        planned.push((Topic::GROUP, clients.authentik().map(|authentik| plan_sessions(authentik?, leaver, &mut work))));
    } else if clients.authentik().is_some() {
        work.remains
            .push("their Authentik sessions and refresh tokens, which --end-sessions ends in every application".into());
    }
    for (subject, result) in planned {
        result.and_then(Result::err).into_iter().for_each(|problem| work.procedure.fail(leaver.name, subject, problem));
    }
    work
}

fn plan_vault<'a>(
    context: &'a Context,
    vault: &'a Vault,
    leaver: &'a Leaver<'_>,
    key: &'a KubeUser,
    work: &mut Work<'a>,
) -> Result<(), Problem> {
    let Some(section) = &context.roster.vault else { return Ok(()) };
    let remove = |what: String| Change::remove(leaver.name, Topic::VAULT, what);
    if let Some(field) = &section.k8s_users
        && let Some(entry) = users::observe(vault, field)?.get(key).cloned()
    {
        work.procedure.add(remove(format!("remove `{key}` from k8s_users, keeping a copy")), move |ledger| {
            let login = leaver.record.identity.as_ref().map_or("", |identity| identity.login.local_part());
            ledger.shared.saved_entries.insert(login.to_owned(), entry);
            ledger.save()?;
            users::edit(vault, field, |entries| {
                ledger
                    .shared
                    .saved_entries
                    .extend(entries.shift_remove(&**key).map(|latest| (login.to_owned(), latest)));
            })
        });
    }
    if !section.manage_policies {
        return Ok(());
    }
    let (directory, policy) = (Directory::read(vault, &section.oidc_mount)?, policies::name_for(key));
    if directory.policies.contains(&policy) {
        let policy = policy.clone();
        work.procedure.add(remove(format!("delete the policy {policy}")), move |ledger| {
            ledger.shared.policies.remove(leaver.name);
            vault.set_policy(&policy, None)
        });
    }
    let made = directory.entity_made_for(key).cloned();
    let found = leaver
        .email
        .as_ref()
        .and_then(|email| directory.entity_of(email))
        .filter(|id| Some(*id) != made.as_ref())
        .cloned();
    if let Some(id) = made {
        work.procedure.add(remove(format!("delete the identity {policy}")), move |_| vault.delete_entity(&id));
    }
    if let Some(id) = found
        && texts_at(&vault.entity(&id)?, "/data/policies").contains(&policy)
    {
        work.procedure
            .add(remove(format!("take {policy} from their own identity")), move |_| vault.attach(&id, &policy, false));
    }
    Ok(())
}

/// They may have had either kind of login over time.
fn principals(key: &KubeUser, email: Option<&Email>) -> Vec<Principal> {
    [ClusterLogin::Oidc, ClusterLogin::ServiceAccount]
        .into_iter()
        .filter_map(|login| Principal::of(login, key, email))
        .collect()
}

fn plan_cluster<'a>(
    context: &Context,
    cluster: &'a Cluster,
    leaver: &Leaver<'_>,
    key: &KubeUser,
    work: &mut Work<'a>,
) -> Result<(), Problem> {
    let Some(section) = context.roster.kubernetes.as_ref().filter(|section| section.rbac == Rbac::Manage) else {
        return Ok(());
    };
    let observation = rbac::observe(cluster, section.login)?;
    let remove = |what: String| Change::remove(leaver.name, Topic::CLUSTER, format!("delete {what}"));
    for binding in observation
        .bindings
        .of(key, &principals(key, leaver.email.as_ref()))
        .into_iter()
        .filter(|binding| binding.is_ours())
    {
        let binding = binding.clone();
        work.procedure.add(remove(binding.to_string()), move |_| binding.delete(cluster));
    }
    let account = tokens::account_name(key);
    if observation.accounts.contains_key(&account) {
        work.procedure.add(remove(format!("ServiceAccount {account}, which ends its tokens")), move |_| {
            tokens::delete_account(cluster, &account)
        });
    }
    Ok(())
}

fn plan_sessions<'a>(authentik: &'a Authentik, leaver: &Leaver<'_>, work: &mut Work<'a>) -> Result<(), Problem> {
    let Some(login) = &leaver.login else { return Ok(()) };
    let observation = group::observe(authentik, std::iter::once(login))?;
    let sessions =
        observation.account(login)?.map(|account| authentik.sessions(account)).transpose()?.unwrap_or_default();
    if !sessions.is_empty() {
        let change = Change::remove(
            leaver.name,
            Topic::GROUP,
            format!("end their Authentik sessions and refresh tokens, {} in all", sessions.len()),
        );
        work.procedure.add(change, move |_| sessions.iter().try_for_each(|session| authentik.end(session)));
    }
    Ok(())
}

/// Asks the services themselves whether anything is left. A grant that is not ours keeps the stage unfinished.
pub fn confirm<'a>(context: &Context, clients: &Clients<'_>, leaver: &Leaver<'_>) -> Work<'a> {
    let mut work = Work::default();
    let Some(key) = &leaver.k8s_user else { return work };
    let email = &leaver.email;
    if let Some(Ok(cluster)) = clients.cluster()
        && let Err(problem) = confirm_cluster(cluster, leaver, key, email.as_ref())
    {
        work.procedure.fail(leaver.name, Topic::CLUSTER, problem);
    }
    if let (Some(section), Some(Ok(vault)), Some(email)) =
        (context.roster.vault.as_ref().filter(|section| section.manage_policies), clients.vault(), email)
    {
        match Directory::read(vault, &section.oidc_mount)
            .and_then(|directory| vault::access::policies_of(vault, &directory, email))
        {
            Ok(left) if left.is_empty() => {}
            Ok(left) => {
                let cause = format!("their Vault identity still has the policies {}", listed(left));
                work.procedure.fail(
                    leaver.name,
                    Topic::VAULT,
                    Problem::new(cause, "take them away, then run the stage again"),
                );
            }
            Err(problem) => work.procedure.fail(leaver.name, Topic::VAULT, problem),
        }
    }
    work
}

fn confirm_cluster(
    cluster: &Cluster,
    leaver: &Leaver<'_>,
    key: &KubeUser,
    email: Option<&Email>,
) -> Result<(), Problem> {
    let remedy = "remove that with the tool that made it, then run the stage again";
    let principals = principals(key, email);
    let bindings = Bindings::read(cluster)?;
    let left: Vec<&Binding> = bindings.of(key, &principals);
    if !left.is_empty() {
        return Err(Problem::new(format!("the cluster still grants them {}", listed(left)), remedy));
    }
    let namespaces = leaver.record.identity.as_ref().map(|identity| identity.namespaces.clone()).unwrap_or_default();
    // The API server's authorizer works from a cache, which can trail a deletion by a moment.
    let mut surprises = Vec::new();
    for pause in [0, 1000] {
        std::thread::sleep(std::time::Duration::from_millis(pause));
        surprises = principals
            .iter()
            .map(|who| kubernetes::access::surprises(cluster, who, None, &namespaces, &[]))
            .collect::<Result<Vec<_>, _>>()?
            .concat();
        if surprises.is_empty() {
            return Ok(());
        }
    }
    Err(Problem::new(format!("the cluster says that they still {}", listed(surprises)), remedy))
}
