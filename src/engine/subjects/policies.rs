//! Each person's Vault policy, and the identity that ties it to their login.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::context::Context;
use crate::engine::holder::{Excess, Goal, Holder, Snapshot};
use crate::engine::plan::RunPlan;
use crate::engine::steps::Phase;
use crate::engine::subject::{Boxed, Occasion, Recipient, Registration, Scope, Subject, verdict};
use crate::gated::Procedure;
use crate::model::{Change, Email, Finding, KubeUser, Problem, Topic, listed};
use crate::report::checks::Checks;
use crate::roster::Grantee;
use crate::services::vault::policies::{self, Directory, Policy};
use crate::services::vault::{Vault, access};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::VAULT, occasions: &[Occasion::Revoke] };

const SNAPSHOT_KEY: &str = "policies";
const TIES_KEY: &str = "ties";

/// The identity of an address lists the policy of a key. That counts even while no such policy exists.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
struct Tie {
    email: Email,
    key: KubeUser,
}

/// The policy's text under each of a person's keys.
type Held = BTreeMap<KubeUser, Option<String>>;

struct Policies<'a> {
    context: &'a Context,
    oidc_mount: &'a str,
    found: Result<(&'a Vault, Directory), Problem>,
}

fn observe(Scope { context, clients }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let oidc_mount = &context.roster.vault.as_ref().filter(|section| section.manage_policies)?.oidc_mount;
    let found = clients.vault()?.and_then(|vault| Ok((vault, Directory::read(vault, oidc_mount)?)));
    Some(Box::new(Policies { context, oidc_mount, found }))
}

impl<'a> Subject<'a> for Policies<'a> {
    fn identify(&self, plan: &mut RunPlan<'a>) {
        plan.needs_addresses = true;
        if let Err(problem) = &self.found {
            plan.steps.fail_once(Topic::VAULT, problem);
        }
    }

    fn recipients(&self, key: &KubeUser) -> Result<Vec<Recipient>, Problem> {
        let (_, directory) = self.found()?;
        if !directory.policies.contains(&policies::name_for(key)) {
            return Ok(Vec::new());
        }
        let address = directory.entity_made_for(key).and_then(|entity| directory.address_of(entity));
        Ok(vec![address.map_or(Recipient::Unnamed, |address| Recipient::Address(address.to_owned()))])
    }

    fn plan(&self, plan: &mut RunPlan<'a>) {
        let Some((vault, directory)) = self.found().ok().filter(|_| !plan.withholds_grants) else { return };
        let cases = policies::observe(vault, directory, &self.context.roster, &plan.grantees, &plan.ledger);
        let steps = policies::plan(cases, directory, &mut plan.ledger);
        plan.steps.add_each(Phase::Services, steps, |grant, ledger| policies::apply(vault, grant, ledger));
    }

    fn excess(&self, holder: &'a Holder, goal: Goal<'a>, excess: &mut Excess<'a>) -> Result<(), Problem> {
        let held = self.held(holder)?;
        let wanted = held.iter().map(|(key, text)| match goal {
            Goal::Tier(Grantee { user, .. }) if user.k8s_user == *key && text.is_some() => {
                (key.clone(), Some(Policy::for_user(&self.context.roster, user).text()))
            }
            _ => (key.clone(), None),
        });
        self.bring_to(holder, &held, wanted.collect(), &mut excess.procedure)?;
        match goal {
            Goal::Tier(grantee) => self.untie_former_names(holder, grantee, &mut excess.procedure),
            _ => self.untie(holder, &mut excess.procedure),
        }
    }

    fn confirm(&self, holder: &Holder, _: Goal<'_>) -> Vec<Finding> {
        let Ok((vault, _)) = self.found() else { return Vec::new() };
        let ask = || {
            let (directory, mut left) = (Directory::read(vault, self.oidc_mount)?, BTreeSet::new());
            for email in &holder.emails {
                left.extend(access::policies_of(vault, &directory, email)?);
            }
            if left.is_empty() {
                return Ok(());
            }
            let cause = format!("their Vault identity still has the policies {}", listed(left));
            Err(Problem::new(cause, "take them away, then run the stage again"))
        };
        ask().err().map(|problem| Finding::error(Some(holder.name()), Topic::VAULT, problem)).into_iter().collect()
    }

    fn snapshot(&self, holder: &Holder, snapshot: &mut Snapshot) -> Result<(), Problem> {
        snapshot.set(SNAPSHOT_KEY, &self.held(holder)?);
        snapshot.set(TIES_KEY, &self.ties(holder)?);
        Ok(())
    }

    fn roll_back(&self, holder: &'a Holder, snapshot: &Snapshot, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        self.bring_to(holder, &self.held(holder)?, snapshot.get(SNAPSHOT_KEY)?.unwrap_or_default(), procedure)?;
        let ((vault, directory), now) = (self.found()?, self.ties(holder)?);
        for tie in &snapshot.get::<BTreeSet<Tie>>(TIES_KEY)?.unwrap_or_default() - &now {
            let is_still_theirs = holder.k8s_users.contains(&tie.key) && holder.emails.contains(&tie.email);
            let Some(id) = directory.entity_of(&tie.email).filter(|_| is_still_theirs).cloned() else { continue };
            let policy = policies::name_for(&tie.key);
            let change = Change::add(holder.name(), Topic::VAULT, format!("give the policy {policy} to {}", tie.email));
            procedure.add(change, move |_| vault.attach(&id, &policy));
        }
        Ok(())
    }

    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        // The question takes a token, and making one is a write.
        let Some((vault, directory)) = self.found().ok().filter(|_| !self.context.rehearsal) else { return };
        for Grantee { name, user, email } in
            plan.grantees.iter().filter(|grantee| grantee.user.is_on(&self.context.host))
        {
            let Some(email) = email else { continue };
            let policy = policies::name_for(&user.k8s_user);
            let remedy = format!(
                "check the policies of their entity and its groups; delete {policy}, and the next run writes it anew"
            );
            let surprises = access::surprises(vault, directory, &self.context.roster, user, email);
            checks.record(*name, Topic::VAULT, "vault-access", verdict(surprises, "Vault", remedy));
        }
    }
}

