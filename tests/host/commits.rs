use serde_json::json;

use crate::clones::serve_over_https;
use crate::testbed::authentik::Authentik;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{DEV1, Host, user};

const MIRA: &str = r#", name: 'Mira "M" Ünal; #1', email: mira@example.com"#;
const AUTHOR: &str = r#"Mira "M" Ünal; #1 <mira@example.com>"#;
const EDIT_AND_PUSH: &str = "cd code; echo more >>README.md; git commit -qam change; git push -q";

fn pushed_author(host: &Host) -> String {
    host.sh("git -c safe.directory='*' --git-dir /srv/infra.git log -1 --format='%an <%ae>'")
}

fn author(host: &Host, name: &str) -> String {
    host.sh_as(name, "cd $(mktemp -d); git init -q; git commit -q --allow-empty -m one; git log --format='%an <%ae>'")
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_new_user_commits_and_pushes_over_https_by_the_runbook() {
    let host = Host::cold();
    serve_over_https(&host, "her-token").trust_on(&host);
    host.roster(&format!(
        "{}repo: {{url: 'https://127.0.0.1:8443/infra.git'}}\ncredentials: {{}}\n",
        user("mira", MIRA)
    ));
    host.pu("apply").exits(1).says("cannot clone");

    host.sh_as("mira", "echo her-token | provision-users auth login github");
    host.apply();
    host.sh_as("mira", EDIT_AND_PUSH);
    assert_eq!(pushed_author(&host), AUTHOR);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_new_user_commits_and_pushes_over_ssh_by_the_runbook() {
    let host = Host::booted();
    host.sh("useradd -m -p '*' git; chown -R git /srv/infra.git; ssh-keyscan 127.0.0.1 >>/etc/ssh/ssh_known_hosts");
    host.roster(&format!("{}repo: {{url: 'git@127.0.0.1:/srv/infra.git'}}\ncredentials: {{}}\n", user("mira", MIRA)));
    host.pu("apply").exits(1).says("cannot clone");

    let printed = host.sh_as("mira", "provision-users auth login git");
    let key = printed.lines().find_map(|line| line.get(line.find("ssh-ed25519 ")?..)).unwrap();
    host.write("/home/git/.ssh/authorized_keys", format!("{key}\n"));
    host.apply();
    host.sh_as("mira", EDIT_AND_PUSH);
    assert_eq!(pushed_author(&host), AUTHOR);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_author_follows_the_roster_until_the_user_chooses_otherwise() {
    let host = Host::cold();
    host.converge(&(user("mira", ", name: Mira") + &user("noor", ""))).says("no address is known for their commits");
    host.sh_as("mira", "git config --global pull.rebase true");
    host.sh_as("noor", "mkdir -p .config/git; touch .config/git/ignore");
    let noor = user("noor", ", email: noor@example.com");
    host.converge(&(user("mira", MIRA) + &noor));
    assert_eq!(author(&host, "mira"), AUTHOR);
    assert_eq!(host.sh("ls /home/noor/.config/git"), "ignore");
    assert_eq!(author(&host, "noor"), "noor.login <noor@example.com>");

    host.sh_as("mira", "git config --global user.email own@example.org");
    host.converge(&(user("mira", ", name: Mira New, email: mira@example.com") + &noor));
    assert_eq!(author(&host, "mira"), "Mira New <own@example.org>");
    host.sh_as("mira", "printf '[user]\\nname = Own' >.gitconfig");
    host.apply();
    assert_eq!(author(&host, "mira"), "Own <own@example.org>");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_address_may_come_from_k8s_users_or_authentik_and_outlasts_an_outage() {
    let host = Host::cold();
    let (server, authentik) = (Vault::start(&host), Authentik::start(&host, ["dev.one", "mira.login"]));
    vault::set_entries(
        &host,
        &json!({"dev1": {"role": "power-user", "namespaces": [], "email": "listed@example.org"}}),
    );
    host.converge(&[DEV1, &user("mira", ", name: Mira"), &vault::section(K8S_USERS), &authentik.section()].concat());
    let authors = || ["dev1", "mira"].map(|name| author(&host, name));
    assert_eq!(authors(), ["dev.one <listed@example.org>", "Mira <mira.login@example.com>"]);

    let before = authors();
    drop(server);
    host.apply_exiting(1);
    assert_eq!(authors(), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_git_config_that_the_roster_delivers_takes_the_place_of_ours() {
    let host = Host::cold();
    host.converge(&(user("mira", MIRA) + "credentials: {files: {.config/git/config: {value: '# given'}}}\n"));
    assert_eq!(host.sh("cat /home/mira/.config/git/config"), "# given");
}
