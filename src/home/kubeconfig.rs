//! Each user's kubeconfig. It holds no credential of root's, and one that exists is never replaced.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};

use super::file::{self, Edit, Ownership};
use crate::ledger::Written;
use crate::model::{Change, Checked, Plan, Problem, Topic};
use crate::roster::{Grant, Kubernetes, Member, Oidc, User, WebUrl};
use crate::sys::kubeconfig::{Choice, REMEDY, is_same_server};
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
    /// Root's kubeconfig has several clusters, and the roster names none of them.
    pub is_guess: bool,
}

impl Cluster {
    pub fn read(section: &Kubernetes, trust: Trust<'_>) -> Result<Self, Problem> {
        let (mut server, mut endpoint, mut is_guess) = (section.server.clone(), Map::new(), false);
        let mut ca = section.ca_file.as_deref().map(|path| certificates(&trust.read(path)?, path)).transpose()?;
        if let Some(path) = &section.kubeconfig {
            let (text, named) = (trust.read(path), server.as_ref().map(ToString::to_string));
            let choice = text.and_then(|text| Choice::of(&text, named.as_deref()).map_err(|it| it.at(path.display())));
            match choice {
                // The roster says enough by itself.
                Err(_) if server.is_some() && ca.is_some() => {}
                Err(problem) => return Err(problem),
                Ok(choice) => {
                    let address = choice.text("server").unwrap_or_default();
                    if named.is_none_or(|named| is_same_server(&named, address)) {
                        let found = way_to(&choice).map_err(|problem| problem.at(path.display()))?;
                        (server, endpoint) = (server.or(Some(found.0)), found.1);
                    }
                    if ca.is_none() {
                        ca = authority(&choice, path, trust)?;
                    }
                    is_guess = choice.is_guess;
                }
            }
        }
        let server =
            server.ok_or_else(|| Problem::new("nothing says where the cluster is", "set `kubernetes.server`"))?;
        let mut fields = Map::from_iter([("server".into(), server.to_string().into())]);
        // Without a CA, kubectl uses the system's.
        fields.extend(ca.map(|ca| ("certificate-authority-data".into(), ca.into())));
        fields.extend(endpoint);
        Ok(Self {
            server,
            endpoint: Value::from(fields).to_string(),
            login: section.oidc_login().map_or_else(|| json!({"tokenFile": "token"}), kubelogin).to_string(),
            is_guess,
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
        Grant::Keyboard => &["--grant-type=authcode-keyboard", "--oidc-redirect-url=http://localhost:8000"],
    });
    json!({"exec": {"apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "IfAvailable", "command": "kubectl", "args": args}})
}

/// The address, and all else that it takes to get there.
fn way_to(choice: &Choice) -> Result<(WebUrl, Map<String, Value>), Problem> {
    let server = choice.text("server").ok_or_else(|| Problem::new("its current context names no server", REMEDY))?;
    if choice.text("proxy-url").is_some_and(|proxy| proxy.contains('@')) {
        let remedy = "use a proxy that needs none, or set `kubernetes.server` to an address that users reach directly";
        return Err(Problem::new("its `proxy-url` holds a login, which is not passed on to users", remedy));
    }
    let texts =
        ["tls-server-name", "proxy-url"].into_iter().filter_map(|key| Some((key.into(), choice.text(key)?.into())));
    let mut fields: Map<String, Value> = texts.collect();
    if choice.is_set("disable-compression") {
        fields.insert("disable-compression".into(), true.into());
    }
    Ok((WebUrl::parse(server)?, fields))
}

fn authority(choice: &Choice, path: &Path, trust: Trust<'_>) -> Result<Option<String>, Problem> {
    let pem = match (choice.text("certificate-authority-data"), choice.text("certificate-authority")) {
        (Some(data), _) => {
            let data: String = data.split_whitespace().collect();
            String::from_utf8_lossy(&STANDARD.decode(data).unwrap_or_default()).into_owned()
        }
        (None, Some(file)) => trust.read(&path.parent().unwrap_or(path).join(file))?,
        (None, None) if choice.is_set("insecure-skip-tls-verify") => {
            let cause = "it turns TLS checks off, which is not passed on to users";
            return Err(Problem::new(cause, "give the cluster's CA as `kubernetes.ca_file`").at(path.display()));
        }
        (None, None) => return Ok(None),
    };
    certificates(&pem, path).map(Some)
}

/// A key that lies in the same file is left out.
fn certificates(pem: &str, path: &Path) -> Result<String, Problem> {
    text::certificates(pem).map(|pem| STANDARD.encode(pem)).map_err(|problem| problem.at(path.display()))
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
        let choice = Choice::of(&text, None).unwrap();
        assert_eq!(way_to(&choice).unwrap().0.to_string(), "https://b.example.com");
        let kept = STANDARD.decode(authority(&choice, Path::new("/k"), Trust::Waived).unwrap().unwrap()).unwrap();
        assert_eq!(kept, b"-----BEGIN CERTIFICATE-----\nQ0E=\n-----END CERTIFICATE-----\n");
    }
}
