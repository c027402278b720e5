use serde_json::json;

use crate::testbed::cluster::{ADMIN, Cluster};
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{DEV1, Host, INHERIT, KUBECONFIG, OPS, REPO, team};

const CUTOVER: &str = "cutover dev1 --confirm dev1";

/// An account as a hand-run host has it: leaning on the admin's home, and in `docker`.
pub fn make_legacy(host: &Host) {
    host.converge(OPS);
    host.sh("useradd -m -G docker,code-shared -s /bin/bash dev1");
    host.sh_as(
        "dev1",
        "mkdir -p .claude/agents .kube; ln -s /home/ops/code code; ln -s ../../ops/.claude/skills .claude/skills
         ln -s /home/ops/.claude/agents/a.md .claude/agents/a.md; echo mine >.claude/agents/mine.md; echo {} >.claude.json
         echo admin-token >.kube/config; echo 'cd /home/ops/code; claude' >start-claude.sh; chmod +x start-claude.sh",
    );
    host.roster(&format!("{OPS}{DEV1}{INHERIT}{REPO}{KUBECONFIG}"));
}

fn account(host: &Host) -> String {
    host.contents("/home/dev1") + &host.sh("id dev1; getent passwd dev1; getent shadow dev1")
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_legacy_account_is_brought_to_its_tier_and_back_to_what_it_was() {
    let host = Host::cold();
    make_legacy(&host);
    host.apply();
    let before = account(&host);

    host.pu("cutover dev1").exits(1).says("--confirm dev1");
    host.pu("cutover dev1 --dry-run")
        .exits(0)
        .says("leave group docker")
        .says("replace the link ~/code -> /home/ops/code");
    assert_eq!(account(&host), before);
    host.pu(CUTOVER).exits(0);
    host.apply().hides("dev1");
    let seen = "id -Gn; git -C code status --porcelain; cat .claude/agents/mine.md .kube/config.before-*; ls .claude/skills .claude/agents | xargs
                readlink start-claude.sh; grep -c oidc-login .kube/config";
    let expected = "dev1\nmine\nadmin-token\n.claude/agents: base mine.md .claude/skills: release-notes\n/usr/local/bin/start-claude\n1";
    assert_eq!(host.sh_as("dev1", seen), expected);

    host.pu(CUTOVER).exits(0).says("No changes");
    host.pu("cutover dev1 --rollback").exits(0);
    assert_eq!(account(&host), before);
    host.pu("cutover dev1 --rollback").exits(1).says("no cutover of dev1 is on record");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_rollback_keeps_the_work_done_in_the_new_clone() {
    let host = Host::cold();
    make_legacy(&host);
    // The work falls between a cutover that fails for another reason and the one that finishes it.
    host.sh("mv /srv/managed-settings.json /srv/away");
    host.pu(CUTOVER).exits(1);
    host.sh_as("dev1", "echo idea >code/draft");
    host.sh("mv /srv/away /srv/managed-settings.json");
    host.pu(CUTOVER).exits(0);

    host.pu("cutover dev1 --rollback").exits(0);
    assert_eq!(host.sh_as("dev1", "readlink code; cat code.after-cutover-*/draft"), "/home/ops/code\nidea");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_busy_user_is_waited_for_and_a_failed_check_counts_as_busy() {
    let host = Host::booted();
    host.install("t3");
    make_legacy(&host);
    host.apply();
    host.sh("loginctl enable-linger dev1");
    let server = host.server(3774)["pid"].clone();
    let work = host.sh("setsid setpriv --reuid dev1 sleep 9000 >/dev/null 2>&1 & echo $!");
    host.until("pgrep -u dev1 sleep");

    host.pu(&format!("{CUTOVER} --wait 0")).exits(1).says(&format!("counts as busy: PID {work}"));
    host.run(&format!("strace -o /dev/null -P /proc -e inject=openat:error=EIO provision-users {CUTOVER} --wait 0"))
        .exits(1)
        .says("busy: cannot list the processes");
    host.sh(&format!("provision-users {CUTOVER} 2>/tmp/log & until grep -q waiting /tmp/log; do sleep 0.1; done; kill {work}; wait $!"));
    let restarted = host.server(3774)["pid"].clone();
    assert_ne!(restarted, server);
    assert_eq!(host.sh("ps -u dev1 -o supgid= | grep -v - | sort -u | xargs"), "1001");

    host.sh("setsid setpriv --reuid dev1 sleep 9000 >/dev/null 2>&1 &");
    host.pu("cutover dev1 --rollback --force").exits(0);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_demotion_aligns_k8s_users_rbac_and_vault_and_a_rollback_undoes_that() {
    let host = Host::cold();
    let (cluster, server) = (Cluster::start(&host), Vault::start(&host));
    let sections = cluster.section("rbac: manage") + &vault::section(&format!("{K8S_USERS}, manage_policies: true"));
    host.converge(&(team().replace("power-user", "admin") + &sections));
    let token = server.login(&host, "dev1@example.com");
    let standing = || {
        let can = |deed: &str| host.holds(&format!("{ADMIN} auth can-i {deed} --as dev1@example.com"));
        (
            vault::entries(&host)["dev1"]["role"].clone(),
            [can("get secrets"), can("list pods"), vault::reads(&host, &token, "x"), host.holds("id dev1 | grep sudo")],
        )
    };

    host.roster(&(team() + &sections));
    host.apply_exiting(1).says("nothing new is granted");
    assert_eq!(standing(), (json!("admin"), [true; 4]));
    host.pu(CUTOVER).exits(0);
    assert_eq!(standing(), (json!("power-user"), [false, true, false, false]));
    host.apply().hides("beyond");
    host.pu("cutover dev1 --rollback").exits(0);
    assert_eq!(standing(), (json!("admin"), [true; 4]));
    host.run(&format!("{ADMIN} get clusterrolebindings")).hides("readonly-dev1");
    host.assert_converged();
}
