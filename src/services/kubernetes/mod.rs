//! The cluster, under the identity in root's kubeconfig.

pub mod access;
pub mod bindings;
mod endpoint;
pub mod pods;
pub mod rbac;
pub mod roles;
pub mod tokens;

use std::path::Path;

use anyhow::Context;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ListMeta, ObjectMeta};
use kube::config::{KubeConfigOptions, Kubeconfig};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::endpoint::Endpoint;
use super::transport::{ClientOptions, Connection, PAGE_LIMIT, REPLY_LIMIT, Reply, TooLarge, excerpt};
use crate::model::{Checked, Problem};
use crate::roster::WebUrl;
use crate::sys::kubeconfig::Choice;

const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "provision-users");
const FORBIDDEN_REMEDY: &str = "give the provisioner the rights in manifests/rbac/provisioner.yaml";
const RBAC_API: &str = "/apis/rbac.authorization.k8s.io/v1";

pub struct Cluster {
    client: kube::Client,
    connection: Connection,
    endpoint: Endpoint,
}

/// What a request's body is, or its reply should be.
#[derive(Clone, Copy)]
enum Form {
    Whole,
    Merge,
    MetadataOnly,
}

fn labelled(name: &str, namespace: Option<&str>) -> ObjectMeta {
    let labels = [(MANAGED_BY.0.to_owned(), MANAGED_BY.1.to_owned())].into();
    ObjectMeta {
        name: Some(name.to_owned()),
        namespace: namespace.map(str::to_owned),
        labels: Some(labels),
        ..ObjectMeta::default()
    }
}

fn is_ours(metadata: &ObjectMeta) -> bool {
    metadata.labels.as_ref().and_then(|labels| labels.get(MANAGED_BY.0)).is_some_and(|manager| manager == MANAGED_BY.1)
}

/// Reads root's kubeconfig. Root obeys the files and the program that it names, so they are checked like the file itself.
fn read_kubeconfig(path: &Path, server: Option<&WebUrl>, options: ClientOptions<'_>) -> Result<Kubeconfig, Problem> {
    let remedy = "check it with `kubectl config view --minify`";
    // The parser's own message may quote a token.
    let text = options.trust.read(path)?;
    let mut config = Kubeconfig::from_yaml(&text)
        .map_err(|_| Problem::new(format!("{} is not a kubeconfig", path.display()), remedy))?;
    let choice = Choice::of(&text, server.map(ToString::to_string).as_deref());
    config.current_context = choice.map_err(|problem| problem.at(path.display()))?.context;
    let clusters = config
        .clusters
        .iter_mut()
        .filter_map(|named| named.cluster.as_mut())
        .map(|cluster| &mut cluster.certificate_authority);
    let mut named: Vec<&mut String> = clusters.flatten().collect();
    for login in config.auth_infos.iter_mut().filter_map(|named| named.auth_info.as_mut()) {
        named.extend(
            [&mut login.client_certificate, &mut login.client_key, &mut login.token_file].into_iter().flatten(),
        );
        named.extend(
            login.exec.iter_mut().filter_map(|exec| exec.command.as_mut()).filter(|command| command.contains('/')),
        );
    }
    for file in named {
        let whole = path.parent().unwrap_or(path).join(&*file);
        options.trust.check(&whole)?;
        *file = whole.to_string_lossy().into_owned();
    }
    Ok(config)
}

