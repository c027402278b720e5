//! Carries out the steps of a blueprint, in order.

mod homes;

use std::collections::{BTreeMap, BTreeSet};

use super::credentials::store::Store;
use super::credentials::sync::Sync;
use super::{Context, RunPlan, shared};
use crate::home::inherit;
use crate::home::worker::{self, Job};
use crate::home::{file, kubeconfig};
use crate::host::{capacity, owned, routes, units};
use crate::ledger::Ledger;
use crate::model::{Account, Change, Finding, Owner, Problem, Step, Topic, UserName};
use crate::report::Report;
use crate::services::authentik::group;
use crate::services::kubernetes::{rbac, tokens};
use crate::services::vault::{policies, users};
use crate::services::{Clients, required};
use crate::sys::lock::Lock;
use crate::sys::systemd;

struct Run<'a> {
    ledger: Ledger,
    report: Report,
    accounts: BTreeMap<&'a UserName, &'a Account>,
    /// Users whose remaining steps have nothing to stand on.
    blocked: BTreeSet<UserName>,
}

/// Carries out a blueprint. A failed step spares every step that does not need it.
pub fn apply(_lock: &Lock, context: &Context, clients: &Clients<'_>, plan: RunPlan<'_>) -> Report {
    carry_out(context, clients, plan, BTreeSet::new())
}

/// Carries out only the steps of one user, and those of the machine.
pub fn apply_for(
    user: &UserName,
    _lock: &Lock,
    context: &Context,
    clients: &Clients<'_>,
    mut plan: RunPlan<'_>,
) -> Report {
    plan.said.findings.retain(|finding| finding.user.as_ref().is_none_or(|whose| whose == user));
    plan.members.retain(|member| member.name() == user);
    carry_out(
        context,
        clients,
        plan,
        context.wanted().map(|(name, _)| name.clone()).filter(|name| name != user).collect(),
    )
}

fn carry_out(context: &Context, clients: &Clients<'_>, plan: RunPlan<'_>, blocked: BTreeSet<UserName>) -> Report {
    let is_converged = plan.changes().is_empty();
    let RunPlan {
        ledger,
        members,
        said,
        skel,
        accounts,
        files,
        homes,
        ports,
        budgets,
        routes,
        units,
        shared,
        clones,
        syncs,
        late_files,
        people: _,
        expiring: _,
    } = plan;
    let accounts_by_name = members.iter().map(|member| (member.name(), &member.account)).collect();
    let mut run = Run { ledger, report: Report::done(), accounts: accounts_by_name, blocked };
    said.findings.into_iter().for_each(|finding| run.report.note(finding));
    let mut saved = None;
    if !run.save(&context.ledger, &mut saved) || is_converged {
        return run.report;
    }

    clients.begin_writing();
    run.each(&skel, |_| false, |action, _| inherit::machine::apply(action));
    run.each(&files, |_| false, owned::apply);
    let filled = run.make_accounts(&accounts, &homes);
    run.fill_homes(&homes, filled);
    run.finish_accounts(&members);
    run.sync_logins(context, clients, &syncs);
    let homeless = run.blocked.clone();
    run.each(&ports, |_| true, owned::apply);
    let blocked = run.blocked.clone();
    run.each(&routes, |_| false, |publish, ledger| routes::apply(publish, &blocked, ledger));
    run.each(&budgets, |_| false, |action, _| capacity::apply(action));
    if !budgets.is_empty()
        && let Err(problem) = systemd::reload()
    {
        run.report.note(Finding::error(None, Topic::CAPACITY, problem));
    }
    let units = run.unblocked(&units);
    for (step, result) in units.iter().zip(units::apply(&units.iter().map(|step| &step.action).collect::<Vec<_>>())) {
        run.report.record(&step.change, result);
    }
    run.save(&context.ledger, &mut saved);
    run.grant_shared(context, clients, &shared);
    run.save(&context.ledger, &mut saved);

    // Clones come last, so that a slow git server keeps nobody from their account or their server.
    run.blocked = homeless;
    if let Some(repo) = &context.roster.repo {
        run.clone_all(&clones, repo);
    }
    run.fill_homes(&late_files, BTreeMap::new());
    run.save(&context.ledger, &mut saved);
    run.report
}

