use serde_json::json;

use crate::offboard::NO_GRACE;
use crate::store::{set, variable};
use crate::testbed::authentik::Authentik;
use crate::testbed::cluster::{ADMIN, Cluster};
use crate::testbed::vault::{self, K8S_USERS, Vault};
use crate::testbed::{Host, OPS, user};

/// A roster line. `more` holds further keys, each after a comma.
pub fn person(name: &str, login: &str, key: &str, more: &str) -> String {
    format!("  {name}: {{authentik_user: {login}, k8s_user: {key}, tier: power-user{more}}}\n")
}

pub fn routes(host: &Host) -> String {
    host.sh("grep -v '^#' /etc/ttyd-user-map | xargs")
}

#[track_caller]
pub fn offboard(host: &Host, name: &str, stages: usize) {
    for stage in 1..=stages {
        host.pu(&format!("offboard {name} --stage {stage} --confirm {name}")).exits(0);
    }
}

fn numbers(host: &Host, name: &str) -> Vec<String> {
    let list = format!(
        "id -u {name}; id -g {name}; grep -h ^{name}: /etc/subuid /etc/subgid | cut -d: -f2; cat /etc/t3-serve/{name}.env"
    );
    host.sh(&list).lines().map(str::to_owned).collect()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_new_login_keeps_the_account_only_by_a_domain_an_unchanged_email_or_formerly() {
    let host = Host::cold();
    let list = |login: &str, more: &str| host.roster(&format!("{OPS}{}", person("dev1", login, "dev1", more)));
    let refused = |login: &str, more: &str, holder: &str| {
        list(login, more);
        host.apply_exiting(1)
            .says(&format!("does not pass to {login}"))
            .says(&format!("formerly: {{authentik_user: {holder}}}"));
        host.pu("cutover dev1 --confirm dev1").exits(1).says("does not pass");
        host.run("echo x | provision-users creds set own --kind github --user dev1").exits(1).says("does not pass");
        assert_eq!(routes(&host), "ops.login=ops");
    };
    let accepted = |login: &str, more: &str, route: &str| {
        list(login, more);
        host.apply();
        assert_eq!(
            (routes(&host), host.sh("cat /etc/t3-serve/dev1.env")),
            (format!("{route}=dev1 ops.login=ops"), "T3_PORT=3773".into())
        );
    };
    accepted("alex", "", "alex");
    refused("bob", "", "alex");
    accepted("alex@a.example", "", "alex");
    refused("alex@b.example", "", "alex@a.example");
    refused("bob", ", email: alex@example.com", "alex@a.example");
    refused("bob", ", formerly: {authentik_user: carol}", "alex@a.example");
    accepted("alexa", ", email: alex@example.com, formerly: {authentik_user: alex@a.example}", "alexa");
    refused("bob", ", formerly: {authentik_user: alex@a.example}", "alexa");
    accepted("lex", ", email: alex@example.com", "lex");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_next_holder_of_a_name_gets_nothing_of_a_leaver_who_is_pending_deleted_by_hand_or_destroyed() {
    for by_hand in [":", "userdel dev1", "userdel -r dev1"] {
        let host = Host::cold();
        let rest = format!("{OPS}{NO_GRACE}credentials: {{}}\n");
        host.converge(&(person("dev1", "alice", "alice", "") + &rest));
        host.sh_as("dev1", "echo private >diary; echo ALICE | provision-users auth login github");
        host.apply();
        let hers = numbers(&host, "dev1");
        host.sh(&format!("{by_hand} 2>/dev/null"));
        host.converge(&(user("other", "") + &rest));

        let with_bob = user("other", "") + &person("dev1", "bob", "bob", "") + &rest;
        host.roster(&with_bob);
        host.apply_exiting(1).says("the account of alice");
        host.roster(&(user("other", "") + &rest));
        offboard(&host, "dev1", 3);
        host.converge(&with_bob);
        for name in ["other", "dev1"] {
            assert!(numbers(&host, name).iter().zip(&hers).all(|(new, old)| new != old), "{name} after `{by_hand}`");
        }
        assert_eq!(
            (variable(&host, "dev1", "GITHUB_TOKEN"), host.sh("ls /home/dev1")),
            ("unset".into(), String::new())
        );
        host.pu("restore dev1 --from /var/backups/provision-users/*").exits(1);
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_hand_made_account_with_a_deleted_ones_number_is_not_taken_for_it() {
    let host = Host::cold();
    host.converge(OPS);
    host.converge(&(user("mira", "") + OPS));
    host.sh("userdel mira; useradd -m noor; [ $(id -u noor) = 1001 ]");

    host.roster(&(user("noor", "") + OPS));
    host.apply_exiting(1).says("UID 1001 is that of mira");
    assert_eq!(routes(&host), "ops.login=ops");
    host.sh("usermod --uid 1500 noor");
    host.apply().says("their account is gone");
    assert_eq!(host.sh("cat /etc/t3-serve/noor.env"), "T3_PORT=3775");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_account_renamed_by_hand_keeps_all_that_it_had_and_its_old_name_goes_to_nobody() {
    let host = Host::cold();
    let rest = format!("{OPS}{NO_GRACE}credentials: {{}}\n");
    let entry = |name| person(name, "mira.login", "mira", ", credential_refs: {github: own}");
    host.roster(&(entry("mira") + &rest));
    set(&host, "own --kind github --user mira", "HERS");
    host.apply();
    host.sh("echo '@daily true' | crontab -u mira -; echo EXTRA=1 >>/etc/t3-serve/mira.env; chmod 600 /etc/t3-serve/mira.env");
    let before = numbers(&host, "mira");
    host.sh("usermod -l mirabel -d /home/mirabel -m mira; groupmod -n mirabel mira");
    host.apply_exiting(1).says("has been renamed to mirabel");
    assert!(!host.holds("id mira"));

    host.converge(&(entry("mirabel") + &rest));
    host.apply().hides("mira\n").hides("subordinate");
    assert_eq!((numbers(&host, "mirabel"), routes(&host)), (before, "mira.login=mirabel ops.login=ops".into()));
    assert_eq!(variable(&host, "mirabel", "GITHUB_TOKEN"), "HERS");
    let left = "crontab -u mirabel -l; cd /etc; stat -c %a t3-serve/mira*; ls systemd/system/multi-user.target.wants | grep mira";
    assert_eq!(host.sh(left), "@daily true\n600\nt3-serve@mirabel.service");

    let newcomer = person("mira", "another", "another", "");
    host.roster(&(entry("mirabel") + &newcomer + &rest));
    host.apply_exiting(1).says("for another person, choose another account name");
    host.roster(&rest);
    offboard(&host, "mirabel", 3);
    assert_eq!(host.pu("creds list --json").exits(0).json()["credentials"], json!([]));
    host.converge(&(newcomer + &rest));
    assert_eq!(host.sh("grep ^mira: /etc/subuid"), "mira:231072:65536");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn subordinate_ranges_avoid_every_known_number_and_a_clash_is_refused_or_reported() {
    let host = Host::cold();
    let both = user("abel", "") + &user("zora", ", uid: 120000");
    host.converge(&both).hides("subordinate");
    assert_eq!(host.sh("cat /etc/subuid /etc/subgid | xargs"), "abel:120001:65536 abel:120001:65536");

    host.roster(&(both.clone() + &user("late", ", uid: 130000")));
    host.apply_exiting(1).says("UID 130000 is or was in the subordinate range of abel");
    host.sh("useradd -u 140000 handmade 2>/dev/null");
    host.converge(&both).says("the subordinate range of abel holds numbers of handmade");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_newcomer_is_not_routed_while_a_leaver_with_the_same_name_before_the_at_can_sign_in() {
    let host = Host::cold();
    host.converge(&(person("alex", "alex@contractor.example", "alexc", "") + OPS));
    host.roster(&(person("asmith", "alex@corp.example", "asmith", "") + OPS));
    host.apply_exiting(1).says("would also let in alex");
    assert_eq!(routes(&host), "ops.login=ops");
    offboard(&host, "alex", 1);
    host.apply();
    assert_eq!(routes(&host), "alex=asmith ops.login=ops");
}

const BOSS: &str = "  ops: {authentik_user: ops.login, k8s_user: ops, tier: admin, email: ops@example.com}\n";

fn managed() -> String {
    vault::section(&format!("{K8S_USERS}, manage_policies: true"))
        + "tiers: {power-user: {vault_paths: [secret/team]}}\n"
        + NO_GRACE
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_saved_entry_comes_back_to_its_person_under_any_names_and_to_nobody_else() {
    let host = Host::cold();
    let server = Vault::start(&host);
    vault::set_entries(
        &host,
        &json!({"alexc": {"role": "power-user", "email": "alex@contractor.example", "quota": 2}}),
    );
    host.converge(&(person("alex", "alex@contractor.example", "alexc", "") + BOSS + &managed()));
    host.roster(&(BOSS.to_owned() + &managed()));
    offboard(&host, "alex", 3);

    let newcomer = person("alex", "alex@corp.example", "alexc", "").replace("power-user", "admin");
    host.converge(&(newcomer + BOSS + &managed())).says("no e-mail address is known");
    assert_eq!(vault::entries(&host).get("alexc"), None);
    assert!(!vault::reads(&host, &server.login(&host, "alex@contractor.example"), "team/a"));

    host.roster(&(BOSS.to_owned() + &managed()));
    offboard(&host, "alex", 1);
    host.converge(&(person("back", "alex@contractor.example", "back", "") + BOSS + &managed()));
    assert_eq!(vault::entries(&host)["back"]["quota"], 2);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_key_or_an_address_that_still_carries_a_leavers_grants_is_given_only_after_the_revoke() {
    for (key, email, said) in [
        ("shared", "", "the k8s_user `shared`"),
        ("own", ", email: old@example.com", "their address, old@example.com,"),
    ] {
        let host = Host::cold();
        let server = Vault::start(&host);
        host.converge(&(person("old", "old", "shared", ", email: old@example.com") + BOSS + &managed()));
        let newcomer = person("new", "new", key, email).replace("power-user", "admin");
        host.roster(&(newcomer + BOSS + &managed()));
        host.apply_exiting(1)
            .says(&format!("{said} still carries the grants of old"))
            .says("offboard old --stage revoke");
        assert!(!vault::reads(&host, &server.login(&host, "old@example.com"), "admins-only"));
        assert!(!host.holds("id new"));

        offboard(&host, "old", 2);
        assert!(!vault::reads(&host, &server.login(&host, "old@example.com"), "team/a"));
        host.apply();
        assert_eq!(vault::reads(&host, &server.login(&host, "old@example.com"), "admins-only"), !email.is_empty());
        assert!(host.holds("id new"));
    }
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn revoke_and_cutover_find_what_was_granted_under_every_former_name() {
    let host = Host::cold();
    let (cluster, server) = (Cluster::start(&host), Vault::start(&host));
    let authentik = Authentik::start(&host, ["ops.login", "first", "second", "third"]);
    let rest = [BOSS, &managed(), &cluster.section("rbac: manage"), &authentik.section()].concat();
    let named = |name: &str, formerly: &str| {
        person("dev1", name, name, &format!(", email: {name}@example.com, formerly: {{authentik_user: {formerly}}}"))
            + &rest
    };
    let has_grants = |name: &str| {
        let in_vault = vault::reads(&host, &server.login(&host, &format!("{name}@example.com")), "team/a");
        let is_bound = host.holds(&format!("{ADMIN} get clusterrolebinding oidc-power-user-readonly-{name}"));
        [in_vault, is_bound, vault::entries(&host).get(name).is_some()]
    };
    host.converge(&named("first", "first"));
    host.converge(&named("second", "first")).says("still holds grants under their former k8s_user `first`");

    host.pu("cutover dev1 --confirm dev1").exits(0);
    assert_eq!((has_grants("first"), has_grants("second")), ([false; 3], [true; 3]));
    host.apply().hides("former k8s_user");
    host.pu("cutover dev1 --rollback").exits(0);
    assert_eq!(has_grants("first"), [true; 3]);

    host.converge(&named("third", "second"));
    host.roster(&rest);
    offboard(&host, "dev1", 2);
    assert_eq!(["first", "second", "third"].map(has_grants), [[false; 3]; 3]);
    assert_eq!(authentik.members(), ["ops.login"]);
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_host_that_never_met_a_leaver_does_not_give_their_private_credentials_to_the_next_holder_of_the_name() {
    let (one, two) = (Host::cold_with(&["--hostname=one"]), Host::cold_with(&["--hostname=two"]));
    let server = Vault::start(&one);
    two.write("/etc/provision-users/vault-ca.pem", one.read("/etc/provision-users/vault-ca.pem"));
    server.admit(&two);
    let rest = format!("{OPS}{NO_GRACE}{}credentials: {{store: vault}}\n", vault::section(""));
    one.converge(&(person("dev1", "alice", "alice", "") + &rest));
    one.sh_as("dev1", "echo ALICE | provision-users auth login github");
    one.apply();
    one.sh("echo a long passphrase | provision-users creds backup /root/backup");

    let with_bob = person("dev1", "bob", "bob", "") + &rest;
    two.roster(&with_bob);
    two.apply_exiting(1).says("are those of alice; they do not pass to bob");
    assert_eq!(variable(&two, "dev1", "GITHUB_TOKEN"), "unset");
    one.roster(&rest);
    offboard(&one, "dev1", 3);
    one.converge(&with_bob);
    one.run("echo a long passphrase | provision-users creds restore /root/backup").exits(0).says("left out");
    two.apply();
    assert_eq!(variable(&two, "dev1", "GITHUB_TOKEN"), "unset");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn neither_an_old_formerly_nor_a_gained_domain_takes_the_credentials_of_another_account() {
    let host = Host::cold();
    let bob = person("bob", "bob.new", "bob", ", formerly: {authentik_user: sam}");
    let rest = format!("{OPS}credentials: {{}}\n");
    host.converge(&[&*bob, &person("carol", "sam", "carol", ""), &person("alex", "alex", "alex", ""), &rest].concat());
    for name in ["carol", "alex"] {
        host.sh_as(name, "echo THEIRS | provision-users auth login github");
    }
    host.apply();
    host.roster(&[&*bob, &rest].concat());
    for name in ["carol", "alex"] {
        offboard(&host, name, 1);
    }

    host.converge(&[&*bob, &person("guest", "alex@partner.example", "guest", ""), &rest].concat());
    assert_eq!(["bob", "guest"].map(|name| variable(&host, name, "GITHUB_TOKEN")), ["unset"; 2]);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn someone_who_returns_has_no_claim_on_the_name_that_their_destroyed_account_once_had() {
    let host = Host::cold();
    let (anna, albert, rest) =
        (person("anna", "anna", "anna", ""), person("al", "albert", "albert", ""), OPS.to_owned() + NO_GRACE);
    host.converge(&(person("al", "anna", "anna", "") + &rest));
    host.sh("usermod -l anna -d /home/anna -m al; groupmod -n anna al");
    host.converge(&(anna.clone() + &rest));
    host.roster(&rest);
    offboard(&host, "anna", 3);
    host.converge(&[&*anna, &albert, &rest].concat());
    host.sh("echo '@daily his' | crontab -u al -");
    host.roster(&rest);
    for name in ["al", "anna"] {
        offboard(&host, name, 1);
    }

    host.converge(&(anna.clone() + &rest));
    host.run("crontab -u anna -l").exits(1);
    host.converge(&[&*anna, &albert, &rest].concat());
    assert_eq!(host.sh("crontab -u al -l"), "@daily his");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn after_a_cutover_a_former_key_or_address_reaches_nothing_and_is_free_for_the_next_person() {
    for has_logged_in_before in [false, true] {
        let host = Host::cold();
        let server = Vault::start(&host);
        if has_logged_in_before {
            server.login(&host, "a@example.com");
        }
        let reads =
            |name: &str, path: &str| vault::reads(&host, &server.login(&host, &format!("{name}@example.com")), path);
        let a = |key: &str, address: &str| person("a", "a", key, &format!(", email: {address}@example.com"));
        host.converge(&(a("first", "a") + BOSS + &managed()));
        host.converge(&(a("second", "a") + BOSS + &managed()));
        host.pu("cutover a --confirm a").exits(0);
        let newcomer = person("n", "n", "first", ", email: n@example.com").replace("power-user", "admin");
        host.converge(&(a("second", "a") + &newcomer + BOSS + &managed()));
        assert_eq!([reads("n", "admins-only"), reads("a", "admins-only"), reads("a", "team/x")], [true, false, true]);

        host.roster(&(a("second", "moved") + &newcomer + BOSS + &managed()));
        host.pu("cutover a --confirm a").exits(0);
        assert_eq!([reads("a", "team/x"), reads("moved", "team/x")], [false, true]);
        host.apply();
    }
}
