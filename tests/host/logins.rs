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
fn a_variable_travels_as_a_login_does_and_a_replaced_value_is_kept() {
    let (one, two, _vault) = two_hosts();
    let settle = || [&one, &two, &one].map(|host| host.apply().hides("secret-").code);
    let values = || [&one, &two].map(|host| variable(host, "dev1", "CLOUD_TOKEN"));

    auth(&one, "set CLOUD_TOKEN", "'secret-$(first)'");
    assert_eq!(values(), ["secret-$(first)", "unset"]);
    settle();
    assert_eq!(values(), ["secret-$(first)"; 2]);
    two.run_as("dev1", "provision-users auth").exits(0).says("Your own variables: CLOUD_TOKEN.").hides("secret-");

    auth(&two, "source local", "");
    auth(&two, "set CLOUD_TOKEN", "secret-local");
    settle();
    assert_eq!(values(), ["secret-$(first)", "secret-local"]);
    auth(&two, "unset CLOUD_TOKEN", "");
    auth(&two, "source shared", "");
    auth(&two, "set CLOUD_TOKEN", "secret-second");
    settle();
    assert_eq!(values(), ["secret-second"; 2]);
    assert_eq!(one.read("/home/dev1/.config/workstation/replaced-variable-CLOUD_TOKEN"), "secret-$(first)");

    auth(&two, "unset CLOUD_TOKEN", "");
    settle();
    for host in [&one, &two] {
        host.run("grep -r secret- /home/dev1/.config").exits(1);
    }
    for (arguments, code, cause) in [
        ("set PATH", 1, "belongs to the shell"),
        ("set ANTHROPIC_API_KEY", 1, "auth login anthropic"),
        ("set A-B", 64, "letters"),
        ("unset CLOUD_TOKEN", 1, "no variable"),
    ] {
        one.run_as("dev1", &format!("echo x | provision-users auth {arguments}")).exits(code).says(cause);
    }
}

const KEY_PAIR: &str = "cat .ssh/id_ed25519 .ssh/id_ed25519.pub";
const KEYGEN: &str = "ssh-keygen -q -t ed25519 -N '' -f";

fn git_source(host: &Host) -> serde_json::Value {
    host.run_as("dev1", "provision-users auth status --json").exits(0).json()["providers"][5]["source"].clone()
}

fn private_key(host: &Host) -> String {
    host.sh_as("dev1", "cat .ssh/id_ed25519")
}

