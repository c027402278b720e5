//! Each user's kubeconfig. It holds no credential of root's, and one that exists is never replaced.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::file::{self, Edit, Ownership};
use crate::ledger::Written;
use crate::model::{Change, Checked, Plan, Problem, Topic};
use crate::roster::{Grant, Kubernetes, Member, Oidc, User, WebUrl};
use crate::sys::text;
use crate::sys::trust::Trust;

pub const PATH: &str = ".kube/config";
/// A ServiceAccount's token has a file of its own, since it is renewed.
pub const TOKEN: &str = ".kube/token";

/// The public facts about the cluster.
#[derive(Debug)]
pub struct Cluster {
    server: WebUrl,
    /// The two parts of a kubeconfig that are the same for everyone, as JSON.
    endpoint: String,
    login: String,
}

impl Cluster {
    pub fn read(section: &Kubernetes, trust: Trust<'_>) -> Result<Self, Problem> {
        let (mut server, mut ca) = (section.server.clone(), None);
        if let Some(path) = section.kubeconfig.as_deref().filter(|_| server.is_none() || section.ca_file.is_none()) {
            let text = trust.read(path)?;
            let (found, pem) = current_cluster(&text, path, trust).map_err(|problem| problem.at(path.display()))?;
            server = server.or(Some(found));
            ca = pem.map(|pem| (pem, path));
        }
        if let Some(path) = &section.ca_file {
            ca = Some((trust.read(path)?, path));
        }
        let ca_data = ca
            .map(|(pem, path)| {
                text::certificates(&pem).map(|pem| STANDARD.encode(pem)).map_err(|problem| problem.at(path.display()))
            })
            .transpose()?;
        let server =
            server.ok_or_else(|| Problem::new("nothing says where the cluster is", "set `kubernetes.server`"))?;
        // Without a CA, kubectl uses the system's.
        let fields = [("server", Some(server.to_string())), ("certificate-authority-data", ca_data)];
        let endpoint: Value = fields.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        Ok(Self {
            server,
            endpoint: endpoint.to_string(),
            login: section.oidc_login().map_or_else(|| json!({"tokenFile": "token"}), kubelogin).to_string(),
        })
    }

    /// JSON is YAML to kubectl, and in it no name can be taken for a number or for `no`. These names need no escaping.
    pub fn render(&self, User { k8s_user, namespaces, .. }: &User) -> String {
        let Self { endpoint, login, .. } = self;
        let namespace =
            namespaces.first().map(|namespace| format!(r#", "namespace": "{namespace}""#)).unwrap_or_default();
        format!(
            include_str!("../../skel/kubeconfig"),
            cluster = endpoint,
            login = login,
            user = k8s_user,
            namespace = namespace
        )
    }
}

fn kubelogin(Oidc { issuer, client_id, grant }: &Oidc) -> Value {
    let (issuer, client) = (format!("--oidc-issuer-url={issuer}"), format!("--oidc-client-id={client_id}"));
    let mut args = vec![
        "oidc-login",
        "get-token",
        &issuer,
        &client,
        "--oidc-extra-scope=email",
        "--oidc-extra-scope=offline_access",
    ];
    args.extend(match grant {
        Grant::Browser => &[][..],
        Grant::DeviceCode => &["--grant-type=device-code", "--skip-open-browser"],
        Grant::Keyboard => &["--grant-type=authcode-keyboard"],
    });
    json!({"exec": {"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "IfAvailable", "command": "kubectl", "args": args}})
}

/// The server and the CA of a kubeconfig's current context.
fn current_cluster(text: &str, path: &Path, trust: Trust<'_>) -> Result<(WebUrl, Option<String>), Problem> {
    let remedy = "check it with `kubectl config view --minify`, or give `server` and `ca_file` in the roster";
    // The parser's own message may quote a token.
    let config: Value = serde_yaml::from_str(text).map_err(|error| {
        Problem::new(
            format!("this is not YAML, from line {}", error.location().map_or(1, |place| place.line())),
            remedy,
        )
    })?;
    let entries = |list: &str| config.get(list).and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
    let named = |list: &str, name: Option<&Value>| entries(list).iter().find(|entry| entry.get("name") == name);
    let cluster = match (named("contexts", config.get("current-context")), entries("clusters")) {
        (Some(context), _) => named("clusters", context.pointer("/context/cluster")),
        (None, [only]) => Some(only),
        (None, _) => None,
    };
    let field = |key: &str| cluster?.get("cluster")?.get(key)?.as_str().filter(|value| !value.is_empty());
    let server =
        WebUrl::parse(field("server").ok_or_else(|| Problem::new("its current context names no server", remedy))?)?;
    let pem = match (field("certificate-authority-data"), field("certificate-authority")) {
        (Some(data), _) => {
            Some(String::from_utf8_lossy(&STANDARD.decode(data.trim()).unwrap_or_default()).into_owned())
        }
        (None, Some(file)) => Some(trust.read(&path.parent().unwrap_or(path).join(file))?),
        (None, None) => None,
    };
    Ok((server, pem))
}

pub fn plan(member: &Member<'_>, cluster: &Cluster, found: &file::HomeFile, written: &mut Written) -> Plan<Edit> {
    let (name, wanted) = (member.name(), cluster.render(member.user));
    let mut plan = Plan::default();
    let word = match file::ownership(PATH, found, Some(&wanted), written) {
        Ownership::Absent => {
            let change = Change::add(name, Topic::KUBECONFIG, format!("write ~/{PATH} for {}", cluster.server));
            plan.step(change, Edit::new(PATH, None, Some(wanted), written));
            "missing"
        }
        Ownership::Ours(content) if content == wanted.as_bytes() => "ok",
        Ownership::Ours(_) => {
            let cause = format!("~/{PATH} was written for other settings than the roster's, and is never replaced");
            plan.warn(
                name,
                Topic::KUBECONFIG,
                Problem::new(cause, "delete it, and the next run writes a new one; `cutover` keeps a copy"),
            );
            "stale"
        }
        Ownership::Theirs(_) | Ownership::Blocked(_) => "their own",
    };
    plan.state(name, Topic::KUBECONFIG, word);
    plan
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_current_server_and_its_certificates_are_taken_from_roots_kubeconfig() {
        let ca = "-----BEGIN PRIVATE KEY-----\nMARKER\n-----END PRIVATE KEY-----\n-----BEGIN CERTIFICATE-----\nQ0E=\n-----END CERTIFICATE-----";
        let text = format!(
            "current-context: b\ncontexts: [{{name: a, context: {{cluster: a}}}}, {{name: b, context: {{cluster: b}}}}]\n\
             clusters:\n- {{name: a, cluster: {{server: 'https://a.example.com'}}}}\n\
             - {{name: b, cluster: {{server: 'https://b.example.com', certificate-authority-data: {}}}}}\n",
            STANDARD.encode(ca)
        );
        let (server, pem) = current_cluster(&text, Path::new("/k"), Trust::Waived).unwrap();
        assert_eq!(server.to_string(), "https://b.example.com");
        let kept = text::certificates(&pem.unwrap()).unwrap();
        assert_eq!(kept, "-----BEGIN CERTIFICATE-----\nQ0E=\n-----END CERTIFICATE-----\n");
    }
}
