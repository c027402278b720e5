//! Whether admins really have sudo, and nobody else. sudo is asked when an admin is set up, and by `doctor`.

use crate::engine::context::Context;
use crate::engine::plan::RunPlan;
use crate::engine::run::Run;
use crate::engine::steps::{Batch, Phase};
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::host::accounts::login::Shadow;
use crate::model::{Finding, GroupName, Problem, Tier, Topic, UserName};
use crate::report::checks::Checks;
use crate::roster::Member;
use crate::sys::passwd::SUDO_GROUPS;
use crate::sys::{pool, process, trust};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::ACCOUNT, occasions: &[] };

struct Sudo<'a> {
    context: &'a Context,
    /// Those of the admins' groups that are meant to give it.
    groups: Vec<GroupName>,
}

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    let mut groups = context.roster.groups_of(Tier::Admin);
    groups.retain(|group| SUDO_GROUPS.contains(&&**group));
    Some(Box::new(Sudo { context, groups }))
}

/// What `sudo -l` prints, or `None` if there is no rule for them.
fn rules(name: &UserName) -> Result<Option<String>, Problem> {
    if !process::is_installed("sudo") {
        return Ok(None);
    }
    let output = process::capture(process::command("sudo").args(["-n", "-l", "-U", name]), process::DEADLINE, |_| {});
    let text = output
        .map_or_else(|error| error.to_string(), |it| String::from_utf8_lossy(&[it.stdout, it.stderr].concat()).into());
    if text.contains("may run the following") {
        Ok(Some(text))
    } else if text.contains("is not allowed to run sudo") {
        Ok(None)
    } else {
        let cause = format!("sudo does not say what they may do: {}", text.trim().replace('\n', "; "));
        Err(Problem::new(cause, "check its files with `visudo -c`"))
    }
}

/// Fails without a rule. Gives what else is in the way.
fn admin_access(name: &UserName) -> Result<Option<Problem>, Problem> {
    let Some(rules) = rules(name)?.filter(|_| trust::may_run_root_shell(name)) else {
        let remedy = "install sudo, and list the group that sudoers names, such as wheel, under `tiers.admin.groups`";
        return Err(Problem::new("is an admin, and sudo has no rule that makes them root", remedy));
    };
    let needs_none = ["NOPASSWD: ALL", "!authenticate", "rootpw", "targetpw"].iter().any(|word| rules.contains(word));
    let has_none = Shadow::read(name).is_ok_and(|shadow| shadow.password.expose().starts_with(['*', '!']));
    Ok((has_none && !needs_none).then(|| {
        let remedy = format!("run `passwd {name}`, or give them a NOPASSWD rule with `visudo`");
        Problem::new("sudo will ask this admin for a password, and they have none", remedy)
    }))
}

impl Sudo<'_> {
    fn is_admin(&self, member: &Member<'_>) -> bool {
        member.user.tier == Tier::Admin && !self.groups.is_empty()
    }

    fn excess_of(&self, name: &UserName) -> Option<Problem> {
        if self.context.database.is_in(name, "sudo") {
            let remedy = format!("`provision-users cutover {name} --confirm {name}` drops groups beyond the tier");
            return Some(Problem::new("is in group sudo", remedy));
        }
        let remedy = format!("see it with `sudo -l -U {name}`, and remove it with `visudo`");
        rules(name).map_or_else(Some, |rules| rules.map(|_| Problem::new("has a sudo rule", remedy)))
    }
}

impl<'a> Subject<'a> for Sudo<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let joins = |name: &&UserName| self.groups.iter().any(|group| !self.context.database.is_in(name, group));
        let admins = plan.members.iter().filter(|member| self.is_admin(member)).map(Member::name);
        let new: Vec<UserName> = admins.filter(joins).cloned().collect();
        let carry_out = Box::new(move |run: &mut Run| {
            for name in new {
                if run.may_serve(&name)
                    && let Some(problem) = admin_access(&name).unwrap_or_else(Some)
                {
                    run.report.note(Finding::warning(Some(&name), Topic::ACCOUNT, problem));
                }
            }
        });
        plan.steps.batches.push(Batch { phase: Phase::Homes, changes: Vec::new(), carry_out });
    }

    fn check(&self, plan: &RunPlan<'a>, checks: &mut Checks) {
        let exists = |member: &&Member<'_>| {
            self.context.ledger.account(member.name()).is_some()
                || self.context.database.users.contains_key(&**member.name())
        };
        let (admins, others): (Vec<_>, Vec<_>) =
            plan.members.iter().filter(exists).partition(|member| member.user.tier == Tier::Admin);
        for name in admins.into_iter().filter(|member| self.is_admin(member)).map(Member::name) {
            match admin_access(name) {
                Ok(Some(problem)) => checks.findings.push(Finding::warning(Some(name), Topic::ACCOUNT, problem)),
                found => checks.record(name, Topic::ACCOUNT, "has-sudo", found.err()),
            }
        }
        let found = pool::map(&others, 2 * pool::cores(), |member| self.excess_of(member.name()));
        for (member, problem) in others.iter().zip(found) {
            checks.record(member.name(), Topic::ACCOUNT, "no-sudo", problem);
        }
    }
}
