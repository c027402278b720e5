use crate::testbed::{DEV1, Host, INHERIT, KUBECONFIG, OPS, REPO, user};

const TICK: &str = "systemctl start provision-users.service";

fn host_with_our_units() -> Host {
    let host = Host::booted();
    host.install("t3");
    host.sh("cp /checkout/systemd/provision-users.* /etc/systemd/system; systemctl daemon-reload");
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_timer_onboards_a_user_heals_drift_and_leaves_structured_records() {
    let host = host_with_our_units();
    host.roster(&format!("{DEV1}{INHERIT}{REPO}"));
    host.sh("mkdir /etc/systemd/system/provision-users.timer.d
             printf '[Timer]\\nOnActiveSec=0\\nAccuracySec=1ms\\n' >/etc/systemd/system/provision-users.timer.d/now.conf
             systemctl daemon-reload; systemctl start provision-users.timer");

    let server = host.server(3773);
    assert_eq!(server["uid"].to_string(), host.sh("id -u dev1"));
    assert_eq!(
        server["argv"],
        serde_json::json!(["serve", "--host", "127.0.0.1", "--port", "3773", "--base-dir", "/home/dev1/.t3"])
    );
    host.until("journalctl -o cat EVENT=summary | grep -q .");

    let healed = "/home/dev1/.claude /etc/ttyd-user-map /etc/systemd/system/multi-user.target.wants";
    let before = host.contents(healed);
    host.sh(&format!(
        "rm /home/dev1/.claude/rules/base /etc/ttyd-user-map; systemctl disable -q t3-serve@dev1; {TICK}"
    ));
    assert_eq!(host.contents(healed), before);
    assert_eq!(host.server(3773)["pid"], server["pid"]);
    host.until("journalctl -o cat EVENT=change USER=dev1 SUBJECT=clone | grep -q 'clone /srv/infra.git'");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_path_unit_answers_a_roster_edit_and_a_changed_base() {
    let host = host_with_our_units();
    host.install("codex");
    host.converge(&format!("{OPS}{INHERIT}"));
    host.sh("systemctl start provision-users.path");

    host.roster(&format!("{OPS}{DEV1}{INHERIT}"));
    host.until("id dev1 && ! systemctl is-active provision-users.service | grep -q activating");
    host.sh("mkdir /srv/base/skills/new");
    host.until("test -L /home/dev1/.claude/skills/new");
    for file in ["rules/secrets.md", "CLAUDE.md"] {
        host.until("! systemctl is-active provision-users.service | grep -q activating");
        host.sh(&format!("echo 'edited {file}' >>/srv/base/{file}"));
        host.until(&format!("grep -q 'edited {file}' /etc/codex/config.toml"));
    }
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hand_made_account_keeps_everything_byte_for_byte_with_the_same_process_and_port() {
    let host = Host::booted();
    host.install("t3");
    host.write("/etc/systemd/system/t3-serve@.service", "[Service]\nUser=%i\nEnvironmentFile=/etc/t3-serve/%i.env\nExecStart=t3 serve --port $T3_PORT\n[Install]\nWantedBy=multi-user.target\n");
    host.write("/etc/t3-serve/dev1.env", "T3_PORT=3901\nEXTRA=1\n");
    host.sh("groupadd docker; useradd -m -G docker -s /bin/zsh dev1; systemctl daemon-reload; systemctl enable -q --now t3-serve@dev1");
    host.sh_as(
        "dev1",
        "mkdir -p .claude/skills/own .kube; echo {} >.claude.json; echo mine >.kube/config; ln -s /srv code",
    );
    let theirs = "/home/dev1 /etc/t3-serve/dev1.env /etc/systemd/system/t3-serve@.service";
    let identity = "getent passwd dev1; getent shadow dev1; id dev1";
    let before = (host.server(3901)["pid"].clone(), host.snapshot(theirs), host.sh(identity));

    host.converge(&format!("{OPS}{DEV1}{INHERIT}{REPO}{KUBECONFIG}")).says("beyond the power-user tier: docker");
    assert_eq!((host.server(3901)["pid"].clone(), host.snapshot(theirs), host.sh(identity)), before);
    assert_eq!(host.sh("jq '.\"dev.one\".port' /etc/t3-serve/dispatch.json"), "3901");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn parking_stops_every_unit_cleanly_and_unparking_brings_them_back() {
    let host = Host::booted();
    host.install("t3");
    host.sh(
        "ln -s t3 /usr/local/bin/playwright-mcp; cp /checkout/systemd/playwright-mcp@.service /etc/provision-users",
    );
    let services = "services: {playwright-mcp: {ports: 8931-8999, template: playwright-mcp@.service}}\n";
    host.converge(&format!("{}{services}", user("dev1", "")));
    assert_eq!(host.server(3773)["uid"], host.server(8931)["uid"]);

    host.converge(&format!("{}{services}", user("dev1", ", parked: true")));
    assert_eq!(
        host.sh("systemctl show --value -p ActiveState t3-serve@dev1 playwright-mcp@dev1 | xargs"),
        "inactive inactive"
    );
    host.sh("! pgrep -u dev1; grep -q dev1 /etc/ttyd-user-map");
    host.converge(&format!("{}{services}", user("dev1", "")));
    host.server(8931);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_server_reads_no_file_in_a_home_as_root_and_outlives_an_oom_kill() {
    let host = Host::booted();
    host.install("t3");
    host.converge(&user("dev1", ", parked: true"));
    host.write_secret("/root/stolen", "TOKEN=MARKER\n");
    host.sh_as("dev1", "mkdir -p .config/workstation; ln -s /root/stolen .config/workstation/env");

    host.converge(&user("dev1", ""));
    assert!(!host.server(3773).to_string().contains("MARKER"));
    assert_eq!(
        host.sh("systemctl show -p OOMPolicy -p MemoryHigh t3-serve@dev1 | sort | xargs"),
        "MemoryHigh=infinity OOMPolicy=continue"
    );
    host.write(
        "/etc/provision-users/x@.service",
        "[Service]\nUser=%i\nEnvironmentFile=-/home/%i/.env\nExecStart=/bin/true\n",
    );
    host.roster(&format!("{}services: {{x: {{template: x@.service}}}}\n", user("dev1", "")));
    host.apply_exiting(1).says("systemd reads an EnvironmentFile as root");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn starts_are_queued_so_that_a_run_inside_the_boot_does_not_deadlock() {
    let host = Host::booted();
    host.install("t3");
    host.roster(DEV1);
    host.write(
        "/etc/systemd/system/early.service",
        "[Unit]\nBefore=t3-serve@dev1.service\n[Service]\nType=oneshot\nExecStart=provision-users\n",
    );

    host.sh("systemctl daemon-reload; timeout 100 systemctl start early");
    host.server(3773);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn without_systemd_or_t3_units_are_enabled_and_the_report_says_why_they_are_not_up() {
    let host = Host::cold();
    host.converge(DEV1).says("systemd is not running").says("t3 is not installed");
    assert_eq!(host.sh("systemctl is-enabled t3-serve@dev1"), "enabled");
}