impl Cluster {
    pub fn connect(path: &Path, server: Option<&WebUrl>, options: ClientOptions<'_>) -> Result<Self, Problem> {
        let kubeconfig = read_kubeconfig(path, server, options)?;
        let connection = Connection::new(format!("the cluster of {}", path.display()), options)?;
        let mut config = connection.run(async {
            Ok(kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await?)
        })?;
        WebUrl::parse(&config.cluster_url.to_string()).map_err(|problem| problem.at(path.display()))?;
        if config.accept_invalid_certs {
            return Err(Problem::new(
                "it turns TLS checks off",
                "replace `insecure-skip-tls-verify` with the cluster's CA",
            )
            .at(path.display()));
        }
        config.default_retry = false;
        let endpoint = Endpoint::of(&config);
        // A login plugin's failure would quote its output, which may be a token.
        let client = connection.run(async {
            kube::Client::try_from(config).ok().context("its login or its certificates cannot be loaded")
        })?;
        Ok(Self { client, connection, endpoint })
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    fn send(&self, method: &str, target: &str, body: Option<&Value>) -> Result<Reply, Problem> {
        self.send_as(Form::Whole, method, target, body)
    }

    fn send_as(&self, form: Form, method: &str, target: &str, body: Option<&Value>) -> Result<Reply, Problem> {
        self.connection.permit(method, target)?;
        let (header, kind) = match form {
            Form::Whole if method == "PATCH" => ("Content-Type", "application/apply-patch+yaml"),
            Form::Whole => ("Content-Type", "application/json"),
            Form::Merge => ("Content-Type", "application/merge-patch+json"),
            Form::MetadataOnly => ("Accept", "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"),
        };
        let body = body.map(Value::to_string).unwrap_or_default();
        self.connection.exchange(|| async {
            let request = http::Request::builder().method(method).uri(target).header(header, kind);
            let response = self.client.send(request.body(body.clone().into_bytes().into())?).await?;
            let status = response.status().as_u16();
            match Limited::new(response.into_body(), REPLY_LIMIT).collect().await {
                Ok(body) => Ok(Reply { status, headers: http::HeaderMap::new(), body: body.to_bytes().into() }),
                Err(error) if error.is::<LengthLimitError>() => Err(TooLarge.into()),
                Err(error) => Err(anyhow::anyhow!(error)),
            }
        })
    }

    fn parse<T: DeserializeOwned>(&self, reply: &Reply) -> Result<T, Problem> {
        if reply.is_success() {
            return serde_json::from_slice(&reply.body).map_err(|_| self.connection.garbled());
        }
        let remedy = match reply.status {
            401 => "renew the credential in root's kubeconfig",
            403 => FORBIDDEN_REMEDY,
            _ => "see the API server's log; the next run tries again",
        };
        Err(Problem::new(
            format!("the cluster answered {}: {}", reply.status, excerpt(reply.json().get("message"))),
            remedy,
        ))
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Problem> {
        let reply = self.send("GET", path, None)?;
        (reply.status != 404).then(|| self.parse(&reply)).transpose()
    }

    fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Problem> {
        self.list_as(Form::Whole, path, &[("limit", "500")])
    }

    fn list_as<T: DeserializeOwned>(&self, form: Form, path: &str, query: &[(&str, &str)]) -> Result<Vec<T>, Problem> {
        #[derive(Deserialize)]
        #[serde(bound = "T: Deserialize<'de>")]
        struct Page<T> {
            /// It must be there, and is null in an empty list of metadata.
            #[serde(deserialize_with = "Option::deserialize")]
            items: Option<Vec<T>>,
            metadata: ListMeta,
        }
        let (mut items, mut next) = (Vec::new(), String::new());
        for _ in 0..PAGE_LIMIT {
            let query = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(query)
                .append_pair("continue", &next)
                .finish();
            let page: Page<T> = self.parse(&self.send_as(form, "GET", &format!("{path}?{query}"), None)?)?;
            items.extend(page.items.into_iter().flatten());
            next = page.metadata.continue_.unwrap_or_default();
            if next.is_empty() {
                return Ok(items);
            }
        }
        Err(self.connection.garbled())
    }

    fn post(&self, path: &str, body: &Value) -> Result<Value, Problem> {
        self.parse(&self.send("POST", path, Some(body))?)
    }

    /// Never overwrites. If another host or tool was first, the next run judges what it made.
    fn create(&self, path: &str, object: &Value) -> Result<(), Problem> {
        let reply = self.send("POST", path, Some(object))?;
        if reply.status == 409 { Ok(()) } else { self.parse::<Value>(&reply).map(drop) }
    }

    fn delete(&self, path: &str) -> Result<(), Problem> {
        let reply = self.send("DELETE", path, None)?;
        if reply.status == 404 { Ok(()) } else { self.parse::<Value>(&reply).map(drop) }
    }
}
