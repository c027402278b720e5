use crate::testbed::authentik::Authentik;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, INHERIT, REPO, team};

/// Runs every command at full verbosity under strace, which records each command line that any of them starts.
const EVERY_COMMAND: &str = r#"
    pu() { strace -f -qq -s 100000 -e trace=execve -A -o /root/command-lines provision-users -vvv "$@"; }
    both() { pu "$@"; pu "$@" --json; }
    as_dev1() { runuser -u dev1 -- provision-users -vvv "$@"; }
    echo MARKER-team | pu creds set team --kind anthropic --dry-run
    echo MARKER-team | pu creds set team --kind anthropic
    echo MARKER-own | pu creds set own --kind other --user dev1
    pu creds import /checkout/tests/fixtures/import.json
    both plan; pu rehearse; systemctl start provision-users
    echo MARKER-login | as_dev1 auth login github; as_dev1 auth login git; as_dev1 auth status; as_dev1 auth status --json
    echo '{"claudeAiOauth": "MARKER-flow"}' | runuser -u dev1 -- tee /home/dev1/.claude/.credentials.json >/dev/null
    echo MARKER-new | pu creds set own --user dev1
    both plan; both apply; both status; both creds list; both validate; both doctor || true
    echo MARKER-passphrase | pu creds backup /root/backup; echo MARKER-passphrase | pu creds restore /root/backup
    pu creds rotate-key || true
    pu cutover dev1 --confirm dev1 --force; pu cutover dev1 --rollback --force; pu import
    ps -eww -o args
    echo 'MARKER-[ofln]' | runuser -u dev2 -- grep -ras -D skip -f - /etc /home /srv /tmp /var /run /proc/[0-9]*/{environ,cmdline} || true
    pu offboard dev1 --hold; both offboard; pu offboard dev1 --stage revoke; pu offboard dev1 --release; pu apply
    journalctl --sync; journalctl -o verbose; cat /root/command-lines /root/backup; grep -rah '' /var/lib/provision-users /var/lib/prometheus
"#;

fn no_marker_shows(store: &str) {
    let host = Host::booted();
    host.install("t3");
    let (_vault, authentik) = (Vault::start(&host), Authentik::start(&host, ["dev.one"]));
    vault::post(&host, "secret/data/platform", &serde_json::json!({"data": {"other": "MARKER-field"}}));
    let extras = "variables: {OWN: {secret: own, users: [dev1]}}, files: {code/key: {secret: own, users: [dev1]}}";
    let credentials = format!("credentials: {{store: {store}, defaults: {{anthropic: team}}, {extras}}}\n");
    host.roster(&[&team(), INHERIT, REPO, &credentials, &vault::section(K8S_USERS), &authentik.section()].concat());
    host.sh("cp /checkout/systemd/provision-users.service /etc/systemd/system; systemctl daemon-reload");

    // The script is a file, so that its own text shows in no process list.
    host.write_secret("/root/script", EVERY_COMMAND);
    let run = host.run("bash -e /root/script");
    run.exits(0)
        .says("useradd")
        .says("back up their claude login")
        .hides("MARKER")
        .hides("OPENSSH PRIVATE")
        .hides(host.read("/etc/provision-users/vault-token").trim());
    assert_eq!(host.sh_as("dev1", "echo $OWN $GITHUB_TOKEN; cat code/key"), "MARKER-new MARKER-login\nMARKER-new");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_marker_shows_anywhere_with_the_embedded_store() {
    no_marker_shows("local");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_marker_shows_anywhere_with_the_vault_store() {
    no_marker_shows("vault");
}
