//! A real OpenBao behind a private CA, in which the provisioner has only its shipped policy.

use serde_json::{Value, json};

use super::daemon::Daemon;
use super::issuer::Issuer;
use super::{Host, Run};

pub const K8S_USERS: &str = "k8s_users: {mount: secret, path: platform, field: k8s_users}";
pub const CURL: &str = "curl -sS --fail-with-body --cacert /etc/provision-users/vault-ca.pem";
pub const API: &str = "https://127.0.0.1:8200/v1";

pub struct Vault {
    _daemon: Daemon,
    _folder: tempfile::TempDir,
    issuer: Issuer,
    ca: String,
}

/// The roster's section. `more` holds further keys.
pub fn section(more: &str) -> String {
    format!("vault: {{address: 'https://127.0.0.1:8200', ca_file: vault-ca.pem, token_file: vault-token, {more}}}\n")
}

pub fn call_as(host: &Host, token: &str, method: &str, path: &str, body: &Value) -> Run {
    let data = if body.is_null() { "" } else { "--data-binary @-" };
    host.feed(
        &format!("{CURL} -H 'X-Vault-Token: {token}' -X {method} {data} '{API}/{path}'"),
        body.to_string().as_bytes(),
    )
}

#[track_caller]
pub fn post(host: &Host, path: &str, body: &Value) -> Value {
    serde_json::from_str(&call_as(host, "root", "POST", path, body).exits(0).stdout).unwrap_or_default()
}

#[track_caller]
pub fn get(host: &Host, path: &str) -> Value {
    call_as(host, "root", "GET", path, &Value::Null).exits(0).json()["data"].clone()
}

/// The `k8s_users` field, which is stored as a string.
pub fn entries(host: &Host) -> Value {
    serde_json::from_str(get(host, "secret/data/platform")["data"]["k8s_users"].as_str().unwrap()).unwrap()
}

pub fn set_entries(host: &Host, entries: &Value) {
    post(host, "secret/data/platform", &json!({"data": {"k8s_users": entries.to_string()}}));
}

impl Vault {
    pub fn start(host: &Host) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let flags = "server -dev-tls -dev-tls-cert-dir=. -dev-no-store-token -dev-root-token-id=root -dev-listen-address=127.0.0.1:8200";
        let daemon = Daemon::start("openbao/bao", folder.path(), flags);
        super::eventually("Vault listens", || std::net::TcpStream::connect("127.0.0.1:8200").is_ok());
        let ca = std::fs::read_to_string(folder.path().join("vault-ca.pem")).unwrap();
        let vault = Self { _daemon: daemon, _folder: folder, issuer: Issuer::start(), ca };
        host.write("/etc/provision-users/vault-ca.pem", &vault.ca);
        host.until(&format!("{CURL} -H 'X-Vault-Token: root' {API}/secret/config"));

        post(host, "sys/policy/provision-users", &json!({"policy": host.read("/checkout/manifests/vault-policy.hcl")}));
        post(host, "sys/auth/oidc", &json!({"type": "jwt"}));
        post(host, "auth/oidc/config", &json!({"jwt_validation_pubkeys": [vault.issuer.public_key()]}));
        post(
            host,
            "auth/oidc/role/people",
            &json!({"role_type": "jwt", "user_claim": "email", "bound_audiences": ["vault"]}),
        );
        vault.admit(host);
        vault
    }

    /// Gives a host the CA and a token of its own.
    pub fn admit(&self, host: &Host) {
        host.write("/etc/provision-users/vault-ca.pem", &self.ca);
        let made = post(host, "auth/token/create", &json!({"policies": ["provision-users"]}));
        host.write_secret(
            "/etc/provision-users/vault-token",
            &format!("{}\n", made["auth"]["client_token"].as_str().unwrap()),
        );
    }

    /// Logs in through the OIDC mount, and gives the token.
    pub fn login(&self, host: &Host, email: &str) -> String {
        let login = json!({"role": "people", "jwt": self.issuer.token("vault", email)});
        post(host, "auth/oidc/login", &login)["auth"]["client_token"].as_str().unwrap().to_owned()
    }
}

/// Whether a token may read a secret, which is made for the purpose.
pub fn reads(host: &Host, token: &str, path: &str) -> bool {
    post(host, &format!("secret/data/{path}"), &json!({"data": {"a": "b"}}));
    call_as(host, token, "GET", &format!("secret/data/{path}"), &Value::Null).code == 0
}

/// Two nodes without TLS: the active one on port 8210, and on 8220 a standby that answers reads by itself.
pub fn start_pair(host: &Host) -> impl Sized + use<> {
    let (folder, issuer) = (tempfile::tempdir().unwrap(), Issuer::start());
    let nodes = [1, 2].map(|node| {
        let config = json!({
            "storage": {"raft": {"path": format!("{node}"), "node_id": format!("{node}"), "performance_multiplier": "1"}},
            "listener": {"tcp": {"address": format!("127.0.0.1:82{node}0"), "tls_disable": true}},
            "api_addr": format!("http://127.0.0.1:82{node}0"), "cluster_addr": format!("https://127.0.0.1:82{node}1"),
        });
        std::fs::create_dir(folder.path().join(node.to_string())).unwrap();
        std::fs::write(folder.path().join(format!("{node}.json")), config.to_string()).unwrap();
        Daemon::start("openbao/bao", folder.path(), &format!("server -config {node}.json"))
    });
    let (active, standby) = ("http://127.0.0.1:8210/v1", "http://127.0.0.1:8220/v1");
    let send = |token: &str, url: String, body: Value| -> Value {
        let curl = format!("curl -sS --fail-with-body -H 'X-Vault-Token: {token}' --data-binary @- {url}");
        serde_json::from_str(&host.feed(&curl, body.to_string().as_bytes()).exits(0).stdout).unwrap_or_default()
    };
    host.until(&format!("curl -sf {active}/sys/init && curl -sf {standby}/sys/init"));
    let made = send("", format!("{active}/sys/init"), json!({"secret_shares": 1, "secret_threshold": 1}));
    let (key, root) = (json!({"key": made["keys"][0]}), made["root_token"].as_str().unwrap());
    send("", format!("{active}/sys/unseal"), key.clone());
    host.until(&format!("curl -sf {active}/sys/health"));
    send("", format!("{standby}/sys/storage/raft/join"), json!({"leader_api_addr": "http://127.0.0.1:8210"}));
    send("", format!("{standby}/sys/unseal"), key);

    let policy = host.read("/checkout/manifests/vault-policy.hcl");
    for (path, body) in [
        ("sys/mounts/secret", json!({"type": "kv-v2"})),
        ("sys/policy/provision-users", json!({"policy": policy})),
        ("sys/auth/oidc", json!({"type": "jwt"})),
        ("auth/oidc/config", json!({"jwt_validation_pubkeys": [issuer.public_key()]})),
    ] {
        send(root, format!("{active}/{path}"), body);
    }
    let made = send(root, format!("{active}/auth/token/create"), json!({"policies": ["provision-users"]}));
    let token = made["auth"]["client_token"].as_str().unwrap();
    host.write_secret("/etc/provision-users/vault-token", token);
    host.until(&format!("curl -sf -H 'X-Vault-Token: {token}' {standby}/sys/auth && curl -sf -H 'X-Vault-Token: {root}' {standby}/secret/config"));
    (nodes, folder)
}
