//! The routine run's steps for one person's pod.

use super::orders::{Draft, Orders};
use crate::engine::context::Context;
use crate::engine::plan::PodMember;
use crate::ledger::{Ledger, Origin, Record};
use crate::model::{Change, Plan, Problem, Topic, UserName};
use crate::roster::{ClusterLogin, Grantee, Placement, ThisHost, User};
use crate::services::kubernetes::pods::condition::Condition;
use crate::services::kubernetes::pods::spec::Template;
use crate::services::kubernetes::pods::{
    Found, NewVolume, Sealed, Volume, Workstations, cut_key, object_name, pod_name,
};
use crate::services::kubernetes::tokens;

const TOPIC: Topic = Topic::POD;
pub const OUTDATED: &str = "their pod keeps the image, the limits and the mounts that it started with";

pub type Action<'a> = Box<dyn Fn(&mut Ledger) -> Result<(), Problem> + Send + 'a>;

pub struct Planner<'p, 'a> {
    pub context: &'a Context,
    pub pods: Workstations<'a>,
    /// `None` if they could not be read.
    pub orders: Option<Orders<'a>>,
    pub ledger: &'p mut Ledger,
    pub plan: Plan<Action<'a>>,
}

/// Why another host's cut keeps a pod from starting, or from being moved.
pub fn cut_elsewhere(pods: Workstations<'_>, volume: &Volume, here: &str) -> Option<Problem> {
    let (name, host) = (&volume.account, volume.cuts.iter().find(|host| *host != here)?);
    Some(Problem::new(
        format!("the host {host} has cut them, or is moving them, so their pod stays stopped"),
        format!(
            "end that there; if that host is gone, run `kubectl -n {} annotate pvc {} {}-`",
            pods.section.namespace,
            object_name(name),
            cut_key(host)
        ),
    ))
}

