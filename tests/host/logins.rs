use crate::store::variable;
use crate::testbed::vault::{self, Vault};
use crate::testbed::{DEV1, Host, user};

const TOKEN: &str = "CLAUDE_CODE_OAUTH_TOKEN";

fn two_hosts() -> (Host, Host, Vault) {
    let (one, two) = (Host::cold_with(&["--hostname=one"]), Host::cold_with(&["--hostname=two"]));
    let server = Vault::start(&one);
    one.sh("test $(uname -n) = one");
    two.write("/etc/provision-users/vault-ca.pem", one.read("/etc/provision-users/vault-ca.pem"));
    server.admit(&two);
    for host in [&one, &two] {
        host.converge(&format!("{DEV1}{}credentials: {{store: vault}}\n", vault::section("")));
    }
    (one, two, server)
}

fn auth(host: &Host, arguments: &str, input: &str) -> String {
    host.sh_as("dev1", &format!("echo {input} | provision-users auth {arguments}"))
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_login_on_one_host_appears_on_the_other_and_local_shared_and_revoke_do_as_they_say() {
    let (one, two, _vault) = two_hosts();
    let settle = || [&one, &two, &one].map(|host| host.apply().hides("sk-ant").code);
    let tokens = || [&one, &two].map(|host| variable(host, "dev1", TOKEN));

    auth(&one, "login claude", "sk-ant-oat-first");
    assert_eq!(tokens(), ["sk-ant-oat-first", "unset"]);
    settle();
    assert_eq!(tokens(), ["sk-ant-oat-first"; 2]);

    auth(&two, "source local", "");
    auth(&two, "login claude", "sk-ant-oat-local");
    settle();
    assert_eq!(tokens(), ["sk-ant-oat-first", "sk-ant-oat-local"]);
    two.run("grep -r sk-ant-oat-first /home").exits(1);
    vault::call_as(&one, "root", "GET", "secret/data/provision-users/users/dev1", &serde_json::Value::Null)
        .hides("oat-local");

    auth(&two, "source shared", "");
    settle();
    assert_eq!(tokens(), ["sk-ant-oat-first"; 2]);
    auth(&two, "revoke claude", "");
    settle();
    assert_eq!(tokens(), ["unset"; 2]);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_ssh_key_and_a_codex_key_follow_their_owner() {
    let (one, two, _vault) = two_hosts();
    let said = auth(&one, "login git", "");
    auth(&one, "login codex", "own-key");
    one.apply();
    two.apply();
    assert!(said.contains(&two.sh_as("dev1", "ssh-keygen -y -f .ssh/id_ed25519")));
    assert_eq!(two.sh("jq -r .OPENAI_API_KEY /home/dev1/.codex/auth.json"), "own-key");
    two.run_as("dev1", "ssh-keygen -q -t ecdsa -N '' -f other; provision-users auth login git --import other")
        .exits(1)
        .says("never overwritten");

    auth(&one, "revoke git", "");
    auth(&one, "revoke codex", "");
    one.apply();
    two.apply();
    assert_eq!(two.sh("find /home/dev1/.ssh /home/dev1/.codex -type f"), "");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_single_use_login_is_never_copied_and_comes_back_only_into_a_new_account_on_its_own_host() {
    let (one, two, _vault) = two_hosts();
    let (file, login) = ("/home/dev1/.claude/.credentials.json", r#"{"claudeAiOauth": {"refreshToken": "once"}}"#);
    one.sh_as("dev1", &format!("mkdir -p .local/bin .claude; cat >.local/bin/claude <<'END'\n#!/bin/sh\n[ \"$*\" = 'auth login' ] && echo '{login}' >{file}\nEND\nchmod +x .local/bin/claude"));
    auth(&one, "login claude --flow", "");
    let remake = |host: &Host| {
        host.sh("userdel -r dev1 2>/dev/null");
        host.apply();
        host.run(&format!("cat {file}")).stdout.trim().to_owned()
    };

    one.apply().says("back up their claude login");
    assert_eq!((remake(&two), remake(&one)), (String::new(), login.to_owned()));
    one.sh(&format!("rm {file}"));
    one.apply();
    assert_eq!(remake(&one), "");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn what_root_collects_from_a_home_is_untrusted_and_bounded() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{}credentials: {{}}\n", user("dev2", ", credential_source: local")));
    host.write_secret("/root/login", r#"{"claudeAiOauth": "MARKER"}"#);
    host.sh_as("dev2", "echo MARKER | provision-users auth login github");

    for plant in [
        "ln -s /root/login $login; ln -s /root/login $logins",
        "mkfifo $login $logins",
        "truncate -s 10G $logins; { printf '{\"claudeAiOauth\": \"'; head -c 100K /dev/zero | tr '\\0' x; echo '\"}'; } >$login",
        r#"echo '{"version": 1, "roster_source": "shared", "local": {}, "shared": {"other": {"value": "MARKER", "pending": true}}}' >$logins"#,
        r#"echo '{"version": 1, "roster_source": "MARKER"}' >$logins"#,
    ] {
        host.sh_as("dev1", &format!("login=.claude/.credentials.json logins=.config/workstation/logins.json; mkdir -p .claude; rm -f $login $logins; {plant}"));
        host.apply().hides("MARKER");
        assert_eq!(host.pu("creds list --json").json()["credentials"], serde_json::json!([]));
    }
}
