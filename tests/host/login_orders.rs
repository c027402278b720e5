//! Which login a tool really sends, against what `auth status` and the run say.

use std::fmt::Write as _;

use serde_json::Value;

use self::Step::{Apply, Own, Paste, Refer, Revoke, Unrefer};
use crate::store::{set, variable};
use crate::testbed::recorder::Recorder;
use crate::testbed::{DEV1, Host, user};

#[derive(Clone, Copy, Debug)]
enum Step {
    /// The roster names a key for them, and a run follows.
    Refer,
    Unrefer,
    Paste,
    /// They log in with the tool itself.
    Own,
    Revoke,
    Apply,
}

/// Everyone starts with the default. Then come the steps, and the source in use for Claude Code, Codex and Gemini CLI.
const ORDERS: [(&[Step], [&str; 3]); 14] = [
    (&[], ["default"; 3]),
    (&[Paste], ["shared"; 3]),
    (&[Own], ["tool"; 3]),
    (&[Paste, Refer], ["roster"; 3]),
    (&[Refer, Paste], ["roster"; 3]),
    (&[Paste, Refer, Unrefer], ["shared"; 3]),
    (&[Own, Paste, Revoke, Apply], ["default"; 3]),
    (&[Own, Paste], ["shared", "tool", "tool"]),
    (&[Refer, Paste, Own], ["roster", "tool", "tool"]),
    (&[Refer, Own, Paste], ["roster", "tool", "tool"]),
    (&[Paste, Refer, Own], ["roster", "tool", "tool"]),
    (&[Paste, Own, Refer], ["roster", "tool", "tool"]),
    (&[Own, Refer, Paste], ["roster", "tool", "tool"]),
    (&[Own, Paste, Refer, Revoke, Apply], ["roster"; 3]),
];

struct Tool {
    name: &'static str,
    /// Its place in [`ORDERS`] and in `auth status`.
    column: usize,
    default_kind: &'static str,
    /// Where the tool has two kinds, the one that it likes less.
    roster_kind: &'static str,
    /// Leaves what its own login does. The vendors' login pages are out of reach.
    own_login: &'static str,
}

fn status(host: &Host, name: &str, column: usize) -> Value {
    host.run_as(name, "provision-users auth status --json").exits(0).json()["providers"][column].clone()
}

