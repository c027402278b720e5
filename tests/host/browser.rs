//! A person's visit, in real Chromium.

use crate::testbed::recorder::Recorder;
use crate::testbed::visitor::{BEHIND_PROXY, SECRET};
use crate::testbed::{Host, INHERIT, KUBECONFIG, OPS, REPO, part, user};

const BROWSE: &str = "cd /checkout/tests/testbed/browser; /opt/ai-tools/bin/node";
const KEY: &str = "sk-ant-api03-MARKER-pasted-0123456789";
const JUPYTER: &str = "services: {jupyter: {ports: 8800-8899, template: jupyter@.service, web: true}}\n";

fn host_with_tools() -> Host {
    let host = Host::web();
    for tool in ["t3", "claude", "jupyter-lab"] {
        host.install(tool);
    }
    host.sh("cp /checkout/systemd/jupyter@.service /etc/provision-users");
    host
}

/// `prepare` gives the address at which to begin.
fn first_visit(gateway: &str, login: &str, prepare: impl Fn(&Host) -> String) {
    let host = host_with_tools();
    host.write_secret("/etc/provision-users/gateway-secret", SECRET);
    let ann = "  ann: {authentik_user: dwho, k8s_user: ann, tier: power-user}\n";
    host.converge(&[ann, "credentials: {}\n", JUPYTER, gateway].concat());
    host.server(3773);
    host.until("curl -s http://127.0.0.1:8800/");
    host.sh(&format!("{BROWSE} journey.js {} {KEY} {login}", prepare(&host)));
    assert_eq!(host.sh("find /run/jupyter-ann -type s -name 'kernel-*' | wc -l"), "5");
    host.run_as("ann", "provision-users auth").says("`jupyter@ann.service` keeps the login that it started with");
    host.run("journalctl -o verbose; cat /var/log/nginx/*").hides("MARKER");

    // The recorder needs the proxy's port.
    host.sh("systemctl stop nginx caddy 'traefik*'");
    assert_eq!(Recorder::start(&host).ask(&host, "ann", "claude").key(), Some(KEY));
    host.apply();
}

fn first_visit_through(proxy: &str) {
    first_visit(&BEHIND_PROXY.replace("gateway: {", "gateway: {url: 'https://t3.example.com', "), "dwho", |host| {
        host.sh(&format!("/checkout/tests/testbed/sso {proxy} /etc/provision-users/gateway-secret"));
        "https://t3.example.com/".into()
    });
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn through_nginx_a_member_gets_t3_the_terminal_a_login_and_jupyter_and_others_are_refused() {
    first_visit_through("nginx");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn through_caddy_a_member_gets_t3_the_terminal_a_login_and_jupyter_and_others_are_refused() {
    first_visit_through("caddy");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn through_traefik_a_member_gets_t3_the_terminal_a_login_and_jupyter_and_others_are_refused() {
    first_visit_through("traefik");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn with_only_a_link_a_member_gets_t3_the_terminal_a_login_and_jupyter() {
    first_visit("gateway: {}\n", "", |host| host.sh("provision-users open ann"));
}

/// It leaves the screenshots in the testbed's cache, to be looked at.
#[test]
#[ignore = "needs the testbed: run tests/run"]
fn every_page_passes_axe_in_light_in_dark_and_on_a_phone() {
    let host = host_with_tools();
    host.install("codex");
    let team = [OPS, &user("dev1", ", name: Dev One"), &user("dev2", ", parked: true")].concat();
    let sections = [INHERIT, REPO, KUBECONFIG, JUPYTER, "gateway: {}\ncapacity: {memory_per_user_mb: 2048}\n"].concat();
    host.sh("hostname work1");
    host.converge(&format!("{team}{}{sections}credentials: {{}}\n", user("dev3", "")));
    let soon = "--expires $(date -d '+3 days' +%F)";
    host.sh(&format!("echo sk-0123456789abcdefghij | provision-users creds set team-openai --kind openai {soon}"));
    host.converge(&format!("{team}{sections}credentials: {{defaults: {{openai: team-openai}}}}\n"));
    host.until("for port in 3773 3775 8800; do curl -s http://127.0.0.1:$port/ || exit; done");
    host.apply();
    host.sh_as("dev1", "echo 0123456789 | provision-users auth set CLOUD_TOKEN");

    host.sh(&format!("mkdir /srv/shots; {BROWSE} pages.js /srv/shots"));
    host.copy_out("/srv/shots", &part("").join("screenshots"));
}
