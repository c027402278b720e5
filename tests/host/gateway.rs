//! Signing in, and arriving at one's own servers.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::testbed::visitor::{BEHIND_PROXY, ORIGIN, SECRET, Visitor, front_door, link};
use crate::testbed::{Host, OPS, eventually, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_link_works_once_and_leads_to_a_paired_t3() {
    let host = Host::web();
    host.install("t3");
    host.converge(&(user("ann", "") + &user("bob", "")));
    host.run_as("ann", "provision-users open").exits(1).says("gateway: {}");
    host.converge(&(user("ann", "") + &user("bob", "") + "gateway: {}\n")).hides("warning");
    host.server(3773);

    let (ann, path) = (Visitor::stranger(&host), link(&host, "ann"));
    ann.get("/healthz").is(200);
    ann.load("/").is(401).says("provision-users open");
    assert!(ann.get("/_workstation/api/workstation").is(401).json()["remedy"].is_string());
    ann.get(&path).is(303).says("httponly");
    ann.load("/").is(200).says("t3 of ann: paired").says("set-cookie: t3_session_3773_");
    ann.load("/some/thread").says("t3 of ann: paired").hides("set-cookie");
    Visitor::stranger(&host).load(&path).is(401).says("used up");

    // A session of t3 can end before its cookie. Only a page load pairs again.
    host.sh("rm /home/ann/.t3/sessions/*");
    assert_eq!(ann.get("/api/threads").hides("set-cookie").json()["authenticated"], false);
    assert_eq!(ann.connect("/ws", Some(ORIGIN)).err(), Some(401));
    ann.load("/").says("t3 of ann: paired");

    host.run_as("ann", "provision-users open bob").exits(1).says("only root");
    host.pu("open nobody-here").exits(1).says("no route");
    let made = host.run("SUDO_USER=boss provision-users open bob --json").exits(0).json();
    let path = made["url"].as_str().unwrap().strip_prefix(ORIGIN).unwrap();
    ann.load(path).is(403).says("another person");
    Visitor::stranger(&host).ask(path, "-L -H 'Accept: text/html'").says("t3 of bob: paired");
    host.until("journalctl EVENT=audit USER=bob -o cat | grep 'sign-in link' | grep -q boss");
    host.until("journalctl EVENT=audit USER=ann -o cat | grep -q 'sign in'");
    host.run("journalctl -o cat").hides(path.rsplit('/').next().unwrap()).hides("Token:");

    let (cookies, mut socket) = (ann.cookies(), ann.echo());
    ann.ask("/_workstation/sign-out", &format!("-X POST -H 'Origin: {ORIGIN}'")).is(303);
    socket.ends();
    Visitor::stranger(&host).with("Cookie", &cookies).get("/").is(401);

    let metrics = "/var/lib/prometheus/node-exporter/provision-users-gateway.prom";
    host.until(&format!("grep -qx 'provision_users_gateway_sign_ins_total{{by=\"link\"}} 2' {metrics}"));
    host.sh(&format!("/opt/tools/promtool check metrics <{metrics}"));
    host.pu("doctor").exits(0).says("gateway-answers");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_proxy_names_a_login_and_routes_follow_the_roster_without_a_restart() {
    let with_domain = "  cy: {authentik_user: cy@example.com, k8s_user: cy, tier: power-user}\n";
    let host = front_door(with_domain);
    let account = |login: &str| {
        let answer = Visitor::by_proxy(&host, login).get("/_workstation/api/workstation");
        if answer.status == 200 { answer.json()["user"].clone() } else { answer.status.into() }
    };
    let logins = ["ann.login", "ann.login@any.example", "cy@example.com", "cy", "cy@other.example", "ann", "dee.login"];
    assert_eq!(json!(logins.map(account)), json!(["ann", "ann", "cy", 403, 403, 403, 403]));

    let process = || host.sh("systemctl show -P MainPID provision-users-gateway");
    let (before, mut socket) = (process(), Visitor::by_proxy(&host, "ann.login").echo());
    let team = [user("ann", ""), user("bob", ""), with_domain.into(), user("dee", "")].concat();
    host.converge(&(team.clone() + BEHIND_PROXY));
    assert_eq!(account("dee.login"), "dee");
    assert!(socket.echoes());
    assert_eq!(process(), before);

    // A secret that cannot be read changes nothing, and a new one ends what the old one let in.
    host.sh("rm /etc/provision-users/gateway-secret");
    host.apply_exiting(1).says("openssl rand");
    assert!(socket.echoes());
    host.write("/etc/provision-users/gateway-secret", format!("{SECRET}new"));
    host.apply().says("can sign in as anyone");
    socket.ends();
    assert_eq!(account("ann.login"), 401);

    let ann = Visitor::by_link(&host, "ann");
    host.converge(&team).says("lets nobody in");
    ann.get("/").is(401);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_gateway_has_no_privilege_and_sees_no_home() {
    let host = front_door("");
    let process = host.sh("systemctl show -P MainPID provision-users-gateway");
    host.run(&format!("cat /proc/{process}/status")).says("CapBnd:\t0000000000000000").says("NoNewPrivs:\t1");
    assert_eq!(host.sh(&format!("ps -o user:32= {process}")), "provision-gateway");
    host.run("sudo -l -U provision-gateway").says("not allowed");
    for folder in ["home", "etc/provision-users", "var/lib/provision-users"] {
        assert_eq!(host.sh(&format!("ls -A /proc/{process}/root/{folder}")), "");
    }
    host.sh("systemctl stop provision-users-gateway.service");
    host.run_as("bob", "python3 -m http.server --bind 127.0.0.1 3780").exits(1).says("Address already in use");
    Visitor::by_proxy(&host, "ann.login").load("/").says("t3 of ann: paired");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_server_that_is_stopped_starting_parked_or_missing_says_what_to_do() {
    let host = front_door("");
    let ann = Visitor::by_proxy(&host, "ann.login");
    host.sh("systemctl stop t3-serve@ann");
    ann.load("/").is(503).says("Your t3 is stopped").says("Start it again");
    assert!(ann.get("/api/threads").is(503).json()["remedy"].is_string());

    host.sh("sed -i '/^signal.signal/i while os.path.exists(\"/run/slow\"): time.sleep(0.05)' /usr/local/bin/t3; touch /run/slow");
    ann.submit("action=start&service=t3-serve").is(503).says("Your t3 is starting").says("refresh: 2");
    host.sh("rm /run/slow");
    host.server(3773);
    ann.load("/").says("t3 of ann: paired");

    let mut terminal = ann.terminal();
    host.converge(&[&user("ann", ", parked: true"), &user("bob", ""), BEHIND_PROXY].concat());
    terminal.ends();
    ann.load("/").is(503).says("parked");
    ann.load("/_workstation/terminal/").is(503).says("parked");

    host.sh("rm /usr/local/bin/t3");
    host.converge(&[&user("ann", ""), &user("bob", ""), BEHIND_PROXY].concat());
    ann.load("/").is(303).says("location: /_workstation/");
    ann.load("/_workstation/").is(200).says("not installed");
    ann.load("/_workstation/apps/nothing/").is(404).says("Go to your page");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn only_admins_see_everyone_and_html_in_names_and_findings_stays_text() {
    let html = "<img src=x onerror=alert(1)>";
    let host = front_door(&[OPS, &user("cy", ", name: 'Cy \"&amp;\" co'"), &user("gone", "")].concat());
    let base = format!("inherit: {{base: '/srv/{html}'}}\n");
    host.roster(&[&user("ann", ""), &user("bob", ""), OPS, &user("cy", ""), &base, BEHIND_PROXY].concat());
    let (ops, ann) = (Visitor::by_proxy(&host, "ops.login"), Visitor::by_proxy(&host, "ann.login"));
    Visitor::by_proxy(&host, "cy.login").load("/_workstation/").says("Cy &#34;&#38;amp;&#34; co");
    host.pu("apply").says(html);

    let status = ops.get("/_workstation/api/admin/status").is(200).json();
    assert_eq!(status["pending_offboardings"][0]["user"], "gone");
    assert_eq!(status["users"], host.pu("status --json").json()["users"]);
    ops.load("/_workstation/admin").is(200).says("gone").says("&#60;img src=x").hides("<img");
    Visitor::by_proxy(&host, html).load("/").is(403).says("&#60;img src=x").hides("<img");
    host.sh_as("ann", "mkdir -p code");
    ann.submit(&format!("action=set&value=x&name={}", html.replace('=', "%3D"))).is(200).hides("<img");
    ann.load("/_workstation/admin").is(403).hides("gone");
    ann.get("/_workstation/api/admin/status").is(403).hides("gone");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn killing_the_gateway_under_load_loses_no_session_and_no_terminal() {
    let host = front_door("");
    let ann = Visitor::by_link(&host, "ann");
    let mut terminal = ann.terminal();
    terminal.enter("kept=$((6 * 7)); echo set$kept").until("set42");

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let headers = format!("-H 'X-authentik-username: bob.login' -H 'X-Workstation-Secret: {SECRET}'");
            while !done.load(Ordering::Relaxed) {
                host.sh(&format!("wrk -t1 -c8 -d1 {headers} {ORIGIN}/load"));
            }
        });
        for _ in 0..3 {
            eventually("the load is on", || host.holds("grep -q ':0EBE 01' /proc/net/tcp"));
            host.sh("systemctl kill --signal=KILL provision-users-gateway.service");
            // The socket unit keeps the request until the gateway is back.
            eventually("it is back", || host.holds(&format!("curl -sf {ORIGIN}/healthz")));
        }
        done.store(true, Ordering::Relaxed);
    });
    terminal.ends();
    ann.terminal().enter("echo still$kept").until("still42");
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_port_is_never_free_while_the_gateway_is_renewed_or_cannot_move() {
    let host = Host::booted();
    host.converge(&(user("ann", "") + "gateway: {}\n"));
    let started = |unit| host.sh(&format!("systemctl show -p InvocationID provision-users-gateway.{unit}"));
    let before = [started("socket"), started("service")];

    host.sh("sed -i s/200ms/1s/ /etc/systemd/system/provision-users-gateway.service; systemctl daemon-reload");
    host.apply();
    assert_ne!(started("service"), before[1]);

    host.sh("systemd-run --quiet python3 -m http.server --bind 127.0.0.1 3790");
    host.until("curl -s http://127.0.0.1:3790/");
    host.roster(&(user("ann", "") + "gateway: {listen: '127.0.0.1:3790'}\n"));
    host.apply_exiting(1).says("listens on port 3790");
    assert_eq!(started("socket"), before[0]);
    host.pu("open ann").says("127.0.0.1:3780/");

    host.converge(&(user("ann", "") + "gateway: {listen: '127.0.0.1:3791'}\n")).says("if there is a proxy");
    host.until("curl -sf http://127.0.0.1:3791/healthz");
}
