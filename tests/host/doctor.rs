use serde_json::json;

use crate::testbed::authentik::Authentik;
use crate::testbed::cluster::{ADMIN, Cluster};
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, INHERIT, REPO, team};

#[track_caller]
fn assert_caught(host: &Host, check: &str, said: &str) {
    let run = host.pu("doctor --json");
    let checks = run.exits(1).hides("MARKER").json()["checks"].clone();
    let caught = |each: &serde_json::Value| {
        each["check"] == check
            && each["cause"].as_str().is_some_and(|cause| cause.contains(said))
            && each["remedy"].is_string()
    };
    assert!(checks.as_array().unwrap().iter().any(caught), "{check} missed it: {}", run.stdout);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_fault_planted_on_the_host_is_caught() {
    let host = Host::booted();
    host.install("t3");
    host.converge(&format!("{}{INHERIT}{REPO}", team()));
    (3773..3776).for_each(|port| drop(host.server(port)));
    host.pu("doctor").exits(0).says("✓ base-readable, base-read-only");

    let unlocked =
        "install -d -m 775 /srv/tree; mkdir -p /srv/tree/.git/git-crypt/keys; ln -s /srv/tree /home/ops/code";
    let key = "echo '{\"env\": {\"ANTHROPIC_API_KEY\": \"MARKER\"}}'";
    for (check, said, plant, mend) in [
        ("base-readable", "/srv/base/rules/secrets.md", "chmod 600 /srv/base/rules/*", "chmod 644 /srv/base/rules/*"),
        ("base-read-only", "/srv/base/agents", "chmod 777 /srv/base/agents", "chmod 755 /srv/base/agents"),
        ("homes-closed", "/home/dev2", "chmod 711 /home/dev2", "chmod 700 /home/dev2"),
        ("tokens-closed", "/root/.vault-token", "chmod 711 /root; echo MARKER >/root/.vault-token", "chmod 700 /root"),
        ("unlocked-tree-closed", "/srv/tree", unlocked, "chmod o-rwx /srv/tree"),
        ("no-sudo", "group sudo", "gpasswd -a dev1 sudo", "gpasswd -d dev1 sudo"),
        ("no-sudo", "sudo rule", "echo 'dev1 ALL=NOPASSWD: /usr/bin/vi' >/etc/sudoers.d/x", "rm /etc/sudoers.d/x"),
        ("no-docker", "group docker", "gpasswd -a dev1 docker", "gpasswd -d dev1 docker"),
        ("no-docker", "/run/docker.sock", "install -m 666 /dev/null /run/docker.sock", "rm /run/docker.sock"),
        (
            "no-public-secret",
            "/srv/base/settings.json",
            &format!("{key} >/srv/base/settings.json"),
            "rm /srv/base/settings.json",
        ),
        (
            "no-public-secret",
            "/etc/claude-code/x.json",
            &format!("{key} >/etc/claude-code/x.json"),
            "rm /etc/claude-code/x.json",
        ),
        ("converged", "rules/base", "rm /home/dev1/.claude/rules/base", "provision-users"),
        ("server-answers", "port 3773", "pkill -STOP -u dev1", "pkill -CONT -u dev1"),
    ] {
        host.sh(plant);
        assert_caught(&host, check, said);
        host.sh(mend);
    }
    host.pu("doctor").exits(0);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_fault_planted_in_a_service_is_caught() {
    let host = Host::booted();
    host.install("t3");
    let (cluster, _vault) = (Cluster::start(&host), Vault::start(&host));
    let authentik = Authentik::start(&host, ["ops.login", "dev.one", "second98"]);
    let roster = [
        team(),
        cluster.section("rbac: manage"),
        vault::section(&format!("{K8S_USERS}, manage_policies: true")),
        authentik.section(),
    ]
    .concat();
    host.converge(&roster);
    (3773..3776).for_each(|port| drop(host.server(port)));
    host.sh("echo ops:words | chpasswd");
    host.pu("doctor").exits(0).says("cluster-access").says("vault-access").says("oidc-discovery").hides("warning");

    host.sh(&format!("{ADMIN} -n books create rolebinding extra --clusterrole admin --user dev1@example.com"));
    assert_caught(&host, "cluster-access", "can get secrets in books");
    host.sh(&format!(
        "{ADMIN} create clusterrolebinding extra --clusterrole system:aggregate-to-edit --user dev1@example.com"
    ));
    assert_caught(&host, "cluster-access", "can get secrets in kube-system");
    host.sh(&format!("{ADMIN} -n books delete rolebinding namespace-owner-d2"));
    assert_caught(&host, "cluster-access", "cannot create pods in books");
    vault::post(
        &host,
        "sys/policy/workstation-d2",
        &json!({"policy": "path \"secret/data/platform\" {capabilities = [\"read\"]}"}),
    );
    assert_caught(&host, "vault-access", "can read secret/data/platform");
    assert_caught(&host, "vault-access", "cannot read secret/data/namespaces/books");
    host.sh("rm /usr/local/bin/kubectl-oidc_login");
    assert_caught(&host, "kubelogin", "kubectl-oidc_login");
    host.roster(&roster.replace(&cluster.issuer.url, cluster.issuer.url.trim_end_matches('/')));
    assert_caught(&host, "oidc-discovery", "calls itself");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_scan_passes_over_names_examples_and_waived_paths() {
    let host = Host::cold();
    host.write("/srv/base/skills/db/cluster.json", r#"{"credential_secret": "pg-cluster-superuser"}"#);
    host.write("/srv/base/skills/db/SKILL.md", "-----BEGIN OPENSSH PRIVATE KEY-----\n...\n");
    host.converge(&format!("  {{}}\n{INHERIT}"));
    host.pu("doctor").exits(0);

    host.sh("cd /srv/base/skills/db; for key in sample sample2; do ssh-keygen -q -t ed25519 -N '' -f $key; chmod 644 $key; done");
    host.converge(&format!("  {{}}\n{INHERIT}host: {{scan_waivers: [/srv/base/skills/db/sample]}}\n"));
    assert_caught(&host, "no-public-secret", "secret in /srv/base/skills/db/sample2 on line 1");
    host.converge(&format!("  {{}}\n{INHERIT}host: {{scan_waivers: [/srv/base/skills/db]}}\n"));
    host.pu("doctor").exits(0);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_file_that_is_too_large_to_scan_is_named_and_not_passed() {
    let host = Host::cold();
    host.converge(&[crate::testbed::DEV1, crate::testbed::INHERIT].concat());
    host.sh("truncate -s 17M /srv/base/model.bin");
    host.pu("doctor").says("not scanned for secrets: /srv/base/model.bin").hides("no-public-secret");
}