fn goes_through_the_orders(tool: &Tool) {
    let host = Host::cold();
    host.install(tool.name);
    let recorder = Recorder::start(&host);
    let roster = |referred: &[bool]| {
        let mut roster = String::new();
        for (row, is_referred) in referred.iter().enumerate() {
            let reference = format!(", credential_refs: {{{}: named}}", tool.roster_kind);
            roster += &user(&format!("dev{row}"), if *is_referred { &reference } else { "" });
        }
        writeln!(roster, "credentials: {{defaults: {{{}: team}}}}", tool.default_kind).unwrap();
        roster
    };
    let mut referred = [false; ORDERS.len()];
    host.roster(&roster(&referred));
    set(&host, &format!("team --kind {}", tool.default_kind), "default-key");
    set(&host, &format!("named --kind {}", tool.roster_kind), "roster-key");
    host.apply();

    for (row, (steps, expected)) in ORDERS.into_iter().enumerate() {
        let (name, expected) = (format!("dev{row}"), expected[tool.column]);
        for step in steps {
            match step {
                Refer | Unrefer => {
                    referred[row] = matches!(step, Refer);
                    host.converge(&roster(&referred));
                }
                Paste => {
                    host.sh_as(&name, &format!("echo shared-key | provision-users auth login {}", tool.name));
                }
                Own => drop(host.sh_as(&name, tool.own_login)),
                Revoke => drop(host.sh_as(&name, &format!("provision-users auth revoke {}", tool.name))),
                Apply => drop(host.apply()),
            }
        }
        let (said, recording) = (status(&host, &name, tool.column), recorder.ask(&host, &name, tool.name));
        // Gemini CLI has its own login checked first, and gets no further here.
        let mut bearers =
            recording.requests.iter().filter_map(|request| request.header("authorization").strip_prefix("Bearer "));
        let sent = recording.key().or_else(|| bearers.next());
        assert_eq!(sent, Some(&*format!("{expected}-key")), "{steps:?}: {}", recording.run.all());
        assert_eq!(said["source"], expected, "{steps:?}: {said}");

        let is_passed_over = expected == "tool" && steps.iter().any(|step| matches!(step, Paste | Refer));
        assert_eq!(said["notes"].to_string().contains("key is not in use"), is_passed_over, "{steps:?}: {said}");
        assert_eq!(said["notes"].as_array().unwrap().len(), usize::from(is_passed_over), "{steps:?}: {said}");
        let findings = host.pu("plan --json").json()["findings"].clone();
        let warns = |finding: &Value| finding["user"] == *name && finding.to_string().contains("does not use their");
        assert_eq!(findings.as_array().unwrap().iter().any(warns), is_passed_over, "{steps:?}: {findings}");
    }
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn claude_code_sends_the_login_that_the_status_names_in_each_order() {
    goes_through_the_orders(&Tool {
        name: "claude",
        column: 0,
        default_kind: "anthropic",
        roster_kind: "claude-oauth",
        own_login: r#"mkdir -p .claude; echo '{"claudeAiOauth": {"accessToken": "tool-key", "refreshToken": "once",
            "expiresAt": 4000000000000, "scopes": ["user:inference"]}}' >.claude/.credentials.json"#,
    });
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn codex_sends_the_login_that_the_status_names_in_each_order() {
    goes_through_the_orders(&Tool {
        name: "codex",
        column: 1,
        default_kind: "openai",
        roster_kind: "openai",
        own_login: "echo tool-key | codex login --with-api-key",
    });
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn gemini_cli_sends_the_login_that_the_status_names_in_each_order() {
    goes_through_the_orders(&Tool {
        name: "gemini",
        column: 2,
        default_kind: "gemini",
        roster_kind: "google",
        own_login: r#"mkdir -p .gemini; echo '{"security": {"auth": {"selectedType": "oauth-personal"}}}' >.gemini/settings.json
            echo '{"access_token": "tool-key", "refresh_token": "once", "expiry_date": 4000000000000}' >.gemini/oauth_creds.json"#,
    });
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_flow_that_fails_or_makes_no_login_is_an_error_and_loses_none() {
    let host = Host::cold();
    host.install("codex");
    host.converge(&format!("{DEV1}credentials: {{}}\n"));
    let own = host.sh_as("dev1", "echo mine | codex login --with-api-key; cat .codex/auth.json");
    let flow = || host.run_as("dev1", "setsid -w provision-users auth login codex --flow");
    let stand_in = |script: &str| {
        host.sh_as("dev1", &format!("mkdir -p .local/bin; cat >.local/bin/codex <<'END'\n#!/bin/sh\n{script}\nEND\nchmod +x .local/bin/codex"));
    };

    flow().exits(1).says("did not log you in");
    assert_eq!(host.sh_as("dev1", "cat .codex/auth.json"), own);
    for script in ["true", "rm .codex/auth.json; sleep 1; kill -INT 0"] {
        stand_in(script);
        flow().exits(1).says("did not log you in");
        assert_eq!(host.sh_as("dev1", "cat .codex/auth.json"), own);
    }

    stand_in(r#"echo '{"tokens": {"refresh_token": "new"}}' >.codex/auth.json"#);
    flow().exits(0).says("Logged in").says("replaced-codex-login");
    assert_eq!(host.sh_as("dev1", "cat .config/workstation/replaced-codex-login"), own);

    let newer = host.sh_as("dev1", "cat .codex/auth.json");
    stand_in(r#"echo '{"OPENAI_API_KEY": "other"}' >.codex/auth.json; kill -KILL $PPID"#);
    assert_ne!(flow().code, 0);
    stand_in("true");
    flow().exits(1);
    assert_eq!(host.sh_as("dev1", "cat .config/workstation/replaced-codex-login"), newer);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_server_a_daemon_and_a_shell_with_the_old_key_are_named_until_they_start_again() {
    let host = Host::booted();
    host.install("t3");
    host.install("codex");
    host.roster(&format!("{DEV1}credentials: {{defaults: {{anthropic: a, openai: o}}}}\n"));
    set(&host, "a --kind anthropic", "old");
    set(&host, "o --kind openai", "old");
    host.apply();
    host.server(3773);
    let notes = |column| status(&host, "dev1", column)["notes"].to_string();
    let daemon = |verb: &str| {
        host.sh_as("dev1", &format!("codex app-server daemon {verb} >daemon.log 2>&1 || {{ cat daemon.log; false; }}"))
    };
    daemon("start");
    assert_eq!([notes(0), notes(1)], ["[]"; 2]);

    set(&host, "a", "new");
    set(&host, "o", "new");
    host.apply().says("systemctl restart t3-serve@dev1.service").says("codex app-server daemon restart");
    assert_eq!(host.server(3773)["env"]["ANTHROPIC_API_KEY"], "old");
    assert!(notes(0).contains("t3-serve@dev1.service"), "{}", notes(0));
    assert!(notes(1).contains("daemon restart"), "{}", notes(1));
    host.run_as("dev1", "ANTHROPIC_API_KEY=old provision-users auth").exits(0).says("Open a new shell");

    host.sh("systemctl restart t3-serve@dev1");
    assert_eq!(host.server(3773)["env"]["ANTHROPIC_API_KEY"], variable(&host, "dev1", "ANTHROPIC_API_KEY"));
    daemon("restart");
    assert_eq!([notes(0), notes(1)], ["[]"; 2]);
}
