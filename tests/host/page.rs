//! What acts for a user: the API, the page's forms and the terminal.

use serde_json::json;

use crate::testbed::visitor::{Visitor, front_door};
use crate::testbed::{REPO, eventually};

const KEY: &str = "sk-ant-api03-MARKER-pasted-0123456789";

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_api_does_what_auth_does_and_shows_no_secret() {
    let host = front_door(&format!("credentials: {{}}\ncapacity: {{memory_per_user_mb: 512}}\n{REPO}"));
    let ann = Visitor::by_proxy(&host, "ann.login");
    let get = |route: &str| ann.get(&format!("/_workstation/api/{route}")).is(200).hides("MARKER").json();
    let found = get("workstation");
    assert_eq!(
        (&found["user"], &found["tier"], &found["namespaces"]),
        (&json!("ann"), &json!("power-user"), &json!([]))
    );
    assert_eq!(found["servers"], json!([{"name": "t3-serve", "state": "running", "port": 3773, "url": "/"}]));
    assert_eq!(found["clones"], json!([{"path": "~/code", "present": true, "branch": "master"}]));
    assert_eq!(found["memory"]["limit_bytes"], 512 << 20);

    ann.call("POST", "auth/claude/login", &json!({"token": KEY}).to_string()).is(200).hides("MARKER");
    ann.call("PUT", "variables/CLOUD_TOKEN", r#"{"value": "MARKER $(x) ü"}"#).is(200).hides("MARKER");
    let delivered = "echo \"$ANTHROPIC_API_KEY|$CLOUD_TOKEN\"";
    assert_eq!(host.sh_as("ann", delivered), format!("{KEY}|MARKER $(x) ü"));
    assert_eq!(host.sh_as("bob", delivered), "|");
    assert_eq!(get("variables")["variables"][0]["name"], "CLOUD_TOKEN");
    ann.load("/_workstation/").says("CLOUD_TOKEN").says("Your own key").hides("MARKER");

    let (before, others) = (host.server(3773)["pid"].clone(), host.server(3774)["pid"].clone());
    ann.call("POST", "servers/t3-serve/restart", "").is(200);
    eventually("t3 has restarted", || host.server(3773)["pid"] != before);
    assert_eq!(host.server(3773)["env"]["ANTHROPIC_API_KEY"], KEY);
    assert_eq!(host.server(3774)["pid"], others);
    assert_eq!(get("auth/status"), host.run_as("ann", "provision-users auth status --json").json());

    ann.call("PUT", "credential-settings", r#"{"source": "local"}"#).is(200);
    assert_eq!(get("credential-settings"), json!({"source": "local"}));
    assert_eq!(host.sh_as("ann", delivered), "|");
    ann.call("PUT", "credential-settings", r#"{"source": "shared"}"#).is(200);
    ann.call("DELETE", "auth/claude", "").is(200);
    ann.call("DELETE", "variables/CLOUD_TOKEN", "").is(200);
    assert_eq!(host.sh_as("ann", delivered), "|");

    for (method, route, body, status) in [
        ("POST", "auth/nothing/login", "{}", 404),
        ("POST", "auth/claude/login", "{}", 400),
        ("POST", "auth/claude/login", r#"{"token": ["MARKER"]}"#, 400),
        ("POST", "auth/claude/login", "MARKER", 400),
        ("PUT", "variables/a%20b", r#"{"value": "MARKER"}"#, 400),
        ("PUT", "variables/%FF", r#"{"value": "MARKER"}"#, 400),
        ("PUT", "credential-settings", r#"{"source": "MARKER"}"#, 400),
        ("POST", "servers/ssh/restart", "", 404),
        ("POST", "servers/t3-serve@bob/restart", "", 404),
        ("PATCH", "workstation", "", 405),
        ("GET", "nothing", "", 404),
    ] {
        let error = ann.call(method, route, body).is(status).hides("MARKER").json();
        assert!(error["cause"].is_string() && error["remedy"].is_string(), "{error}");
    }
    host.until("[ $(journalctl EVENT=audit USER=ann -o cat | grep -c 'their page') -ge 6 ]");
    host.run("journalctl -o verbose").hides("MARKER");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_forms_make_a_git_key_and_start_a_tools_own_login() {
    let host = front_door("credentials: {}\n");
    host.install("claude");
    let ann = Visitor::by_proxy(&host, "ann.login");
    let page = ann.submit("action=git-key");
    let public = host.sh_as("ann", "ssh-keygen -yf .ssh/id_ed25519 | cut -d' ' -f2");
    page.is(200).says(&public).hides("PRIVATE KEY");
    ann.submit("action=paste&provider=claude&token=").says("role=\"alert\"");
    ann.submit("action=nothing").says("role=\"alert\"");
    ann.load("/_workstation/").hides("role=\"alert\"");

    ann.submit("action=flow&provider=claude").says("location: /_workstation/terminal/");
    host.until("pgrep -u ann -f 'auth login claude --flow' && pgrep -u ann -x claude");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_terminal_outlasts_its_tab_and_someone_who_is_away_has_no_process() {
    let host = front_door(REPO);
    host.sh("systemctl stop t3-serve@{ann,bob}");
    assert!(!host.holds("pgrep -u ann,bob"));
    let ann = Visitor::by_proxy(&host, "ann.login");
    ann.load("/_workstation/terminal/").is(200);
    ann.terminal().enter("kept=$PWD; echo \"$(id -un) in $kept\"").until("ann in /home/ann/code");
    Visitor::by_proxy(&host, "bob.login").load("/_workstation/").is(200);
    host.run_as("bob", "curl -sS --unix-socket /tmp/workstation-terminal-*/ttyd.sock http://x/").exits(7);

    host.until("! pgrep -u bob && ! pgrep -x ttyd && ! pgrep -f '_[_]page'");
    ann.terminal().enter("echo \"still $kept\"").until("still /home/ann/code");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_admins_view_shows_a_hold_at_once() {
    let host = crate::testbed::Host::booted();
    host.converge(&[crate::testbed::OPS, &crate::testbed::user("ann", ""), "gateway: {}\n"].concat());
    host.pu("offboard ann --hold").exits(0);
    let answer = Visitor::by_link(&host, "ops").get("/_workstation/api/admin/status");
    answer.is(200).says("\"pending_offboardings\":[{\"user\":\"ann\"").hides("power-user");
    host.apply();
}