impl<'a> Planner<'_, 'a> {
    fn step(&mut self, change: Change, action: impl Fn(&mut Ledger) -> Result<(), Problem> + Send + 'a) {
        self.plan.step(change, Box::new(action));
    }

    pub fn stop(&mut self, name: &'a UserName, found: &Found, why: &str) {
        if found.set.as_ref().is_some_and(|set| set.is_wanted) {
            let pods = self.pods;
            self.step(Change::remove(name, TOPIC, format!("stop their pod ({why})")), move |_| pods.stop(name));
        }
    }

    pub fn converge(&mut self, grantee: &Grantee<'a>, member: &PodMember, found: &Found) {
        let (name, user, host) = (grantee.name, grantee.user, &*self.context.host.name);
        if let Some(Err(problem)) = self.ledger.offboarding(name).map(|progress| progress.check_whole(name)) {
            return self.plan.fail(name, TOPIC, problem);
        }
        self.note_record(name, member, found);
        self.plan.state(name, Topic::ACCOUNT, if member.is_managed { "pod" } else { "pod elsewhere" });
        self.report_condition(name, user, found);
        self.reinstate(name, found);
        if let Some(problem) = found.volume.as_ref().and_then(|volume| cut_elsewhere(self.pods, volume, host)) {
            self.plan.warn(name, TOPIC, problem);
            if member.is_managed {
                self.stop(name, found, "cut");
            }
        } else if member.is_managed {
            self.manage(grantee, member, found);
        } else if let Some(volume) = &found.volume
            && user.placement(&ThisHost::named(volume.host.clone())) == Placement::Elsewhere
        {
            self.plan.warn(name, TOPIC, managed_elsewhere(volume, "which their `hosts` does not name"));
        }
    }

    fn note_record(&mut self, name: &UserName, member: &PodMember, found: &Found) {
        let origin = match (&found.volume, member.is_managed) {
            (None, _) => Origin::Unfinished,
            (Some(_), true) => Origin::Created,
            (Some(_), false) => Origin::Adopted,
        };
        let record =
            self.ledger.person_mut(name).pod.get_or_insert_with(|| Box::new(Record { origin, ..Record::of_pod(name) }));
        if std::mem::replace(&mut record.origin, origin) == Origin::Created
            && let Some(volume) = found.volume.as_ref().filter(|_| !member.is_managed)
        {
            self.plan.warn(name, TOPIC, managed_elsewhere(volume, "and no longer by this host under its present name"));
        }
    }

    fn report_condition(&mut self, name: &UserName, user: &User, found: &Found) {
        let condition = Condition::of(found.pod.as_ref());
        self.plan.state(
            name,
            Topic::SERVER,
            match condition {
                Condition::Absent if user.parked => "parked",
                Condition::Absent if found.set.is_none() => "missing",
                _ => condition.word(),
            },
        );
        let (namespace, is_wanted) =
            (&self.pods.section.namespace, found.set.as_ref().is_some_and(|set| set.is_wanted));
        let object = match condition {
            Condition::Absent if is_wanted && !user.parked => format!("statefulset {}", object_name(name)),
            _ if condition.is_trouble() => format!("pod {}", pod_name(name)),
            _ => return,
        };
        let remedy = format!("see `kubectl -n {namespace} describe {object}`");
        self.plan.warn(name, TOPIC, Problem::new(format!("their pod {}", condition.describe()), remedy));
    }

    fn reinstate(&mut self, name: &'a UserName, found: &Found) {
        let Some(progress) = self.ledger.offboarding_mut(name) else { return };
        // From here on the stages no longer hold, even if this run is cut short.
        (progress.cut, progress.revoked) = (None, None);
        let (pods, host, volume) = (self.pods, &*self.context.host.name, found.volume.clone());
        self.step(Change::add(name, TOPIC, "undo the cut"), move |ledger| {
            volume.iter().try_for_each(|volume| pods.lift_cut(volume, host))?;
            ledger.person_mut(name).pod.iter_mut().for_each(|record| record.offboarding = None);
            Ok(())
        });
    }

    fn manage(&mut self, grantee: &Grantee<'a>, member: &PodMember, found: &Found) {
        let (context, pods, name, user) = (self.context, self.pods, grantee.name, grantee.user);
        let (host, base, mark) = (&*context.host.name, context.roster.base(), member.mark.clone());
        let spec = Template { section: pods.section, name, mark: &mark, host, base }.digest();
        let draft =
            self.orders.as_ref().map(|orders| orders.draft(grantee, member.handed.clone(), spec.clone())).transpose();
        let draft = draft.unwrap_or_else(|problem| {
            self.plan.fail(name, TOPIC, problem);
            None
        });
        // A Secret that has outlived its volume may be another person's, so it is replaced before a pod can start.
        let (has_secret, is_leftover) =
            (found.secret.is_some() && found.volume.is_some(), found.secret.is_some() && found.volume.is_none());
        if draft.is_none() && !has_secret {
            return;
        }
        let mut draft = draft.filter(|_| !member.lacks_credentials || !has_secret);
        if let Some(draft) = draft.take_if(|_| is_leftover) {
            self.plan_secret(name, user, draft, found);
        }
        self.plan_volume(name, user, member, found);
        if let Some(draft) = draft {
            self.plan_secret(name, user, draft, found);
        }

        let (is_wanted, object) = (!user.parked, object_name(name));
        let change = match &found.set {
            None => Some(Change::add(name, TOPIC, format!("create StatefulSet {object}"))),
            Some(set) if set.is_wanted && !is_wanted => Some(Change::remove(name, TOPIC, "stop their pod (parked)")),
            Some(set) if !set.is_wanted && is_wanted => Some(Change::add(name, TOPIC, "start their pod")),
            Some(set) if set.spec == spec.as_str() => None,
            Some(_) => Some(Change::update(name, TOPIC, format!("update StatefulSet {object}, for their next pod"))),
        };
        if let Some(change) = change {
            self.step(change, move |_| {
                pods.apply_set(name, &Template { section: pods.section, name, mark: &mark, host, base }, is_wanted)
            });
        }
        match found.pod.clone().filter(|pod| is_wanted && !pod.is_made_from(&spec)) {
            Some(pod) if pod.is_unstarted() => {
                // What held it up may be what has changed.
                self.plan.findings.retain(|finding| finding.is_error() || finding.user.as_ref() != Some(name));
                let change = Change::update(name, TOPIC, "replace their pod, which has not started");
                self.step(change, move |_| pods.replace_unstarted(&pod));
            }
            Some(pod) if pod.metadata.deletion_timestamp.is_none() => {
                let remedy =
                    format!("they restart it on their page, or run `provision-users cutover {name} --confirm {name}`");
                self.plan.warn(name, TOPIC, Problem::new(OUTDATED, remedy));
            }
            _ => {}
        }
    }

    fn plan_volume(&mut self, name: &'a UserName, user: &User, member: &PodMember, found: &Found) {
        let (pods, owner) = (self.pods, user.identity(user.email.clone()));
        match found.volume.clone() {
            None => {
                let new =
                    NewVolume { name, owner, mark: member.mark.clone(), host: &self.context.host.name, is_cut: false };
                let summary = format!("create volume {}, of {} GB", object_name(name), pods.section.storage_gb.0);
                self.step(Change::add(name, TOPIC, summary), move |ledger| {
                    pods.make_volume(&new)?;
                    ledger.person_mut(name).pod.iter_mut().for_each(|record| record.origin = Origin::Created);
                    Ok(())
                });
            }
            Some(volume) if (&volume.owner.login, &volume.owner.email) != (&owner.login, &owner.email) => {
                let change =
                    Change::update(name, TOPIC, format!("note on their volume that it is that of {}", owner.login));
                self.step(change, move |_| pods.set_owner(&volume, &owner));
            }
            Some(_) => {}
        }
    }

    fn plan_secret(&mut self, name: &'a UserName, user: &User, draft: Draft, found: &Found) {
        let (context, pods) = (self.context, self.pods);
        let has_token =
            context.roster.kubernetes.as_ref().is_some_and(|section| section.login == ClusterLogin::ServiceAccount);
        let account = has_token.then(|| tokens::account_name(&user.k8s_user));
        let change = match &found.secret {
            None => Change::add(name, TOPIC, format!("create Secret {}", object_name(name))),
            Some(old) if old.digest != draft.digest.as_str() => Change::update(name, TOPIC, "update their Secret"),
            Some(old) if has_token && old.due.is_none_or(|due| due <= context.now) => {
                Change::update(name, TOPIC, "renew the token in their Secret")
            }
            Some(_) => return,
        };
        self.step(change, move |_| {
            let token = account.as_ref().map(|account| tokens::mint(pods.cluster, account)).transpose()?;
            let seal = Sealed::new(&draft.digest, token.as_ref().map(|token| tokens::due(token.expose().as_bytes())));
            pods.write_order(name, &seal, &draft.files(token)?)
        });
    }
}

fn managed_elsewhere(Volume { account: name, host, .. }: &Volume, remark: &str) -> Problem {
    Problem::new(
        format!("their pod is managed by the host {host}, {remark}"),
        format!("unless that is meant, take it over with `provision-users cutover {name} --confirm {name}`"),
    )
}
