use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::testbed::vault::K8S_USERS;
use crate::testbed::web::Web;
use crate::testbed::{Host, REPO, team};

/// A roster whose three services are all at `url`.
fn roster(host: &Host, url: &str, timeout: u32) -> String {
    host.write_secret("/etc/provision-users/token", "token");
    let kubeconfig = format!(
        "contexts: [{{name: c, context: {{cluster: c, user: u}}}}]\nclusters: [{{name: c, cluster: {{server: '{url}'}}}}]\nusers: [{{name: u, user: {{token: t}}}}]\n"
    );
    host.write_secret("/etc/provision-users/kubeconfig", &kubeconfig);
    format!(
        "{}{REPO}host: {{service_timeout_seconds: {timeout}}}\nvault: {{address: '{url}', token_file: token, {K8S_USERS}, manage_policies: true}}\n\
         authentik: {{url: '{url}', token_file: token}}\nkubernetes: {{kubeconfig: kubeconfig, rbac: manage, oidc: {{issuer: '{url}', client_id: k}}}}\n",
        team()
    )
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn services_that_hang_are_given_up_at_the_deadline_and_the_host_converges() {
    let host = Host::cold();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    host.roster(&roster(&host, &format!("https://{}", silent.local_addr().unwrap()), 1));

    let run = host.apply_exiting(1);
    assert_eq!(run.stdout.matches("no answer within 1 seconds").count(), 3, "{}", run.stdout);
    host.sh("test -d /home/dev1/code/.git; test -f /home/dev1/.kube/config; grep -q dev2 /etc/t3-serve/dispatch.json");
    // One connection each, and no more: the deadline is spent once for a service, not once for a call.
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 3 * 2);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn no_reply_however_odd_causes_a_panic_or_a_write() {
    let host = Host::cold();
    let endless = r#"{"pagination": {"next": 1}, "results": [], "items": [], "metadata": {"continue": "x"}}"#;
    let odd: [(u16, Vec<u8>, &str); 6] = [
        (200, b"<html>Sign in</html>".into(), "cannot be understood"),
        (200, b"[]".into(), "cannot be understood"),
        (200, endless.into(), "cannot be understood"),
        (200, vec![b' '; 17 << 20], "over the limit of 16 MB"),
        (302, Vec::new(), "answered 302"),
        (418, "{\"errors\": [\"\\u001b[2J\"], \"detail\": 1, \"message\": []}".into(), "answered 418"),
    ];
    for (status, body, said) in odd {
        let web = Web::start(None, move |_| (status, body.clone()));
        host.roster(&roster(&host, &web.url, 60));
        host.pu("apply").exits(1).says(said).hides("\u{1b}");
        assert!(web.take_requests().iter().all(|request| request.method == "GET"));
    }
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_busy_service_is_tried_three_times() {
    let host = Host::cold();
    let calls = AtomicUsize::new(0);
    let group = r#"{"pagination": {"next": 0}, "results": [{"pk": "1", "name": "T3 Users", "users_obj": []}]}"#;
    let web = Web::start(None, move |_| {
        if calls.fetch_add(1, Ordering::Relaxed) == 5 { (200, group.into()) } else { (503, Vec::new()) }
    });
    host.write_secret("/etc/provision-users/token", "token");
    host.roster(&format!("  {{}}\nauthentik: {{url: '{}', token_file: token}}\n", web.url));

    host.pu("plan").exits(1).says("answered 503");
    assert_eq!(web.take_requests().len(), 3);
    host.pu("plan").exits(0);
}
