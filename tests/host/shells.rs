use crate::testbed::{Host, part, user};

/// Every character that one of the shells treats specially.
const ODD: &str = r#"a b'c"d$e\f(g)*=h:i;"#;

fn host_with(shells: &[&str]) -> Host {
    let host = Host::booted_with(&[&format!("--bind-ro={}:/opt/fish", part("fish").display())]);
    host.sh("cp -r /opt/fish/{etc,usr} /");
    let line = |shell: &&str| {
        let name = format!("on-{shell}");
        user(&name, &format!(", shell: /usr/bin/{shell}, ssh_keys: ['{}']", host.ssh_key(&name)))
    };
    let users: String = shells.iter().map(line).collect();
    let odd = serde_json::json!(ODD);
    host.roster(&format!(
        "{users}credentials: {{defaults: {{anthropic: team}}, variables: {{ODD: {{value: {odd}}}}}}}\n"
    ));
    host.sh("echo made-up-key | provision-users creds set team --kind anthropic");
    host
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn bash_zsh_and_fish_get_the_layer_at_login_and_in_an_ssh_command_and_scp_works() {
    let shells = ["bash", "zsh", "fish"];
    let host = host_with(&shells);
    host.apply().hides("their shell");

    for shell in shells {
        let name = format!("on-{shell}");
        host.sh_as(&name, "mkdir -p .local/bin; printf '#!/bin/sh\\nprintenv ANTHROPIC_API_KEY ODD' >.local/bin/show; chmod +x .local/bin/show");
        for run in [host.run(&format!("su - {name} -c show")), host.ssh(&name, "show")] {
            assert_eq!(run.exits(0).all(), format!("made-up-key\n{ODD}\n"), "{shell}");
        }
        let nested = host.ssh(&name, &format!("env ODD=mine {shell} -c 'printenv ODD'"));
        assert_eq!(nested.exits(0).all(), "mine\n", "{shell}");

        host.sh_as(&name, "echo 'echo noise; read -r line' >>.config/workstation/own.env");
        for protocol in ["", "-O"] {
            let scp = format!("scp {protocol} -o StrictHostKeyChecking=no -o BatchMode=yes -i /root/{name}");
            host.sh(&format!(
                "{scp} /bin/ls {name}@127.0.0.1:copy{protocol}; {scp} {name}@127.0.0.1:copy{protocol} /tmp/back; cmp /bin/ls /tmp/back; rm /tmp/back"
            ));
        }
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn any_other_shell_draws_a_warning() {
    let host = host_with(&["dash"]);
    for _ in 0..2 {
        host.apply().says("their shell, /usr/bin/dash, gets no credentials");
    }
}
