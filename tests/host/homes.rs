use crate::testbed::{DEV1, DEV2, Host, INHERIT, KUBECONFIG, OPS, REPO, user};

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn links_and_pipes_in_a_home_lead_root_nowhere() {
    let host = Host::cold();
    host.converge(&["a", "b", "c", "d"].map(|name| user(name, "")).concat());
    host.sh("mkdir -m 777 /srv/outside; echo precious >/srv/outside/file; chmod 666 /srv/outside/file");
    host.sh_as("a", "ln -s /srv/outside .kube; ln -s /srv/outside .claude; ln -s /nowhere code");
    host.sh_as("b", "mkdir .kube; ln -s /srv/outside/file .kube/config; ln -s /srv/outside code");
    host.sh_as("c", "mkdir .kube; mkfifo .kube/config");
    host.sh_as("d", "mkfifo .kube .claude .ssh code");
    let watched = "/srv/outside /home/{a,b,d}/code /home/*/.kube";
    let before = host.snapshot(watched);

    host.converge(&format!("{}{INHERIT}{REPO}{KUBECONFIG}", ["a", "b", "c", "d"].map(|name| user(name, "")).concat()));
    assert_eq!(host.snapshot(watched), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_base_is_inherited_live_and_a_new_skill_is_linked_at_the_next_run() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{INHERIT}"));

    host.sh("echo fresh >/srv/base/rules/new.md; echo edited >/srv/base/skills/release-notes/SKILL.md");
    assert_eq!(
        host.sh_as("dev1", "cat .claude/rules/base/new.md .claude/skills/release-notes/SKILL.md"),
        "fresh\nedited"
    );
    host.sh_as("dev1", "mkdir .claude/skills/mine");
    host.sh("mv /srv/base/skills/release-notes /srv/base/skills/renamed");
    host.apply();
    assert_eq!(host.sh_as("dev1", "ls .claude/skills"), "mine\nrenamed");
    assert_eq!(host.sh("find /home/dev1 ! -user dev1"), "");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_base_in_a_private_home_is_named_with_the_remedy() {
    let host = Host::cold();
    host.converge(OPS);
    host.sh("cp -r /srv/base /home/ops/base");
    host.roster(&format!("{OPS}{DEV1}inherit: {{base: /home/ops/base}}\n"));

    host.apply_exiting(1).says("dangles for dev1: /home/ops has mode 0700").says("/srv/config-base");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_file_follows_the_roster_until_its_owner_edits_it() {
    let host = Host::cold();
    let with_key = |key: &str| user("dev1", &format!(", ssh_keys: ['{key}']"));
    let [first, second, third] = ["first", "second", "third"].map(|name| host.ssh_key(name));
    host.converge(&with_key(&first));
    host.converge(&with_key(&second));
    assert_eq!(host.sh("cat /home/dev1/.ssh/authorized_keys"), second);

    host.sh_as("dev1", "echo '# mine' >>.ssh/authorized_keys");
    host.converge(&with_key(&third));
    assert_eq!(host.sh("cat /home/dev1/.ssh/authorized_keys"), format!("# mine\n{third}"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_kubeconfig_holds_nothing_of_roots_but_the_server_and_ca() {
    let host = Host::cold();
    host.write_secret(
        "/etc/provision-users/kubeconfig",
        "clusters: [{name: c, cluster: {server: 'https://127.0.0.1:6443'}}]\nusers: [{name: root, user: {token: MARKER}}]\n",
    );
    host.converge(&format!(
        "{DEV2}kubernetes: {{kubeconfig: kubeconfig, oidc: {{issuer: 'https://127.0.0.1/', client_id: k8s}}}}\n"
    ));

    host.run_as("dev2", "/opt/tools/kubectl config view --raw")
        .says("https://127.0.0.1:6443")
        .says("namespace: books")
        .hides("MARKER");
    assert_eq!(host.sh("stat -c '%a %U' /home/dev2/.kube/config"), "600 dev2");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn bad_or_secret_settings_are_refused_and_foreign_ones_are_backed_up() {
    let host = Host::cold();
    host.write("/etc/claude-code/managed-settings.json", "{\"by\": \"hand\"}");
    host.converge(&format!("{DEV1}{INHERIT}"));
    assert_eq!(host.sh("cat /var/lib/provision-users/backups/managed-settings.json.*"), "{\"by\": \"hand\"}");
    let installed = host.read("/etc/claude-code/managed-settings.json");

    for (settings, said) in
        [("{\"a\": 1,}", "not JSON"), ("{\"env\": {\"ANTHROPIC_API_KEY\": \"MARKER\"}}", "env.ANTHROPIC_API_KEY")]
    {
        host.write("/srv/managed-settings.json", settings);
        host.apply_exiting(1).says(said).hides("MARKER");
        assert_eq!(host.read("/etc/claude-code/managed-settings.json"), installed);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn bash_and_zsh_both_get_the_shell_layer_and_the_launcher_starts_in_code() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{REPO}"));
    host.sh_as("dev1", "mkdir -p .local/bin; printf '#!/bin/sh\\npwd' >.local/bin/claude; chmod +x .local/bin/claude");

    for shell in ["bash", "zsh"] {
        assert_eq!(
            host.sh(&format!("runuser -l dev1 -s /bin/{shell} -c 'claude; start-claude'")),
            "/home/dev1\n/home/dev1/code"
        );
    }
}