impl<'a> Policies<'a> {
    fn found(&self) -> Result<(&'a Vault, &Directory), Problem> {
        self.found.as_ref().map(|(vault, directory)| (*vault, directory)).map_err(Clone::clone)
    }

    fn held(&self, holder: &Holder) -> Result<Held, Problem> {
        let (vault, _) = self.found()?;
        holder.k8s_users.iter().map(|key| Ok((key.clone(), vault.policy_text(&policies::name_for(key))?))).collect()
    }

    fn bring_to(
        &self,
        holder: &'a Holder,
        held: &Held,
        wanted: Held,
        procedure: &mut Procedure<'a>,
    ) -> Result<(), Problem> {
        let (name, (vault, _)) = (holder.name(), self.found()?);
        for (key, text) in wanted.into_iter().filter(|(key, text)| held.get(key).is_some_and(|old| old != text)) {
            let policy = policies::name_for(&key);
            let change = match text {
                Some(_) => Change::update(name, Topic::VAULT, format!("set the policy {policy}")),
                None => Change::remove(name, Topic::VAULT, format!("delete the policy {policy}")),
            };
            procedure.add_removal(change, move |ledger, permit| {
                ledger.person_mut(name).policy = None;
                vault.replace_policy(&policy, text.as_deref(), permit)
            });
        }
        Ok(())
    }

    fn ties(&self, holder: &Holder) -> Result<BTreeSet<Tie>, Problem> {
        let ((vault, directory), mut ties) = (self.found()?, BTreeSet::new());
        for (email, id) in holder.person.emails().filter_map(|email| Some((email, directory.entity_of(email)?))) {
            let attached = vault.entity_policies(id)?;
            let keys = holder.k8s_users.iter().filter(|key| attached.contains(&policies::name_for(key)));
            ties.extend(keys.map(|key| Tie { email: email.clone(), key: key.clone() }));
        }
        Ok(ties)
    }

    fn detach(&self, holder: &Holder, tie: &Tie, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let ((vault, directory), policy) = (self.found()?, policies::name_for(&tie.key));
        if let Some(id) = directory.entity_of(&tie.email).cloned() {
            let change = Change::remove(
                holder.name(),
                Topic::VAULT,
                format!("take {policy} from the identity of {}", tie.email),
            );
            procedure.add_removal(change, move |_, permit| vault.detach(&id, &policy, permit));
        }
        Ok(())
    }

    /// Lets the next holder of a key have an identity of that name.
    fn free_name(
        &self,
        holder: &Holder,
        key: &KubeUser,
        id: &str,
        procedure: &mut Procedure<'a>,
    ) -> Result<(), Problem> {
        let ((vault, _), name, id) = (self.found()?, policies::name_for(key), id.to_owned());
        let new_name = format!("former-{name}-{id:.8}");
        let change = Change::update(holder.name(), Topic::VAULT, format!("rename the identity {name} to {new_name}"));
        procedure.add(change, move |_| vault.rename_entity(&id, &new_name));
        Ok(())
    }

    /// No identity is deleted, since a rollback needs it.
    fn untie_former_names(
        &self,
        holder: &Holder,
        grantee: &Grantee<'_>,
        procedure: &mut Procedure<'a>,
    ) -> Result<(), Problem> {
        let (_, directory) = self.found()?;
        let Some(email) = &grantee.email else { return Ok(()) };
        let is_wanted =
            |key: &KubeUser, address: &str| *key == grantee.user.k8s_user && email.eq_ignore_ascii_case(address);
        for tie in self.ties(holder)?.iter().filter(|tie| !is_wanted(&tie.key, &tie.email)) {
            self.detach(holder, tie, procedure)?;
        }
        for key in &holder.k8s_users {
            if let Some(id) = directory.entity_made_for(key)
                && directory
                    .address_of(id)
                    .is_some_and(|address| holder.person.has_had_address(address) && !is_wanted(key, address))
            {
                self.free_name(holder, key, id, procedure)?;
            }
        }
        Ok(())
    }

    /// Deletes the identities that we made, and takes our policies from the others.
    fn untie(&self, holder: &'a Holder, procedure: &mut Procedure<'a>) -> Result<(), Problem> {
        let ((vault, directory), mut deleted) = (self.found()?, BTreeSet::new());
        let is_still_wanted = |address: &str| {
            holder.person.has_had_address(address) && !holder.emails.iter().any(|own| own.eq_ignore_ascii_case(address))
        };
        for key in &holder.k8s_users {
            let Some(id) = directory.entity_made_for(key) else { continue };
            if directory.address_of(id).is_some_and(is_still_wanted) {
                self.free_name(holder, key, id, procedure)?;
            } else {
                deleted.insert(id);
                let change = Change::remove(
                    holder.name(),
                    Topic::VAULT,
                    format!("delete the identity {}", policies::name_for(key)),
                );
                let id = id.clone();
                procedure.add_removal(change, move |_, permit| vault.delete_entity(&id, permit));
            }
        }
        let is_left = |tie: &&Tie| directory.entity_of(&tie.email).is_some_and(|id| !deleted.contains(id));
        self.ties(holder)?.iter().filter(is_left).try_for_each(|tie| self.detach(holder, tie, procedure))
    }
}
