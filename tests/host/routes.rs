use serde_json::json;

use crate::testbed::{DEV1, Host, OPS, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_maps_have_the_form_that_their_readers_expect() {
    let host = Host::cold();
    host.converge(&format!("{OPS}  dev1: {{authentik_user: dev.one@example.com, k8s_user: dev1, tier: power-user}}\n"));

    assert_eq!(host.sh("grep -hv '^#' /etc/ttyd-user-map /etc/ttyd-admins"), "dev.one=dev1\nops.login=ops\nops");
    assert_eq!(
        host.run("cat /etc/t3-serve/dispatch.json").json(),
        json!({"dev.one": {"os_user": "dev1", "port": 3773}, "ops.login": {"os_user": "ops", "port": 3774}})
    );
    assert_eq!(host.sh("stat -c %a /etc/ttyd-* /etc/t3-serve/dispatch.json | uniq"), "644");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn routes_from_before_the_first_run_are_kept_and_later_ones_are_drift() {
    let host = Host::cold();
    host.sh("useradd -m founder; echo boss=founder >/etc/ttyd-user-map");
    host.converge(DEV1).says("kept for accounts outside the roster: founder");

    host.sh("echo intruder=dev1 >>/etc/ttyd-user-map");
    host.apply().says("-intruder=dev1");
    assert_eq!(host.sh("grep -v '#' /etc/ttyd-user-map"), "boss=founder\ndev.one=dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn ports_step_over_listeners_and_the_dispatcher_and_an_env_file_keeps_its_lines() {
    let host = Host::cold();
    host.install("t3");
    host.sh("setsid t3 --port 3774 >/dev/null 2>&1 &");
    host.server(3774);
    host.write("/etc/t3-serve/u0.env", "# mine\nNODE_OPTIONS=--max-old-space-size=512");
    host.write("/etc/t3-serve/u1.env", "T3_PORT=5000\n");

    host.converge(&(0..8).map(|n| user(&format!("u{n}"), "")).collect::<String>());
    assert_eq!(host.sh("jq '.[].port' /etc/t3-serve/dispatch.json | xargs"), "3773 5000 3775 3776 3777 3778 3779 3781");
    assert_eq!(host.read("/etc/t3-serve/u0.env"), "# mine\nNODE_OPTIONS=--max-old-space-size=512\nT3_PORT=3773\n");
}
