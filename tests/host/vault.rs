use serde_json::{Value, json};

use crate::testbed::vault::{self, API, CURL, K8S_USERS, Vault};
use crate::testbed::{DEV1, Host, team, user};

fn version(host: &Host) -> Value {
    vault::get(host, "secret/data/platform")["metadata"]["version"].clone()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn missing_users_are_added_and_everything_else_in_the_secret_survives() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    let found = json!({"d2": {"role": "namespace-owner", "email": "dev2@example.com", "namespaces": ["books"], "quota": {"cpu": "2"}}, "bot": {"role": "x"}});

    for field in [found.to_string().into(), found.clone()] {
        vault::post(&host, "secret/data/platform", &json!({"data": {"k8s_users": field, "tunnel_token": "MARKER"}}));
        host.converge(&(team() + &vault::section(K8S_USERS))).hides("MARKER");

        let data = vault::get(&host, "secret/data/platform")["data"].clone();
        assert_eq!((data["k8s_users"].is_string(), &data["tunnel_token"]), (field.is_string(), &json!("MARKER")));
        let entries = if field.is_string() { vault::entries(&host) } else { data["k8s_users"].clone() };
        assert_eq!((&entries["d2"], &entries["bot"]), (&found["d2"], &found["bot"]));
        assert_eq!(entries["dev1"], json!({"role": "power-user", "email": "dev1@example.com", "namespaces": []}));
    }
    let before = version(&host);
    host.apply();
    assert_eq!(version(&host), before);
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_writer_that_gets_in_between_our_read_and_our_write_loses_nothing() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::set_entries(&host, &json!({}));
    host.roster(&(team() + &vault::section(K8S_USERS)));

    // Each of our sends is held back, so the other writer gets in between for as long as it goes on.
    host.sh(&format!(
        "strace -f -o /dev/null -e trace=sendto,writev -e inject=sendto,writev:delay_enter=100ms provision-users -v >/tmp/log 2>&1 & run=$!
         n=0
         until [ \"$(grep -c 'POST.*platform' /tmp/log)\" -ge 3 ] || ! kill -0 $run; do
             {CURL} -H 'X-Vault-Token: root' -H 'Content-Type: application/merge-patch+json' -X PATCH -d '{{\"data\": {{\"other'$n'\": 1}}}}' {API}/secret/data/platform
             n=$((n + 1)); echo $n >/tmp/written
         done
         wait $run"
    ));
    assert!(host.read("/tmp/log").matches("POST").count() >= 3, "no write of ours collided");
    let fields = vault::get(&host, "secret/data/platform")["data"].as_object().unwrap().len();
    assert_eq!((fields - 1).to_string(), host.sh("cat /tmp/written"));
    assert_eq!(vault::entries(&host).as_object().unwrap().len(), 3);
    host.assert_converged();
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_tier_mismatch_blocks_that_user_alone_and_an_outage_does_not_lift_it() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::set_entries(
        &host,
        &json!({"ops": {"role": "power-user"}, "d2": {"role": "namespace-owner", "namespaces": ["films"]}}),
    );
    host.roster(&(team() + &vault::section(K8S_USERS)));

    let run = host.apply_exiting(1);
    run.says("the roster says `admin`, and k8s_users says `power-user`")
        .says("of books, and k8s_users says `namespace-owner` of films")
        .says("cutover");
    assert_eq!(vault::entries(&host)["ops"], json!({"role": "power-user"}));
    vault::post(&host, "sys/seal", &json!({}));
    host.apply_exiting(1).says("Vault is sealed");
    assert_eq!(host.sh("ls /home; grep -hv '#' /etc/ttyd-*"), "dev1\ndev.one=dev1");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_leavers_saved_entry_does_not_pass_on_with_their_k8s_user() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    host.converge(&(user("old", ", email: old@example.com") + &vault::section(K8S_USERS)));
    host.roster(&format!("  {{}}\n{}", vault::section(K8S_USERS)));
    host.sh("provision-users offboard old --stage cut; provision-users offboard old --stage revoke");

    host.converge(&(user("new", "").replace("k8s_user: new", "k8s_user: old") + &vault::section(K8S_USERS)))
        .says("no e-mail address is known");
    assert_eq!(vault::entries(&host), json!({}));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn each_login_reaches_only_its_tiers_paths() {
    let host = Host::cold();
    let server = Vault::start(&host);
    let early = server.login(&host, "dev2@example.com");
    let roster = |paths: &str| {
        format!(
            "{}{}tiers: {{power-user: {{vault_paths: [{paths}]}}}}\n",
            team(),
            vault::section("manage_policies: true")
        )
    };
    host.converge(&roster("secret/shared"));

    let [ops, dev1] = ["ops", "dev1"].map(|name| server.login(&host, &format!("{name}@example.com")));
    let paths = ["namespaces/books/db", "namespaces/books2/db", "shared/wifi", "platform"];
    let reach = |token: &str| paths.map(|path| vault::reads(&host, token, path));
    assert_eq!(
        [reach(&early), reach(&dev1), reach(&ops)],
        [[true, false, false, false], [false, false, true, false], [true; 4]]
    );
    let write = |token: &str, path: &str| {
        vault::call_as(&host, token, "POST", &format!("secret/data/{path}"), &json!({"data": {}})).code == 0
    };
    assert!(write(&early, "namespaces/books/db") && !write(&dev1, "shared/wifi"));

    host.roster(&roster("secret/shared").replace("dev1@", "renamed@"));
    host.apply_exiting(1).says("belongs to dev1@example.com, not to renamed@example.com");
    host.converge(&roster("secret/other")).says("reaches beyond the tier");
    assert!(vault::reads(&host, &dev1, "other/x") && vault::reads(&host, &dev1, "shared/wifi"));
    host.sh_as("dev1", "mkdir -p .local/bin; printf '#!/bin/sh\\necho $VAULT_ADDR $VAULT_CACERT $*' >.local/bin/vault; chmod +x .local/bin/vault");
    host.run_as("dev1", "vault-login")
        .says("https://127.0.0.1:8200 /etc/workstation-vault-ca.pem login -no-print -method=oidc -path=oidc");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn soft_deleted_forbidden_untrusted_and_sealed_each_get_their_own_message_and_the_host_converges() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::set_entries(&host, &json!({}));
    vault::call_as(&host, "root", "DELETE", "secret/data/platform", &Value::Null).exits(0);
    let roster = format!("{DEV1}{}", vault::section(K8S_USERS));

    host.roster(&roster);
    host.apply_exiting(1).says("is deleted at version 1").says("vault kv undelete");
    host.sh("id dev1");
    host.roster(&roster.replace("path: platform", "path: elsewhere"));
    host.apply_exiting(1).says("Vault forbids secret/data/elsewhere");
    host.roster(&roster.replace("ca_file: vault-ca.pem,", ""));
    host.run("VAULT_SKIP_VERIFY=1 provision-users").exits(1).says("TLS is always verified");
    host.roster(&roster);
    vault::post(&host, "sys/seal", &json!({}));
    host.apply_exiting(1).says("Vault is sealed").says("unseal");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn an_approle_logs_in_and_leaves_no_token_and_a_rehearsal_writes_nothing() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::post(&host, "sys/auth/approle", &json!({"type": "approle"}));
    vault::post(&host, "auth/approle/role/pu", &json!({"token_policies": ["provision-users"]}));
    host.write_secret(
        "/etc/provision-users/role",
        vault::get(&host, "auth/approle/role/pu/role-id")["role_id"].as_str().unwrap(),
    );
    host.write_secret("/etc/provision-users/secret", "wrong");
    let section = vault::section(K8S_USERS)
        .replace("token_file: vault-token", "approle: {role_id_file: role, secret_id_file: secret}");
    host.roster(&(user("dev1", ", email: a@example.com") + &section));

    host.pu("plan").exits(1).says("refuses the AppRole's IDs");
    let made = vault::post(&host, "auth/approle/role/pu/secret-id", &json!({}));
    host.write_secret("/etc/provision-users/secret", made["data"]["secret_id"].as_str().unwrap());
    let tokens = || vault::get(&host, "auth/token/accessors?list=true")["keys"].clone();
    let before = tokens();
    host.pu("rehearse").exits(0).says("writes to no service, and does not add `dev1` to k8s_users");
    host.apply();
    assert_eq!(tokens(), before);
    assert_eq!(version(&host), 1);
}
