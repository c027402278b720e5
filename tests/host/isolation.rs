//! Nobody reaches another's workstation through the gateway, in any of the ways in which front doors have failed.

use serde_json::Value;

use crate::testbed::visitor::{BEHIND_PROXY, ORIGIN, SECRET, Visitor, front_door};
use crate::testbed::{Host, user};

/// The headers that the stand-in for t3 got, a line each.
fn received(echo: &Value) -> String {
    let lines = echo["headers"].as_array().unwrap().iter().map(|pair| format!("{}: {}\n", pair[0], pair[1]));
    lines.collect::<String>().replace('"', "")
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_login_header_counts_only_with_the_secret_and_only_under_its_own_name() {
    let host = front_door("");
    let (login, secret) = ("X-authentik-username", "X-Workstation-Secret");
    let unbelieved: [&[(&str, &str)]; 8] = [
        &[(login, "ann.login")],
        &[(login, "ann.login"), ("X-Forwarded-For", "127.0.0.1")],
        &[(login, "ann.login"), (secret, &SECRET[1..])],
        &[(secret, SECRET)],
        &[(secret, SECRET), ("X_authentik_username", "ann.login")],
        &[("X_Workstation_Secret", SECRET), (login, "ann.login")],
        &[(secret, SECRET), (login, "bob.login"), ("x-AUTHENTIK-username", "ann.login")],
        &[(secret, SECRET), (secret, "other"), (login, "ann.login")],
    ];
    for headers in unbelieved {
        let visitor = headers.iter().fold(Visitor::stranger(&host), |visitor, (name, value)| visitor.with(name, value));
        visitor.load("/").is(401).hides(SECRET);
        assert_eq!(visitor.connect("/_workstation/terminal/ws", Some(ORIGIN)).err(), Some(401));
    }

    // Neither a look-alike, nor what the gateway tells a page, is taken from a visitor.
    let bob = Visitor::by_link(&host, "bob").with(login, "ann.login").with("X-Workstation-Profile", "e30=");
    assert_eq!(bob.get("/_workstation/api/workstation").json()["user"], "bob");
    for path in
        ["/arrival/t3-serve", "/_workstation/../arrival/t3-serve", "/_workstation/apps/../../ann/", "//127.0.0.1:3773/"]
    {
        let answer = bob.get(path);
        assert!(answer.status == 404 || answer.json()["uid"] == 1001, "{answer:?}");
    }
    assert_eq!(bob.ask("/x", "--request-target http://127.0.0.1:3773/x -H 'Host: 127.0.0.1:3773'").json()["uid"], 1001);
    host.run_as("bob", "curl -sS --unix-socket /run/provision-users-page/ann.sock http://x/_workstation/").exits(7);
    host.run_as("bob", "cat /etc/provision-users-gateway/routes.json /var/lib/provision-users-gateway/*").exits(1);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn our_secret_and_session_reach_no_server_and_host_and_origin_arrive_unchanged() {
    let host = front_door("");
    let ann = Visitor::by_link(&host, "ann");
    let session = ann.cookies().split(['=', ';']).nth(1).unwrap().to_owned();
    let ann = ann.with("X-authentik-username", "ann.login").with("X-Workstation-Secret", SECRET);
    let ann = ann.with("X_Workstation_Secret", SECRET).with("x_authentik_USERNAME", "bob.login");
    ann.load("/").is(200);

    let answer = ann.ask("/api/x?y=%2F", &format!("-d body -H 'Origin: {ORIGIN}'"));
    let headers = received(&answer.hides(SECRET).hides(&session).hides("authentik").json());
    assert!(
        headers.contains("host: 127.0.0.1:3780\n") && headers.contains(&format!("origin: {ORIGIN}\n")),
        "{headers}"
    );
    assert!(headers.contains("cookie: t3_session_3773_"), "{headers}");
    assert_eq!(answer.json()["path"], "/api/x?y=%2F");

    ann.terminal().complete("env");
    let stored =
        "/etc/provision-users-gateway /var/lib/provision-users* /run/provision-users* /var/lib/prometheus /home";
    host.run(&format!("grep -rs -D skip -e {SECRET} -e '{session}' {stored} /proc/[0-9]*/environ; true"))
        .hides(":")
        .hides("matches");
    host.run("journalctl -o verbose; provision-users -v plan; provision-users status --json")
        .hides(SECRET)
        .hides(&session);
}

/// Takes the place of ann's t3, and answers everything with these headers.
fn serve_as(host: &Host, account: &str, headers: &str) {
    let program = format!(
        "import http.server as h\nclass H(h.BaseHTTPRequestHandler):\n def do_GET(s):\n  open('/tmp/reached', 'w'); s.send_response(200)\n  \
         for line in {headers:?}.splitlines(): s.send_header(*line.split(': ', 1))\n  s.end_headers()\n\
         h.HTTPServer(('127.0.0.1', 3773), H).serve_forever()\n"
    );
    host.write("/srv/server.py", program);
    host.sh(&format!("systemctl stop t3-serve@ann; systemd-run --uid {account} python3 /srv/server.py"));
    host.until("exec 3<>/dev/tcp/127.0.0.1/3773");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_server_cannot_set_our_cookie_or_leave_anything_for_the_next_person() {
    let host = front_door("");
    let (ann, bob) = (Visitor::by_link(&host, "ann"), Visitor::by_link(&host, "bob"));
    let headers = "Set-Cookie: workstation-session=x\nSet-Cookie: __Host-workstation-session=x; Secure; Path=/\n\
                   Set-Cookie: own=1\nCache-Control: public, max-age=600\nService-Worker-Allowed: /";
    serve_as(&host, "ann", headers);
    let answer = ann.get("/script.js");
    answer.is(200).says("own=1").hides("workstation-session").hides("public").says("private").hides("service-worker");
    ann.ask("/script.js", "-H 'Service-Worker: script'").is(403);

    // Someone who plants their own session beside the visitor's must not get their HTML shown.
    Visitor::stranger(&host).with("Cookie", &(bob.cookies() + &ann.cookies())).load("/").is(401);

    let https = BEHIND_PROXY.replace("gateway: {", "gateway: {url: 'https://t3.example.com', ");
    host.converge(&(user("ann", "") + &user("bob", "") + &https));
    bob.get("/").is(401);
    let link = host.sh("provision-users open bob").replace("https://t3.example.com", "");
    Visitor::stranger(&host)
        .get(&link)
        .says("set-cookie: __host-workstation-session=")
        .says("; secure")
        .hides("domain");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn nothing_is_sent_to_another_account_that_took_a_stopped_servers_port() {
    let host = front_door("");
    let ann = Visitor::by_proxy(&host, "ann.login");
    ann.load("/").is(200);
    serve_as(&host, "bob", "Content-Length: 0");

    ann.get("/api/threads").is(502).says("another account");
    ann.load("/").is(503).says("another account has taken its port");
    assert_eq!(ann.connect("/ws", Some(ORIGIN)).err(), Some(502));
    assert!(!host.holds("test -e /tmp/reached"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_change_or_a_socket_from_another_origin_is_refused() {
    let host = front_door("credentials: {}\n");
    let ann = Visitor::by_link(&host, "ann");
    ann.load("/").is(200);
    for origin in [None, Some("null"), Some("http://127.0.0.1:3774"), Some("https://127.0.0.1:3780")] {
        for path in ["/ws", "/_workstation/terminal/ws"] {
            assert_eq!(ann.connect(path, origin).err(), Some(403));
        }
        let header = format!("-H 'Origin: {}'", origin.unwrap_or_default());
        ann.ask("/_workstation/api/variables/X", &format!(r#"{header} -X PUT -d '{{"value": "x"}}'"#)).is(403);
        ann.ask("/_workstation/", &format!("{header} -d 'action=set&name=X&value=x'")).is(403);
        ann.ask("/_workstation/sign-out", &format!("{header} -X POST")).is(403);
        ann.ask("/api/threads", &format!("{header} -d x")).is(if origin.is_some() { 403 } else { 200 });
    }
    assert_eq!(ann.get("/_workstation/api/variables").json()["variables"], serde_json::json!([]));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn losing_a_route_ends_sessions_and_connections_and_they_do_not_return_with_it() {
    let host = front_door("");
    let mut others = Visitor::by_link(&host, "bob").echo();
    let roster = |ann: &str| host.converge(&[ann, &user("bob", ""), BEHIND_PROXY].concat());
    let ways: [[&dyn Fn(); 2]; 3] = [
        [&|| drop(roster("")), &|| drop(roster(&user("ann", "")))],
        [&|| drop(roster(&user("ann", ", expires: 2020-01-01"))), &|| drop(roster(&user("ann", "")))],
        [&|| _ = host.pu("offboard ann --hold").exits(0), &|| _ = host.pu("offboard ann --release").exits(0)],
    ];
    for [lose, give_back] in ways {
        host.server(3773);
        let (by_link, by_proxy) = (Visitor::by_link(&host, "ann"), Visitor::by_proxy(&host, "ann.login"));
        let unused = crate::testbed::visitor::link(&host, "ann");
        let sockets = [by_link.echo(), by_link.terminal(), by_proxy.echo(), by_proxy.terminal()];
        lose();
        by_link.get("/").is(401);
        by_proxy.get("/").is(403);
        for mut socket in sockets {
            socket.ends();
        }

        give_back();
        host.apply();
        by_link.get("/").is(401);
        by_link.get(&unused).is(401);
        by_proxy.load("/_workstation/").is(200);
    }
    assert!(others.echoes());
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_destroyed_users_session_does_not_open_the_next_account_of_that_name() {
    let host = front_door("offboard: {grace_days: 0}\n");
    let old = Visitor::by_link(&host, "ann");
    old.terminal().enter("sleep 999");
    let rest = user("bob", "") + "offboard: {grace_days: 0}\n" + BEHIND_PROXY;
    host.converge(&rest);
    for stage in ["cut", "revoke", "destroy --confirm ann"] {
        host.pu(&format!("offboard ann --stage {stage}")).exits(0);
        assert!(!host.holds("pgrep -u 1000 || test -e /run/provision-users-page/ann.sock"));
    }
    host.converge(&("  ann: {authentik_user: next.ann, k8s_user: next, tier: power-user}\n".to_owned() + &rest));
    old.get("/").is(401);
    Visitor::by_proxy(&host, "ann.login").get("/").is(403);
    Visitor::by_proxy(&host, "next.ann").terminal().enter("echo is$UID").until("is1002");
}
