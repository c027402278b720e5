use serde_json::json;

use crate::offboard::NO_GRACE;
use crate::people::{offboard, person};
use crate::store::variable;
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, INHERIT, KUBECONFIG, OPS, part, user};

const ROUTES_AND_PORTS: &str = "/etc/ttyd-user-map /etc/ttyd-admins /etc/t3-serve";

/// A host on which `provision-users` is the first release, until [`upgrade`].
fn host_of_the_first_release() -> Host {
    Host::cold_with(&[&format!(
        "--bind-ro={}:/usr/local/sbin/provision-users",
        part("first-release/provision-users").display()
    )])
}

fn upgrade(host: &Host) {
    assert_eq!(host.sh("jq .version /var/lib/provision-users/ledger.json"), "1");
    host.sh("umount /usr/local/sbin/provision-users; rm /usr/local/sbin/provision-users");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_host_in_every_state_keeps_its_routes_and_ports_and_each_pending_step_and_undo_works() {
    let host = host_of_the_first_release();
    let _vault = Vault::start(&host);
    let [old_key, new_key] = ["old", "new"].map(|name| host.ssh_key(name));
    let sections =
        [INHERIT, KUBECONFIG, NO_GRACE, &vault::section(&format!("{K8S_USERS}, manage_policies: true"))].concat();
    let roster = |names: &[&str], key: &str| {
        let entry = |name: &&str| user(name, &format!(", email: {name}@example.com, ssh_keys: ['{key}']"));
        format!(
            "{}{OPS}{sections}credentials: {{defaults: {{anthropic: team}}}}\n",
            names.iter().map(entry).collect::<String>()
        )
    };
    let everyone = ["active", "cut", "destroyed", "held", "moved", "pending", "revoked"];
    let entry = |name: &str| json!({"role": "power-user", "email": format!("{name}@example.com"), "namespaces": [], "quota": name});
    vault::set_entries(&host, &everyone.iter().map(|name| (*name, entry(name))).collect());
    host.roster(&roster(&everyone, &old_key));
    crate::store::set(&host, "team --kind anthropic", "first");
    host.apply();
    for name in everyone {
        host.sh_as(name, "echo $USER | provision-users auth login github; echo '@daily true' | crontab; echo '# mine' >>.ssh/authorized_keys");
    }
    host.apply();
    let all_routed = host.contents(ROUTES_AND_PORTS);
    host.sh(
        "gpasswd -a moved docker; provision-users cutover moved --confirm moved; provision-users offboard held --hold",
    );
    host.roster(&roster(&["active", "held", "moved"], &old_key));
    for (name, stages) in [("cut", 1), ("revoked", 2), ("destroyed", 3)] {
        offboard(&host, name, stages);
    }
    host.apply();
    let (before, pending) = (host.contents(ROUTES_AND_PORTS), host.pu("offboard --json").json());

    upgrade(&host);
    host.apply();
    assert_eq!((host.contents(ROUTES_AND_PORTS), host.pu("offboard --json").json()), (before, pending));
    assert_eq!(host.sh("jq .version /var/lib/provision-users/ledger.json"), "2");

    // Each undo.
    host.pu("cutover moved --rollback").exits(0);
    host.sh("id -Gn moved | grep -w docker");
    host.pu("offboard held --release").exits(0);
    host.pu("restore destroyed --from /var/backups/provision-users/destroyed-*").exits(0);
    crate::store::set(&host, "team", "second");
    host.converge(&roster(&everyone, &new_key));
    assert_eq!(host.contents(ROUTES_AND_PORTS), all_routed);
    for name in everyone {
        assert_eq!(["GITHUB_TOKEN", "ANTHROPIC_API_KEY"].map(|which| variable(&host, name, which)), [name, "second"]);
        let state = host.sh(&format!(
            "getent shadow {name} | cut -d: -f2,8; crontab -u {name} -l; cat /home/{name}/.ssh/authorized_keys"
        ));
        assert_eq!(
            (state, &vault::entries(&host)[name]),
            (format!("*:\n@daily true\n# mine\n{new_key}"), &entry(name))
        );
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_offboarding_that_the_first_release_began_can_be_finished_and_passes_nothing_on() {
    let host = host_of_the_first_release();
    let names = ["cut", "held", "pending", "revoked", "zdestroyed"];
    host.converge(&format!("{OPS}{NO_GRACE}"));
    host.converge(&format!("{}{OPS}{NO_GRACE}", names.map(|name| user(name, "")).concat()));
    let numbers = || {
        host.sh("tail -n +2 /etc/subuid | cut -d: -f2; ls /home | grep -v ops | xargs -n1 id -u; cat /etc/t3-serve/[!o]*.env")
    };
    let theirs = numbers();
    host.pu("offboard held --hold").exits(0);
    host.roster(&format!("{OPS}{NO_GRACE}"));
    for (name, stages) in [("cut", 1), ("revoked", 2), ("zdestroyed", 3)] {
        offboard(&host, name, stages);
    }

    upgrade(&host);
    for (name, next) in [("pending", 1), ("held", 2), ("cut", 2), ("revoked", 3)] {
        for stage in next..=3 {
            host.pu(&format!("offboard {name} --stage {stage} --confirm {name}")).exits(0);
        }
    }
    host.converge(&format!("{}{OPS}", names.map(|name| person(name, &format!("new.{name}"), name, "")).concat()));
    assert_eq!(numbers().lines().find(|number| theirs.lines().any(|old| old == *number)), None);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_account_that_the_first_release_took_for_two_after_a_rename_becomes_one() {
    let host = host_of_the_first_release();
    host.converge(&(person("mira", "m", "m", "") + OPS));
    host.sh("usermod -l mirabel -d /home/mirabel -m mira; groupmod -n mirabel mira");
    host.converge(&(person("mirabel", "m", "m", "") + OPS)).says("can still log in");
    let before = host.contents(ROUTES_AND_PORTS);

    upgrade(&host);
    host.apply().hides("can still log in");
    assert_eq!(host.contents(ROUTES_AND_PORTS), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_migration_heals_after_any_interruption() {
    let host = host_of_the_first_release();
    let sections = format!("{OPS}{NO_GRACE}credentials: {{}}\n");
    host.converge(&(["active", "cut", "destroyed"].map(|name| user(name, "")).concat() + &sections));
    host.sh_as("active", "echo PRECIOUS | provision-users auth login github");
    host.apply();
    host.roster(&(user("active", "") + &sections));
    offboard(&host, "cut", 1);
    offboard(&host, "destroyed", 3);

    upgrade(&host);
    let afterwards = "provision-users plan --check; provision-users offboard; provision-users creds list; jq -c .departed /var/lib/provision-users/ledger.json";
    crate::faults::interrupt(&host, afterwards, "apply");
    host.assert_converged();
}
