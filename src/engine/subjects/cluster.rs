//! Each person's bindings in the cluster, and their ServiceAccount with its token.

use std::time::Duration;

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder, Snapshot};
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Home, Occasion, Recipient, Registration, Scope, Subject, verdict};
use crate::gated::Procedure;
use crate::home::worker::Job;
use crate::home::{file, kubeconfig, worker};
use crate::model::{Change, Digest, Finding, KubeUser, Plan, Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::roster::{ClusterLogin, Grantee, Kubernetes, Rbac};
use crate::services::kubernetes::bindings::{Binding, Bindings, Principal};
use crate::services::kubernetes::tokens::{self, TokenState};
use crate::services::kubernetes::{Cluster, access, rbac};
use crate::sys::dir::Entry;

pub const SUBJECT: Registration = Registration { observe, topic: Topic::CLUSTER, occasions: &[Occasion::Revoke] };

const SNAPSHOT_KEY: &str = "bindings";

struct Grants<'a> {
    context: &'a Context,
    section: &'a Kubernetes,
    /// `None` with `rbac: none`.
    found: Option<Result<(&'a Cluster, rbac::Observation), Problem>>,
}

fn observe(Scope { context, clients }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let section = context.roster.kubernetes.as_ref()?;
    let read = |cluster| Ok((cluster, rbac::observe(cluster, section.login)?));
    Some(Box::new(Grants { context, section, found: clients.cluster().map(|cluster| cluster.and_then(read)) }))
}

/// They may have had either kind of login over time.
fn principals(holder: &Holder) -> Vec<Principal> {
    let accounts = holder.k8s_users.iter().map(|key| Principal::ServiceAccount(tokens::account_name(key)));
    holder.emails.iter().map(|email| Principal::User(email.to_string())).chain(accounts).collect()
}

impl<'a> Subject<'a> for Grants<'a> {
    fn identify(&self, plan: &mut RunPlan<'a>) {
        plan.needs_addresses |= self.found.is_some() && self.section.login == ClusterLogin::Oidc;
        if let Err(problem) = self.found() {
            plan.steps.fail_once(Topic::CLUSTER, &problem);
        }
    }

    fn recipients(&self, key: &KubeUser) -> Result<Vec<Recipient>, Problem> {
        let Some((_, observation)) = self.found()? else { return Ok(Vec::new()) };
        let bound = observation.bindings.of([key], []).into_iter().flat_map(Binding::principals);
        let recipient = |principal| match principal {
            Some(Principal::User(address)) => Recipient::Address(address),
            Some(Principal::ServiceAccount(_)) | None => Recipient::Unnamed,
        };
        let account = observation.accounts.get(&tokens::account_name(key)).map(|_| Recipient::Unnamed);
        Ok(bound.map(recipient).chain(account).collect())
    }

    fn plan(&self, plan: &mut RunPlan<'a>) {
        let Ok(Some((cluster, observation))) = self.found() else { return };
        let mut steps = rbac::plan(self.section, &plan.grantees, observation);
        if plan.withholds_grants {
            steps.steps.clear();
        }
        plan.steps.add_each(Phase::Services, steps, |action, _| rbac::apply(cluster, action));
    }

    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let Ok(Some((cluster, observation))) = self.found() else { return };
        if self.section.login != ClusterLogin::ServiceAccount {
            return;
        }
        let (owner, account) = (home.member.account.clone(), tokens::account_name(&home.member.user.k8s_user));
        let uid = observation.accounts.get(&account);
        if uid.is_none() && home.withholds_grants {
            return;
        }
        let replaces = match home.seen(Topic::KUBECONFIG, file::observe(home.dir, kubeconfig::TOKEN, owner.uid)) {
            Some(Entry::Absent) => None,
            Some(Entry::Is(token)) => {
                let is_former = |key: &KubeUser| {
                    tokens::state(&token, &tokens::account_name(key), None, self.context.now) != TokenState::Foreign
                };
                match tokens::state(&token, &account, uid, self.context.now) {
                    TokenState::Fresh => return,
                    TokenState::Foreign if !home.person.k8s_users().any(is_former) => {
                        let cause = format!("~/{} is not their ServiceAccount's token", kubeconfig::TOKEN);
                        let problem = Problem::new(cause, "delete it, and the next run writes it");
                        return home.steps.warn(&owner.name, Topic::KUBECONFIG, problem);
                    }
                    TokenState::Due | TokenState::Foreign => Some(Digest::of(token)),
                }
            }
            Some(Entry::Other(_)) | None => return,
        };
        let mut renewal = Plan::default();
        renewal.step(
            Change::add(&owner.name, Topic::KUBECONFIG, format!("write a new token to ~/{}", kubeconfig::TOKEN)),
            replaces,
        );
        home.steps.add_each(Phase::Services, renewal, move |replaces, _| {
            let content = Some(tokens::mint(cluster, &account)?.expose().into());
            let edit = file::Edit { path: kubeconfig::TOKEN.into(), content, replaces: replaces.clone() };
            worker::run_one(&owner, &Job::File(edit)).map(drop)
        });
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let name = holder.name();
        let Some((cluster, observation)) = self.found()? else {
            excess.remains.extend(
                matches!(goal, Goal::Revoked { .. })
                    .then(|| "their bindings in the cluster, since `kubernetes.rbac` is none".into()),
            );
            return Ok(());
        };
        let (mut ours, mut foreign) = self.held(holder, observation);
        let mut kept_key = None;
        if let Goal::Tier(Grantee { user, email, .. }) = goal {
            let principal = Principal::of(self.section.login, &user.k8s_user, email.as_ref()).ok_or_else(|| {
                Problem::new(format!("no e-mail address is known for {name}"), "set `email` in their roster entry")
            })?;
            let wanted = Binding::wanted(user, &principal);
            let fits = |binding: &Binding| wanted.iter().any(|wanted| wanted.matches(binding));
            ours.retain(fits);
            foreign.retain(|binding| !fits(binding));
            if !foreign.is_empty() {
                let cause = format!("these go beyond the tier, and are not ours: {}", listed(foreign));
                let problem = Problem::new(cause, "remove them with the tool that made them");
                excess.leftovers.push(Finding::error(Some(name), Topic::CLUSTER, problem));
            }
            kept_key = Some(&user.k8s_user);
        } else {
            ours.clear();
        }
        self.bring_to(holder, ours, &mut excess.procedure)?;
        let accounts = holder.k8s_users.iter().filter(|key| Some(*key) != kept_key).map(tokens::account_name);
        for account in
            accounts.filter(|account| self.section.rbac == Rbac::Manage && observation.accounts.contains_key(account))
        {
            let change =
                Change::remove(name, Topic::CLUSTER, format!("delete ServiceAccount {account}, which ends its tokens"));
            excess.procedure.add_removal(change, move |_, permit| tokens::delete_account(cluster, &account, permit));
        }
        Ok(())
    }

    fn confirm(&self, holder: &Holder, _: Goal<'_>) -> Vec<Finding> {
        let Ok(Some((cluster, _))) = self.found() else { return Vec::new() };
        let problem = confirm_revoked(cluster, holder).err();
        problem.map(|problem| Finding::error(Some(holder.name()), Topic::CLUSTER, problem)).into_iter().collect()
    }

    fn snapshot(&self, holder: &Holder, snapshot: &mut Snapshot) -> Result<(), Problem> {
        snapshot.set(SNAPSHOT_KEY, &self.found()?.map(|(_, observation)| self.held(holder, observation).0));
        Ok(())
    }

    fn roll_back(&self, holder: &'a Holder, snapshot: &Snapshot, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let Some(mut bindings) = snapshot.get::<Vec<Binding>>(SNAPSHOT_KEY)? else { return Ok(()) };
        // A key that has become someone else's is left alone.
        let is_given_up = |key: &KubeUser| !holder.k8s_users.contains(key);
        bindings.retain(|binding| {
            !holder.person.k8s_users().any(|key| is_given_up(key) && binding.named_for() == Some(key))
        });
        self.bring_to(holder, bindings, procedure)
    }

    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        let Ok(Some((cluster, observation))) = self.found() else { return };
        for Grantee { name, user, email } in
            plan.grantees.iter().filter(|grantee| grantee.user.is_on(&self.context.host))
        {
            let Some(principal) = Principal::of(self.section.login, &user.k8s_user, email.as_ref()) else { continue };
            let held = observation.bindings.of([&user.k8s_user], [&principal]);
            let bound_in: Vec<&str> = held.into_iter().filter_map(Binding::namespace).collect();
            let surprises = access::surprises(cluster, &principal, Some(user.tier), &user.namespaces, &bound_in);
            let remedy = format!(
                "see the bindings that `provision-users plan` names, and `kubectl auth can-i --list --as {principal}`"
            );
            checks.record(*name, Topic::CLUSTER, "cluster-access", verdict(surprises, "the cluster", remedy));
        }
    }
}

