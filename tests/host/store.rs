use serde_json::Value;

use crate::testbed::vault::{self, Vault};
use crate::testbed::{DEV1, Host, OPS, user};

const STORE: &str = "/var/lib/provision-users/credentials.json";
const KEY: &str = "/etc/provision-users/credentials.key";

#[track_caller]
pub fn set(host: &Host, arguments: &str, value: &str) {
    host.feed(&format!("provision-users creds set {arguments}"), value.as_bytes()).exits(0);
}

pub fn variable(host: &Host, user: &str, name: &str) -> String {
    host.run_as(user, &format!("printf %s \"${{{name}-unset}}\"")).exits(0).stdout.clone()
}

/// What both back ends must do alike. `more` holds the roster's further sections.
fn suite(host: &Host, store: &str, more: &str) {
    let roster = |refs: &str| {
        format!(
            "{OPS}{DEV1}{}{more}credentials: {{store: {store}, defaults: {{anthropic: team}}}}\n",
            user("dev2", &format!(", credential_refs: {{{refs}}}"))
        )
    };
    let keys = || ["dev1", "dev2"].map(|user| variable(host, user, "ANTHROPIC_API_KEY"));
    host.roster(&roster("anthropic: own"));
    host.run("ANTHROPIC_API_KEY=from-the-environment provision-users").exits(1).says("no credential is named `team`");
    assert_eq!(keys(), ["unset", "unset"]);

    set(
        host,
        "team --kind anthropic --description 'for all' --expires 2020-01-31",
        "MARKER-team-0123456789abcdefghij-tail\n",
    );
    set(host, "own --kind anthropic --user dev2", "MARKER-own");
    set(host, "bot --kind github --user dev1", "MARKER-bot");
    host.apply().says("the credential team expired 2020-01-31");
    assert_eq!(keys(), ["MARKER-team-0123456789abcdefghij-tail", "MARKER-own"]);
    host.pu("creds list").exits(0).says("****tail  2020-01-31  dev1, ops  for all").hides("MARKER");
    host.pu("status").says("delivered").hides("MARKER");

    host.feed("provision-users creds backup /root/backup", b"a long passphrase\n").exits(0);
    host.run("cat /root/backup").hides("MARKER");
    set(host, "team", "MARKER-rotated");
    host.apply();
    assert_eq!(keys(), ["MARKER-rotated", "MARKER-own"]);

    host.pu("creds rm team").exits(1).says("in use, by dev1, ops");
    host.pu("creds rm own --user dev2").exits(1).says("in use, by dev2");
    host.roster(&roster("github: bot"));
    host.apply_exiting(1).says("`bot` is private to dev1");
    assert_eq!(
        [variable(host, "dev2", "GITHUB_TOKEN"), variable(host, "dev2", "ANTHROPIC_API_KEY")],
        ["unset", "MARKER-rotated"]
    );
    host.pu("creds rm own --user dev2").exits(0);

    host.feed("provision-users creds restore /root/backup", b"the wrong one").exits(1).says("the passphrase is wrong");
    host.feed("provision-users creds restore /root/backup", b"a long passphrase")
        .exits(0)
        .says("another value for `team`, and keeps it");
    host.converge(&roster("anthropic: own"));
    assert_eq!(keys(), ["MARKER-rotated", "MARKER-own"]);

    host.pu("creds import /checkout/tests/fixtures/import.json --overwrite")
        .exits(0)
        .says("github: github-work")
        .hides("MARKER");
    host.converge(&roster("factory: factory-work"));
    assert_eq!(
        [variable(host, "dev2", "FACTORY_API_KEY"), variable(host, "dev1", "ANTHROPIC_API_KEY")],
        ["MARKER-1", "MARKER-3"]
    );

    host.roster(&(roster("").replace(DEV1, "") + "offboard: {grace_days: 0}\n"));
    host.pu("offboard dev1 --stage cut").exits(0);
    host.pu("offboard dev1 --stage revoke").exits(0).says("which now need rotating: team");
    host.run("grep -r MARKER /home/dev1").exits(1);
    host.pu("offboard dev1 --stage destroy --confirm dev1").exits(0);
    host.pu("creds list").exits(0).hides("dev1");
    host.apply();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_embedded_store_passes_the_suite() {
    let host = Host::cold();
    suite(&host, "local", "");
    host.run(&format!("stat -c %a {STORE} {KEY}; cat {STORE}")).says("600\n600\n").hides("MARKER");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_vault_store_passes_the_suite_and_keeps_no_old_version() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    suite(&host, "vault", &vault::section(""));

    let get = |path: &str| vault::call_as(&host, "root", "GET", &format!("secret/{path}"), &Value::Null);
    get("metadata/provision-users/users/dev1").exits(22);
    get("data/provision-users/shared?version=1").hides("MARKER");
    host.pu("creds rotate-key").exits(1).says("the store is in Vault");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_tampered_or_swapped_entry_or_a_wrong_key_is_a_clear_error_that_loses_nothing() {
    let host = Host::cold();
    host.roster(&format!(
        "{DEV1}{}credentials: {{defaults: {{anthropic: team}}}}\n",
        user("dev2", ", credential_refs: {anthropic: own}")
    ));
    set(&host, "team --kind anthropic", "one");
    set(&host, "own --kind anthropic --user dev2", "two");
    host.apply();
    host.sh(&format!("cp -p {STORE} {KEY} /root"));
    let homes = host.snapshot("/home");

    let edit = |filter: &str| format!("jq '{filter}' /root/credentials.json >{STORE}");
    for (damage, said) in [
        (edit(".entries[0].sealed |= \"AAAA\" + .[4:]"), "shared/team has been altered"),
        (edit(".entries[0].sealed = .entries[1].sealed"), "shared/team has been altered, or swapped"),
        (
            edit(
                ".entries[1].owner = \"dev1\" | .entries[1].name = \"team\" | .entries += [.entries[1] | .owner = \"dev2\" | .name = \"own\" | .sealed = \"\"]",
            ),
            "users/dev1/team has been altered",
        ),
        (format!("head -c 32 /dev/urandom | base64 >{KEY}"), "is not the key of"),
        (format!("rm {KEY}"), "is missing"),
        (format!("chmod 644 {KEY}"), "is not root's alone"),
        (format!("truncate -s 50 {STORE}"), "is damaged"),
    ] {
        host.sh(&damage);
        let damaged = host.read(STORE);
        for command in ["apply", "creds list", "creds rotate-key"] {
            host.pu(command).exits(1).says(said);
        }
        assert_eq!((host.snapshot("/home"), host.read(STORE)), (homes.clone(), damaged));
        host.sh(&format!("cp -p /root/credentials.json {STORE}; cp -p /root/credentials.key {KEY}"));
    }
    host.apply().says("No changes");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn the_key_can_be_a_systemd_credential() {
    let host = Host::booted();
    host.roster(&format!("{DEV1}credentials: {{defaults: {{anthropic: team}}}}\n"));
    set(&host, "team --kind anthropic", "one");
    host.sh(&format!("mv {KEY} /root/key"));

    host.sh("systemd-run -q --wait --pipe -p LoadCredential=credentials.key:/root/key provision-users plan | grep workstation/env
             systemd-run -q --wait --pipe -p LoadCredential=credentials.key:/root/key sh -c 'provision-users && provision-users plan --check'");
    assert_eq!(variable(&host, "dev1", "ANTHROPIC_API_KEY"), "one");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_reference_can_name_a_field_that_is_already_in_vault() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::post(&host, "secret/data/platform", &serde_json::json!({"data": {"key": "one"}}));
    host.converge(&format!(
        "{DEV1}{}credentials: {{defaults: {{gemini: 'vault:secret/platform#key'}}}}\n",
        vault::section("")
    ));
    assert_eq!(variable(&host, "dev1", "GEMINI_API_KEY"), "one");

    vault::post(&host, "sys/seal", &serde_json::json!({}));
    host.apply_exiting(1).says("Vault is sealed");
    assert_eq!(variable(&host, "dev1", "GEMINI_API_KEY"), "one");
}
