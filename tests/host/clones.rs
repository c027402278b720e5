use crate::testbed::tls::Tls;
use crate::testbed::{DEV1, DEV2, Host, OPS, REPO, user};

const COMMIT: &str = "git -c user.name=dev -c user.email=dev@example.com commit -q -m change";

/// Serves /srv at `https://127.0.0.1:8443`, to holders of `token` if it is not empty.
pub fn serve_over_https(host: &Host, token: &str) -> Tls {
    let tls = Tls::new();
    for file in ["server.pem", "server.key"] {
        host.write(&format!("/root/tls/{file}"), tls.read(file));
    }
    host.sh(&format!("setsid /checkout/tests/testbed/git-https 8443 /srv {token} >/dev/null 2>&1 &"));
    host.until("grep -q ':20FB ' /proc/net/tcp");
    tls
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_clone_of_roots_repository_is_clean_locked_unshared_and_can_push() {
    let host = Host::cold();
    host.sh("git -C /srv/infra.git config core.sharedRepository 0666; chmod -R a+w /srv/infra.git");
    host.converge(&format!("{OPS}{DEV1}{DEV2}{REPO}"));

    assert_eq!(
        host.sh_as("dev1", "cd code; touch secrets/*; git status --porcelain; head -c 9 secrets/* | tail -c 8"),
        "GITCRYPT"
    );
    assert_eq!(host.sh("find /home -type f -links +1; find /home/dev1 ! -user dev1; ls /home/ops"), "");
    host.sh_as("dev1", &format!("cd code; echo more >>README.md; git add .; {COMMIT}; git push -q"));
    host.run_as("dev2", "cd code; git pull -q; cat README.md").says("more");
    assert_eq!(host.sh_as("dev1", "git config --get-all safe.directory || true"), "");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn plaintext_under_a_git_crypt_path_cannot_be_committed() {
    let host = Host::cold();
    host.converge(&format!("{DEV1}{REPO}"));

    for attempt in [
        "echo hunter2 >secrets/new; git add .",
        "echo hunter2 >>secrets/database.tfvars; git add .",
        "git mv README.md secrets/",
    ] {
        let run =
            host.run_as("dev1", &format!("cp -a code try; trap 'rm -rf ~/try' EXIT; cd try; {attempt}; {COMMIT}"));
        assert_ne!(run.says("would publish plaintext").code, 0);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_clone_that_is_killed_half_way_is_completed_by_the_next_run() {
    let host = Host::cold();
    host.converge(DEV1);
    host.roster(&format!("{DEV1}{REPO}"));

    host.run("strace -f -o /dev/null -e trace=syncfs -e inject=syncfs:signal=KILL provision-users").exits(1);
    assert_eq!(host.sh("ls -A /home/dev1 | grep code"), ".code.provision-users-new");
    host.apply();
    assert_eq!(host.sh_as("dev1", "ls -A | grep code; git -C code status --porcelain"), "code");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_workspace_holds_the_locked_clone_beside_its_siblings() {
    let host = Host::cold();
    host.sh("cp -r /srv/infra.git /srv/app.git");
    host.roster(&format!("{}{REPO}", user("dev1", ", code_layout: workspace, repos: [app, late]")));

    host.pu("apply").exits(1).says("cannot clone /srv/late.git");
    host.sh("cp -r /srv/infra.git /srv/late.git");
    host.apply();
    assert_eq!(
        host.sh_as("dev1", "ls -A code; git -C code/app remote get-url origin"),
        "app\ninfra\nlate\n/srv/app.git"
    );
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_https_remote_is_cloned_only_if_its_certificate_is_trusted() {
    let host = Host::cold();
    let tls = serve_over_https(&host, "");
    host.roster(&format!("{DEV1}repo: {{url: 'https://127.0.0.1:8443/infra.git'}}\n"));

    host.pu("apply").exits(1).says("update-ca-certificates");
    tls.trust_on(&host);
    host.apply();
    host.sh_as("dev1", &format!("cd code; echo more >>README.md; git add .; {COMMIT}; git push -q"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_ssh_remote_is_cloned_with_the_users_key_and_a_known_host_key() {
    let host = Host::cold();
    host.converge(DEV1);
    host.sh_as("dev1", "ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519 || { mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519; }");
    host.sh("useradd -m -p '*' git; chown -R git /srv/infra.git
             install -D -o git /home/dev1/.ssh/id_ed25519.pub /home/git/.ssh/authorized_keys
             mkdir -p /run/sshd; /usr/sbin/sshd -o UsePAM=no -o ListenAddress=127.0.0.1");
    host.roster(&format!("{DEV1}repo: {{url: 'git@127.0.0.1:/srv/infra.git'}}\n"));
    host.until("grep -q ':0016 ' /proc/net/tcp");

    host.pu("apply").exits(1).says("/etc/ssh/ssh_known_hosts");
    host.sh("ssh-keyscan 127.0.0.1 >/etc/ssh/ssh_known_hosts");
    host.apply();
    host.sh_as("dev1", "git -C code fetch -q");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_git_server_that_hangs_costs_only_the_clone() {
    let host = Host::cold();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    host.roster(&format!(
        "{DEV1}repo: {{url: 'https://{}/infra.git', timeout_seconds: 1}}\n",
        silent.local_addr().unwrap()
    ));

    host.pu("apply").exits(1).says("did not finish within 1 seconds");
    host.sh("grep -q dev1 /etc/t3-serve/dispatch.json; test ! -e /home/dev1/code");
    host.converge(&format!("{DEV1}{REPO}"));
}