impl Run<'_> {
    /// Saves the ledger if it differs from what is on disk. Tells whether it is on disk now.
    fn save(&mut self, loaded: &Ledger, saved: &mut Option<Ledger>) -> bool {
        if self.ledger == *saved.as_ref().unwrap_or(loaded) {
            return true;
        }
        *saved = Some(self.ledger.clone());
        self.ledger.save().map_err(|problem| self.report.note(Finding::error(None, Topic::LEDGER, problem))).is_ok()
    }

    fn is_blocked(&self, change: &Change) -> bool {
        change.user.as_ref().is_some_and(|user| self.blocked.contains(user))
    }

    fn unblocked<'s, A>(&self, steps: &'s [Step<A>]) -> Vec<&'s Step<A>> {
        steps.iter().filter(|step| !self.is_blocked(&step.change)).collect()
    }

    fn each<A>(
        &mut self,
        steps: &[Step<A>],
        is_foundation: fn(&A) -> bool,
        mut apply: impl FnMut(&A, &mut Ledger) -> Result<(), Problem>,
    ) {
        for Step { change, action } in steps {
            if !self.is_blocked(change)
                && !self.report.record(change, apply(action, &mut self.ledger))
                && is_foundation(action)
            {
                self.blocked.extend(change.user.clone());
            }
        }
    }

    fn sync_logins(&mut self, context: &Context, clients: &Clients<'_>, steps: &[Step<Sync>]) {
        let section = context.roster.credentials.clone().unwrap_or_default();
        for Step { change, action: Sync { edits, jobs, .. } } in self.unblocked(steps) {
            let Some(account) = change.user.as_ref().and_then(|user| self.accounts.get(user)) else { continue };
            let stored = if edits.is_empty() {
                Ok(())
            } else {
                Store::open(&section, clients).and_then(|store| store.write(&Owner::User(account.name.clone()), edits))
            };
            if self.report.record(
                change,
                stored.and_then(|()| jobs.iter().try_for_each(|job| worker::run_one(account, job).map(drop))),
            ) {
                self.ledger.accounts.entry(account.name.clone()).and_modify(|record| record.awaits_logins = false);
            }
        }
    }

    fn grant_shared(&mut self, context: &Context, clients: &Clients<'_>, steps: &shared::Steps) {
        let entries = self.unblocked(&steps.entries);
        if let Some(field) = context.roster.vault.as_ref().and_then(|vault| vault.k8s_users.as_ref())
            && !entries.is_empty()
            && let Ok(vault) = required(clients.vault())
        {
            for (step, result) in entries.iter().zip(users::apply(
                vault,
                field,
                &entries.iter().map(|step| &step.action).collect::<Vec<_>>(),
            )) {
                if !self.report.record(&step.change, result) {
                    self.blocked.extend(step.change.user.clone());
                }
            }
        }
        self.each(
            &steps.policies,
            |_| false,
            |grant, ledger| policies::apply(required(clients.vault())?, grant, &mut ledger.shared.policies),
        );
        self.each(&steps.rbac, |_| false, |action, _| rbac::apply(required(clients.cluster())?, action));
        for Step { change, action } in self.unblocked(&steps.tokens) {
            let Some(account) = change.user.as_ref().and_then(|user| self.accounts.get(user)) else { continue };
            let written = required(clients.cluster())
                .and_then(|cluster| tokens::mint(cluster, &action.account))
                .and_then(|token| {
                    let edit = file::Edit {
                        path: kubeconfig::TOKEN.into(),
                        content: Some(token.expose().into()),
                        replaces: action.replaces.clone(),
                    };
                    worker::run_one(account, &Job::File(edit))
                });
            self.report.record(change, written.map(drop));
        }
        // Nobody joins the group before their route is on disk.
        let published = self.ledger.routes.iter().flat_map(|routes| routes.published.routes());
        let routed: BTreeSet<String> = published.map(|(_, account)| account.to_owned()).collect();
        self.blocked.extend(
            steps.group.iter().filter_map(|step| step.change.user.clone()).filter(|user| !routed.contains(&**user)),
        );
        let mut made = None;
        self.each(&steps.group, |_| false, |action, _| group::apply(required(clients.authentik())?, action, &mut made));
    }
}