impl<'a> Grants<'a> {
    fn found(&self) -> Result<Option<(&'a Cluster, &rbac::Observation)>, Problem> {
        match &self.found {
            Some(Ok((cluster, observation))) => Ok(Some((cluster, observation))),
            Some(Err(problem)) => Err(problem.clone()),
            None => Ok(None),
        }
    }

    /// The bindings that are ours to change, and the others.
    fn held(&self, holder: &Holder, observation: &rbac::Observation) -> (Vec<Binding>, Vec<Binding>) {
        let held = observation.bindings.of(&holder.k8s_users, &principals(holder)).into_iter().cloned();
        held.partition(|binding| binding.is_ours() && self.section.rbac == Rbac::Manage)
    }

    fn bring_to(&self, holder: &Holder, wanted: Vec<Binding>, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let Some((cluster, observation)) = self.found()? else { return Ok(()) };
        let (name, (held, _)) = (holder.name(), self.held(holder, observation));
        let is_among = |binding: &Binding, others: &[Binding]| others.iter().any(|other| other.matches(binding));
        for binding in held.clone().into_iter().filter(|binding| !is_among(binding, &wanted)) {
            let change = Change::remove(name, Topic::CLUSTER, format!("delete {binding}"));
            procedure.add_removal(change, move |_, permit| binding.delete(cluster, permit));
        }
        for binding in wanted.into_iter().filter(|binding| !is_among(binding, &held)) {
            procedure
                .add(Change::add(name, Topic::CLUSTER, format!("apply {binding}")), move |_| binding.create(cluster));
        }
        Ok(())
    }
}

/// A grant that is not ours keeps the stage unfinished.
fn confirm_revoked(cluster: &Cluster, holder: &Holder) -> Result<(), Problem> {
    let remedy = "remove that with the tool that made it, then run the stage again";
    let (principals, bindings) = (principals(holder), Bindings::read(cluster)?);
    let left = bindings.of(&holder.k8s_users, &principals);
    if !left.is_empty() {
        return Err(Problem::new(format!("the cluster still grants them {}", listed(left)), remedy));
    }
    let namespaces = holder.person.namespaces().cloned().collect();
    // The API server's authorizer works from a cache, which can trail a deletion by a moment.
    let mut surprises = Vec::new();
    for pause in [Duration::ZERO, Duration::from_secs(1)] {
        std::thread::sleep(pause);
        surprises.clear();
        for who in &principals {
            surprises.extend(access::surprises(cluster, who, None, &namespaces, &[])?);
        }
        if surprises.is_empty() {
            return Ok(());
        }
    }
    Err(Problem::new(format!("the cluster says that they still {}", listed(surprises)), remedy))
}