/// Makes a new key on `from` the shared one, and lets `to` hear of it.
fn share_new_key(from: &Host, to: &Host) {
    from.sh_as("dev1", "rm -f .ssh/id_ed25519 .ssh/id_ed25519.pub");
    auth(from, "login git", "");
    from.apply();
    to.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_made_here_stays_until_it_is_moved_away_and_only_a_synced_one_is_replaced() {
    let (one, two, _vault) = two_hosts();
    one.sh_as("dev1", &format!("{KEYGEN} imported"));
    auth(&one, "login git --import imported", "");
    let own = one.sh_as("dev1", KEY_PAIR);
    one.apply();
    assert_eq!(git_source(&one), "shared");

    share_new_key(&two, &one);
    assert_eq!((one.sh_as("dev1", KEY_PAIR), git_source(&one)), (own.clone(), "tool".into()));
    assert!(auth(&one, "status", "").contains("is not your shared key"));

    one.sh_as("dev1", "mv .ssh/id_ed25519 mine; echo '# mine' >>.ssh/id_ed25519.pub");
    one.apply();
    assert_eq!((one.sh_as("dev1", KEY_PAIR), git_source(&one)), (two.sh_as("dev1", KEY_PAIR), "shared".into()));
    assert_eq!(one.sh_as("dev1", "cat mine .ssh/id_ed25519.pub.aside"), own + "\n# mine");

    share_new_key(&two, &one);
    assert_eq!(one.sh_as("dev1", KEY_PAIR), two.sh_as("dev1", KEY_PAIR));
    assert_eq!(one.sh_as("dev1", "ls .ssh | xargs"), "id_ed25519 id_ed25519.pub id_ed25519.pub.aside");

    let unnoted = private_key(&one);
    one.sh_as("dev1", "rm .config/workstation/origins.json");
    share_new_key(&two, &one);
    assert_eq!(private_key(&one), unnoted);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_made_here_is_set_aside_by_a_switch_or_another_hosts_revocation() {
    let (one, two, _vault) = two_hosts();
    let aside = "test ! -e .ssh/id_ed25519; test ! -e .ssh/id_ed25519.pub; cat .ssh/id_ed25519.aside-*";
    let switch = |source: &str| {
        auth(&one, &format!("source {source}"), "");
        one.apply();
    };
    share_new_key(&one, &two);
    let shared = one.sh_as("dev1", KEY_PAIR);

    switch("local");
    assert_eq!(one.sh_as("dev1", aside), shared);
    auth(&one, "login git", "");
    let local = one.sh_as("dev1", KEY_PAIR);
    for (source, pair) in [("shared", &shared), ("local", &local), ("shared", &shared)] {
        switch(source);
        assert_eq!(one.sh_as("dev1", KEY_PAIR), *pair);
    }

    one.sh_as("dev1", "rm .ssh/id_ed25519.aside-*");
    auth(&two, "revoke git", "");
    two.apply();
    one.apply();
    assert_eq!((one.sh_as("dev1", aside), two.sh_as("dev1", "ls .ssh")), (shared, String::new()));
    assert!(git_source(&one).is_null());
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_token_given_here_is_kept_when_another_replaces_it_and_not_after_a_revocation() {
    let (one, two, _vault) = two_hosts();
    let kept = "/home/dev1/.config/workstation/replaced-claude-token";
    let on_two = |arguments: &str, input: &str| {
        auth(&two, arguments, input);
        two.apply();
        one.apply().hides("sk-ant");
    };
    auth(&one, "login claude", "sk-ant-oat-mine");
    for source in ["shared", "local", "shared"] {
        auth(&one, &format!("source {source}"), "");
        one.apply();
    }
    one.sh(&format!("test ! -e {kept}"));

    for token in ["sk-ant-api-second", "sk-ant-api-third"] {
        on_two("login claude", token);
        assert_eq!([variable(&one, "dev1", "ANTHROPIC_API_KEY"), one.read(kept)], [token, "sk-ant-oat-mine"]);
    }
    assert_eq!(one.sh(&format!("stat -c '%a %U' {kept}")), "600 dev1");
    assert!(auth(&one, "status", "").contains("replaced-claude-token"));

    on_two("revoke claude", "");
    for host in [&one, &two] {
        host.run("grep -r sk-ant /home").exits(1);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_file_that_is_not_text_or_cannot_be_read_is_not_taken_for_a_missing_one() {
    let (one, two, _vault) = two_hosts();
    let files = "/home/dev1/.ssh /home/dev1/.codex";
    for (round, (plant, code)) in
        [(r"printf 'caf\351' >$file", 0), ("ln -s /media/stick/key $file", 0), ("echo mine >$file; chmod 0 $file", 1)]
            .into_iter()
            .enumerate()
    {
        one.sh_as(
            "dev1",
            &format!("mkdir -p .ssh .codex; for file in .ssh/id_ed25519{{,.pub}} .codex/auth.json; do rm -f $file; {plant}; done"),
        );
        let before = one.snapshot(files);
        two.sh_as("dev1", "rm -f .ssh/id_ed25519 .ssh/id_ed25519.pub");
        auth(&two, "login git", "");
        for provider in ["codex", "github"] {
            auth(&two, &format!("login {provider}"), &format!("token-{round}"));
        }
        two.apply();

        one.pu("apply").exits(code);
        one.run_as("dev1", &format!("rm -f other*; {KEYGEN} other; provision-users auth login git --import other"))
            .exits(1);
        assert_eq!((one.snapshot(files), variable(&one, "dev1", "GITHUB_TOKEN")), (before, format!("token-{round}")));
    }
    one.pu("apply").exits(1).says("cannot read /home/dev1/.ssh/id_ed25519");
    one.sh("chmod 600 /home/dev1/.ssh/* /home/dev1/.codex/auth.json");
    one.apply();
    assert_eq!(one.sh_as("dev1", "cat .ssh/id_ed25519 .codex/auth.json"), "mine\nmine");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_sync_that_sets_a_key_aside_or_brings_one_heals_after_any_interruption() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}credentials: {{}}\n"));
    // With the files put back, what was done in between is another host's doing.
    let as_if_elsewhere = |script: &str| {
        host.sh("rm -rf /root/home; cp -a /home/dev1 /root/home");
        host.sh_as("dev1", script);
        host.apply();
        host.sh("rm -rf /home/dev1; cp -a /root/home /home/dev1");
    };
    let interrupt = || {
        host.sh("/checkout/tests/testbed/interrupt 'provision-users plan --check' apply");
        host.assert_converged();
    };
    auth(&host, "login git", "");
    auth(&host, "login github", "mine");
    host.apply();
    let own = host.sh_as("dev1", KEY_PAIR);

    as_if_elsewhere("provision-users auth revoke git; echo theirs | provision-users auth login github");
    interrupt();
    assert_eq!(host.sh_as("dev1", "cat .ssh/id_ed25519.aside-* .config/workstation/replaced-*"), own + "\nmine");

    as_if_elsewhere("provision-users auth login git");
    host.apply();
    let first = private_key(&host);
    as_if_elsewhere("rm .ssh/id_ed25519{,.pub}; provision-users auth login git");
    interrupt();
    assert_ne!(private_key(&host), first);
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
