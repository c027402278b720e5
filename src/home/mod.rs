//! The subjects inside a home. Root only looks, following no link; a worker that runs as the user does every write.

pub mod clone;
pub mod env;
pub mod file;
pub mod inherit;
pub mod kubeconfig;
pub mod logins;
pub mod probe;
mod seed;
pub mod ssh;
pub mod swap;
pub mod tools;
pub mod worker;

use std::io;

use self::inherit::Base;
use self::kubeconfig::Cluster;
use self::worker::Job;
use crate::ledger::{Ledger, Written};
use crate::model::{Account, Change, Plan, Problem, Step, Topic};
use crate::roster::{HomeStage, Member, Repo};
use crate::sys::dir::{Dir, Entry};
use crate::sys::pool;

/// What goes into every home. A part is `None` when it is off, or when its source could not be read.
#[derive(Clone, Copy, Debug)]
pub struct Contents<'a> {
    pub base: Option<&'a Base>,
    pub cluster: Option<&'a Cluster>,
    pub repo: Option<&'a Repo>,
}

#[derive(Debug)]
pub struct Observation {
    claude: io::Result<Entry<inherit::Layout>>,
    kubeconfig: io::Result<file::HomeFile>,
    keys: io::Result<file::HomeFile>,
    code: io::Result<Entry<clone::Code>>,
}

pub fn open(account: &Account) -> Result<Dir, Problem> {
    let (name, path) = (&account.name, account.home.display());
    let unusable = |what: &str| {
        Problem::new(
            format!("the home {path} {what}"),
            format!("mount or restore it, as a folder that {name} owns, then run again"),
        )
    };
    let opened = Dir::open(&account.home).and_then(|home| Ok((home.owner()?, home)));
    match opened {
        Ok((owner, home)) if owner == account.uid => Ok(home),
        Ok((owner, _)) => Err(unusable(&format!("belongs to UID {owner}"))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(unusable("is missing")),
        Err(error) => Err(unusable(&format!("cannot be opened ({error})"))),
    }
}

pub fn observe(members: &[Member<'_>], contents: Contents<'_>, ledger: &Ledger) -> Vec<Result<Observation, Problem>> {
    // Threads pay for themselves only from some dozens of homes each.
    pool::map(members, pool::cores().min(members.len() / 32), |member| {
        let home = if member.home == HomeStage::Existing { Entry::Is(open(&member.account)?) } else { Entry::Absent };
        let (home, owner) = (home.as_ref(), member.account.uid);
        Ok(Observation {
            claude: inherit::observe(home.filter(contents.base.is_some())),
            kubeconfig: file::observe(home.filter(contents.cluster.is_some()), kubeconfig::PATH, owner),
            keys: file::observe(home.filter(ssh::is_managed(member, ledger)), ssh::PATH, owner),
            code: clone::observe(home, member, contents.repo),
        })
    })
}

/// Gives the quick jobs, and apart from them the clones.
pub fn plan(
    members: &[Member<'_>],
    observations: Vec<Result<Observation, Problem>>,
    contents: Contents<'_>,
    ledger: &mut Ledger,
) -> (Plan<Job>, Vec<Step<Job>>) {
    let (mut plan, mut clones) = (Plan::default(), Vec::new());
    let mut unrecorded = Written::default();
    for (member, observation) in members.iter().zip(observations) {
        let name = member.name();
        let Observation { claude, kubeconfig, keys, code } = match observation {
            Ok(observation) => observation,
            Err(problem) => {
                plan.fail(name, Topic::ACCOUNT, problem);
                continue;
            }
        };
        if member.home == HomeStage::HalfMade {
            plan.step(Change::add(name, Topic::ACCOUNT, "copy what the home lacks from /etc/skel"), Job::Seed);
        }
        if let Some(base) = contents.base {
            plan.include(seen(member, Topic::INHERIT, claude, |found| inherit::plan(member, base, found)), Job::Links);
        }
        let written = ledger.accounts.get_mut(name).map_or(&mut unrecorded, |record| &mut record.files);
        plan.include(seen(member, Topic::SSH, keys, |found| ssh::plan(member, &found, written)), Job::File);
        if let Some(cluster) = contents.cluster {
            let kubeconfig =
                seen(member, Topic::KUBECONFIG, kubeconfig, |found| kubeconfig::plan(member, cluster, &found, written));
            plan.include(kubeconfig, Job::File);
        }
        if let Some(repo) = contents.repo {
            let steps = plan.absorb(seen(member, Topic::CLONE, code, |found| clone::plan(member, repo, &found)));
            clones.extend(steps.into_iter().map(|step| step.map(Job::Clone)));
        }
    }
    (plan, clones)
}

/// Plans from what was found, or reports that nothing could be.
fn seen<F, A>(member: &Member<'_>, subject: Topic, found: io::Result<F>, plan: impl FnOnce(F) -> Plan<A>) -> Plan<A> {
    found.map_or_else(
        |error| {
            let mut plan = Plan::default();
            let cause = format!("cannot look into {}: {error}", member.account.home.display());
            plan.fail(member.name(), subject, Problem::new(cause, "check its disk, and that root may read it"));
            plan
        },
        plan,
    )
}
