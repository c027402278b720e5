//! Vault as sites run it: in a namespace, with an old mount, behind a standby, and with tokens that expire.

use serde_json::{Map, Value, json};

use crate::testbed::vault::{self, API, CURL, K8S_USERS, Vault};
use crate::testbed::{Host, user};

fn people(count: u32) -> String {
    (0..count).map(|n| user(&format!("u{n}"), &format!(", email: u{n}@example.com, hosts: [other]"))).collect()
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_token_of_a_namespace_works_once_the_roster_names_it() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::post(&host, "sys/namespaces/team", &json!({}));
    vault::post(&host, "team/sys/mounts/inner", &json!({"type": "kv-v2"}));
    let policy = host.read("/checkout/manifests/vault-policy.hcl").replace("secret/", "inner/");
    vault::post(&host, "team/sys/policy/ours", &json!({"policy": policy}));
    let made = vault::post(&host, "team/auth/token/create", &json!({"policies": ["ours"]}));
    host.write_secret("/etc/provision-users/vault-token", made["auth"]["client_token"].as_str().unwrap());
    host.until(&format!("{CURL} -H 'X-Vault-Token: root' {API}/team/inner/config"));
    let field = K8S_USERS.replace("secret", "inner");

    host.roster(&(people(1) + &vault::section(&field)));
    host.pu("apply").exits(1).says("vault.namespace");
    host.converge(&(people(1) + &vault::section(&format!("{field}, namespace: team/"))));
    assert!(vault::get(&host, "team/inner/data/platform")["data"]["k8s_users"].as_str().unwrap().contains("u0@"));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_version_1_mount_is_named_and_never_written() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::call_as(&host, "root", "DELETE", "sys/mounts/secret", &Value::Null).exits(0);
    vault::post(&host, "sys/mounts/secret", &json!({"type": "kv"}));
    vault::post(&host, "secret/platform", &json!({"k8s_users": "{}"}));
    host.roster(&(people(1) + &vault::section(K8S_USERS) + "credentials: {store: vault}\n"));

    host.pu("apply").exits(1).says("not a KV version 2 mount");
    host.run("echo MARKER-0123456789 | provision-users creds set team --kind anthropic")
        .exits(1)
        .says("enable-versioning");
    assert_eq!(vault::get(&host, "secret?list=true")["keys"], json!(["platform"]));
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn through_a_standby_everyone_gets_their_policy_in_one_run() {
    let host = Host::cold();
    let _nodes = vault::start_pair(&host);
    let section = format!(
        "vault: {{address: 'http://127.0.0.1:8220', token_file: vault-token, {K8S_USERS}, manage_policies: true}}\n"
    );
    host.roster(&(people(40) + &section));
    host.pu("apply").exits(0);

    let ask = "curl -sf -H \"X-Vault-Token: $(cat /etc/provision-users/vault-token)\" http://127.0.0.1:8210/v1/identity/entity/name";
    let held = host.sh(&format!(
        "for n in $(seq 0 39); do {ask}/workstation-u$n | jq -r '.data | .policies[], .aliases[].name'; done"
    ));
    assert_eq!(held, (0..40).map(|n| format!("workstation-u{n}\nu{n}@example.com")).collect::<Vec<_>>().join("\n"));
    // The second plan is another process, which does not know how far the standby should be.
    host.until("provision-users plan --json | jq -e '.changes == []'");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_periodic_token_is_renewed_at_half_its_period_and_another_is_warned_of() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    let use_token = |order: Value| {
        let token =
            vault::post(&host, "auth/token/create", &order)["auth"]["client_token"].as_str().unwrap().to_owned();
        host.write_secret("/etc/provision-users/vault-token", &token);
        token
    };
    let left = |token: &str| {
        vault::post(&host, "auth/token/lookup", &json!({"token": token}))["data"]["ttl"].as_u64().unwrap()
    };

    let token = use_token(json!({"policies": ["provision-users"], "period": "60s"}));
    host.converge(&(people(1) + &vault::section(K8S_USERS)));
    crate::testbed::eventually("half has passed", || left(&token) < 30);
    host.pu("plan").says("renew the provisioner's token");
    assert!(left(&token) < 30);
    host.apply();
    assert!(left(&token) > 30);

    let token = use_token(json!({"policies": ["provision-users"], "ttl": "720h"}));
    host.apply().hides("expires");
    vault::post(&host, "auth/token/renew", &json!({"token": token, "increment": "49h"}));
    host.apply().says("the Vault token expires in 4");
}

#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_map_that_outgrows_a_request_gets_a_remedy_that_works() {
    let host = Host::cold();
    let _vault = Vault::start(&host);
    vault::post(&host, "secret/data/platform", &json!({"data": {"k8s_users": Map::new()}}));
    host.roster(&(people(250) + &vault::section(K8S_USERS)));
    host.pu("apply").exits(1).says("one JSON string");

    vault::set_entries(&host, &json!({}));
    host.apply();
    assert_eq!(vault::entries(&host).as_object().unwrap().len(), 250);
}

/// Vault Enterprise cannot be had. This answers as `forwardBasedOnHeaders` in its http/handler.go does by default.
#[test]
#[ignore = "needs the testbed: run tests/run"]
fn a_vault_that_refuses_forwarding_is_still_used() {
    let host = Host::cold();
    let server = std::sync::Arc::new(tiny_http::Server::http("127.0.0.1:8200").unwrap());
    let serving = server.clone();
    let asked = std::thread::spawn(move || {
        let answer = |request: tiny_http::Request| {
            let has = |name: &'static str| request.headers().iter().any(|header| header.field.equiv(name));
            let (status, body) = if has("X-Vault-Inconsistent") {
                (400, json!({"errors": ["forwarding via header X-Vault-Inconsistent disabled in configuration"]}))
            } else {
                (200, json!({"auth": {"client_token": "t"}, "data": {"data": {}, "metadata": {"version": 1}}}))
            };
            let seen = format!("{status} {} {}", has("X-Vault-Index"), request.url());
            let reply = tiny_http::Response::from_string(body.to_string()).with_status_code(status);
            request.respond(reply.with_header("X-Vault-Index: a".parse::<tiny_http::Header>().unwrap())).unwrap();
            seen
        };
        serving.incoming_requests().map(answer).collect::<Vec<_>>()
    });
    host.write_secret("/etc/provision-users/id", "id");
    let login = "approle: {role_id_file: id, secret_id_file: id}";
    host.roster(&format!("{}vault: {{address: 'http://127.0.0.1:8200', {login}, {K8S_USERS}}}\n", people(1)));

    host.pu("plan").exits(0).says("add `u0` to k8s_users");
    server.unblock();
    let expected = [
        "400 true /v1/secret/data/platform",
        "200 true /v1/secret/data/platform",
        "200 true /v1/auth/token/revoke-self",
    ];
    assert_eq!(asked.join().unwrap()[1..], expected);
}
