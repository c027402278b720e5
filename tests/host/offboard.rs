use serde_json::json;

use crate::testbed::authentik::Authentik;
use crate::testbed::cluster::{ADMIN, Cluster};
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{DEV1, DEV2, Host, INHERIT, OPS, REPO, user};

pub const NO_GRACE: &str = "offboard: {grace_days: 0}\n";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_person_is_walked_from_onboarding_to_destruction_and_back() {
    let host = Host::booted();
    host.install("t3");
    let (cluster, server, authentik) =
        (Cluster::start(&host), Vault::start(&host), Authentik::start(&host, ["ops.login", "second98"]));
    let entry =
        json!({"role": "namespace-owner", "email": "dev2@example.com", "namespaces": ["books"], "quota": {"cpu": "2"}});
    vault::set_entries(&host, &json!({"d2": entry}));
    let vault_section = vault::section(&format!("{K8S_USERS}, manage_policies: true"));
    let without =
        [OPS, INHERIT, REPO, NO_GRACE, &cluster.section("rbac: manage"), &vault_section, &authentik.section()].concat();
    let with = DEV2.replace("[books]", &format!("[books], ssh_keys: ['{}']", host.ssh_key("dev2"))) + &without;
    let stage = |stage: &str| _ = host.pu(&format!("offboard dev2 --stage {stage}")).exits(0).says("Receipt: ");
    let identity = || {
        host.sh("getent passwd dev2; getent shadow dev2; id dev2; grep dev2 /etc/subuid; cat /etc/t3-serve/dev2.env")
    };

    host.converge(&with);
    host.sh("echo dev2:hunter2 | chpasswd; chage --expiredate 2099-01-01 dev2; cp /home/dev2/.kube/config /root/saved");
    host.sh_as("dev2", "echo work >notes");
    cluster.await_oidc(&host);
    let (original, saved_token) = (identity(), server.login(&host, "dev2@example.com"));
    // By SSH, through the gate to their server, with a saved kubeconfig, and in Vault.
    let can = || {
        let is_routed = authentik.members().contains(&"second98".into())
            && host.read("/etc/t3-serve/dispatch.json").contains("dev2");
        [
            host.ssh("dev2", "cat notes").stdout == "work\n",
            if is_routed {
                host.server(3773)["uid"] == 1000
            } else {
                host.holds("curl -s 127.0.0.1:3773 || grep dev2 /etc/ttyd-user-map")
            },
            host.holds("USER=dev2 kubectl --kubeconfig /root/saved get pods"),
            vault::reads(&host, &server.login(&host, "dev2@example.com"), "namespaces/books/db"),
        ]
    };
    let come_back = || {
        host.converge(&with);
        assert_eq!((can(), identity(), &vault::entries(&host)["d2"]), ([true; 4], original.clone(), &entry));
    };
    let leave = |revoked: bool| {
        host.roster(&without);
        stage("cut");
        assert_eq!(can(), [false, false, true, true]);
        if revoked {
            stage("revoke");
            assert_eq!((can(), vault::entries(&host).get("d2")), ([false; 4], None));
        }
        host.apply().says("offboarding is pending");
        assert_eq!(can(), [false, false, !revoked, !revoked]);
    };
    assert_eq!(can(), [true; 4]);
    leave(false);
    come_back();
    leave(true);
    assert!(!vault::reads(&host, &saved_token, "namespaces/books/db"));
    come_back();
    leave(true);

    stage("3 --confirm dev2");
    host.sh(&format!("if id dev2 || test -e /home/dev2; then exit 1; fi; {ADMIN} get namespace books"));
    assert_eq!(can(), [false; 4]);
    host.apply().hides("dev2");
    host.pu("restore dev2 --from /var/backups/provision-users/dev2-*.tar.zst").exits(0);
    assert_eq!(can(), [false; 4]);
    come_back();
    assert_eq!(
        host.sh("jq -r .action /var/lib/provision-users/audit.jsonl | xargs"),
        "cut cut revoke cut revoke destroy restore"
    );
    host.until("journalctl -o cat EVENT=audit ACTION=destroy | grep -q 'dev2: destroy, run by root'");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn everything_that_runs_as_them_ends_stays_ended_and_comes_back_with_them() {
    let host = Host::booted();
    let with = format!("{OPS}{}", user("dev1", &format!(", ssh_keys: ['{}']", host.ssh_key("dev1"))));
    host.converge(&with);
    host.sh("loginctl enable-linger dev1");
    host.write(
        "/tmp/again.service",
        "[Service]\nExecStart=sleep 9000\nRestart=always\n[Install]\nWantedBy=default.target\n",
    );
    let plant = "systemctl --user enable --now /tmp/again.service; echo '* * * * * sleep 50' | crontab; echo 'sleep 50' | at now + 1 day
                 setsid nohup sleep 9001 >/dev/null 2>&1 &";
    host.ssh("dev1", plant).exits(0);
    host.sh("subuid=$(grep dev1 /etc/subuid | cut -d: -f2)
             for uid in dev1 $subuid; do setsid setpriv --reuid $uid sh -c 'trap \"\" TERM; exec sleep 9002' >/dev/null 2>&1 & done");
    host.until("[ $(pgrep -cfx 'sleep 900.') = 4 ]");
    let jobs = "crontab -u dev1 -l 2>/dev/null || true; atq | cut -f1; ls /var/lib/systemd/linger";
    let before = host.sh(jobs);

    host.roster(OPS);
    host.pu("offboard dev1 --stage cut --dry-run").exits(0).says("lock and expire");
    assert_eq!(host.sh(jobs), before);
    host.pu("offboard dev1 --stage 1").exits(0);
    host.apply();
    assert_eq!(host.sh("pgrep -au dev1 || true; pgrep -afx 'sleep [0-9]+' || true"), "");
    host.sh("systemctl restart systemd-logind cron atd");
    assert_eq!(host.sh(&format!("{jobs}; pgrep -afx 'sleep [0-9]+' || true")), "");
    // A daemon that is starting may hold their UID for a moment.
    host.until("! pgrep -u dev1");
    assert_ne!(host.ssh("dev1", "true").code, 0);
    host.pu("offboard dev1 --stage cut").exits(0).says("No changes");

    host.converge(&with);
    assert_eq!(host.sh(jobs), before);
    host.until("pgrep -u dev1 -fx 'sleep 9000'");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_survivor_fails_the_stage_and_is_named_by_pid() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}"));
    let keeper = host.sh("setsid sh -c 'while :; do setpriv --reuid dev1 sleep 9000; done' >/dev/null 2>&1 & echo $!");
    host.roster(OPS);

    let run = host.pu("offboard dev1 --stage cut");
    run.exits(1).says(&format!("still running: PID {} (sleep", host.sh("pgrep -u dev1"))).says("The cut is unfinished");
    host.pu("offboard dev1 --stage revoke").exits(1).says("revoke comes after cut");
    host.sh(&format!("kill {keeper}"));
    host.pu("offboard dev1 --stage cut").exits(0);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_gate_refuses_and_changes_nothing() {
    let host = Host::cold();
    host.converge(&format!("{OPS}{DEV1}{DEV2}"));
    host.sh("useradd -m handmade");
    let refused = |command: &str, said: &str| {
        let before = host.snapshot("/etc /home /var/lib/provision-users");
        host.run(command).exits(1).says(said);
        assert_eq!(host.snapshot("/etc /home /var/lib/provision-users"), before);
    };
    refused("provision-users offboard dev1 --stage cut", "still in the roster");
    refused("provision-users offboard nobody-here --stage cut", "the ledger does not know");
    refused("provision-users offboard handmade --stage cut", "the ledger does not know");
    refused("provision-users offboard daemon --stage cut", "system account");
    refused("provision-users offboard ops --hold", "last admin");
    host.roster(&format!("{OPS}{DEV2}"));
    refused("SUDO_USER=dev1 provision-users offboard dev1 --stage cut", "cannot offboard yourself");
    refused("provision-users offboard dev1 --stage revoke", "revoke comes after cut");
    host.pu("offboard").exits(0).says("dev1  -         no    cut   now");

    host.run("SUDO_USER=ops provision-users offboard dev1 --stage cut").exits(0);
    assert_eq!(host.sh("jq -r '.by, .finished' /var/lib/provision-users/receipts/dev1-*-cut.json"), "ops\ntrue");
    refused("provision-users offboard dev1 --stage destroy --confirm dev1", "destroy comes after revoke");
    host.pu("offboard dev1 --stage revoke").exits(0);
    refused("provision-users offboard dev1 --stage destroy --confirm dev1", "the grace period lasts until");
    assert!(host.pu("offboard --json").json()["pending_offboardings"][0]["not_before"].is_string());
    host.roster(&format!("{OPS}{DEV2}{NO_GRACE}"));
    refused("provision-users offboard dev1 --stage destroy", "--confirm dev1");
    refused("provision-users offboard dev1 --stage destroy --confirm dev2", "--confirm dev1");
    host.pu("offboard dev1").exits(64);

    host.roster(&format!("{OPS}{DEV2}{}", user("dev1", "")));
    host.apply_exiting(1).says("it does not pass to dev1.login");
    assert_eq!(host.sh("getent shadow dev1 | cut -d: -f2,8"), "!*:1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hold_outranks_the_roster_until_it_is_released() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["ops.login", "dev.one"]);
    host.converge(&format!("{OPS}{DEV1}{}", authentik.section()));
    let local = "getent shadow dev1 | cut -d: -f2,8; grep dev1 /etc/ttyd-user-map || true; systemctl is-enabled t3-serve@dev1 || true";
    let standing = || (host.sh(local), authentik.members().len());

    host.pu("offboard dev1 --stage cut --hold").exits(0);
    host.apply().says("is held");
    assert_eq!(standing(), ("!*:1\ndisabled".into(), 1));
    host.pu("offboard dev1 --release").exits(0);
    host.apply();
    assert_eq!(standing(), ("*:\ndev.one=dev1\nenabled".into(), 2));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn when_authentik_fails_the_local_part_goes_through_and_the_stage_can_be_run_again() {
    let host = Host::cold();
    let authentik = Authentik::start(&host, ["ops.login", "dev.one"]);
    host.converge(&format!("{OPS}{DEV1}{}", authentik.section()));
    host.roster(&format!("{OPS}{}", authentik.section()));
    authentik.state().sessions = (1..=150).map(|id| (id, 2)).chain([(151, 1)]).collect();
    authentik.state().refresh_tokens = [(1, 2), (2, 1)].into();
    authentik.state().is_superuser = true;

    authentik.state().failing = Some("groups");
    host.pu("offboard dev1 --stage cut").exits(1).says("Authentik answered 500");
    assert_eq!(host.sh("getent shadow dev1 | cut -d: -f8; grep dev1 /etc/ttyd-user-map || true"), "1");
    authentik.state().failing = Some("page=2");
    host.pu("offboard dev1 --stage cut").exits(0);
    assert_eq!(authentik.members(), ["ops.login"]);

    host.pu("offboard dev1 --stage revoke --end-sessions").exits(1).says("The revoke is unfinished");
    assert_eq!(host.pu("offboard --json").json()["pending_offboardings"][0]["next"], "revoke");
    authentik.state().failing = None;
    host.pu("offboard dev1 --stage revoke --end-sessions").exits(0);
    let state = authentik.state();
    assert_eq!((&state.sessions, &state.refresh_tokens), (&[(151, 1)].into(), &[(2, 1)].into()));
    drop(state);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn revoke_ends_a_service_accounts_tokens_and_reports_a_grant_that_is_not_ours() {
    let host = Host::cold();
    let _cluster = Cluster::start(&host);
    let section = "kubernetes: {kubeconfig: kubeconfig, login: service-account, rbac: manage}\n";
    host.converge(&format!("{OPS}{DEV1}{section}"));
    host.sh(&format!("cp -r /home/dev1/.kube /root/saved; {ADMIN} -n default create rolebinding extra --clusterrole view --serviceaccount workstation-users:user-dev1"));
    host.roster(&format!("{OPS}{section}"));
    host.pu("offboard dev1 --stage cut").exits(0);
    host.sh("kubectl --kubeconfig /root/saved/config get pods -A");

    host.pu("offboard dev1 --stage revoke").exits(1).says("still grants them RoleBinding default/extra");
    host.run("kubectl --kubeconfig /root/saved/config get pods -A").exits(1);
    host.sh(&format!("{ADMIN} -n default delete rolebinding extra"));
    host.pu("offboard dev1 --stage revoke").exits(0);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_account_that_only_had_a_route_can_be_cut() {
    let host = Host::cold();
    host.sh("useradd -m founder; echo boss=founder >/etc/ttyd-user-map");
    host.converge(OPS);

    host.pu("offboard founder --stage cut").exits(0);
    host.apply().hides("kept for accounts");
    assert_eq!(host.sh("grep -v '#' /etc/ttyd-user-map; getent shadow founder | cut -d: -f8"), "ops.login=ops\n1");
}
