//! Where the cluster is, for a client with another identity than root's.

use anyhow::Context;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use crate::model::Secret;

/// The public part of root's kubeconfig.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    server: String,
    /// As DER in Base64. Without them, the system's count.
    authorities: Option<Vec<String>>,
    tls_server_name: Option<String>,
    proxy: Option<String>,
}

impl Endpoint {
    pub fn of(config: &kube::Config) -> Self {
        Self {
            server: config.cluster_url.to_string(),
            authorities: config.root_cert.as_ref().map(|all| all.iter().map(|der| STANDARD.encode(der)).collect()),
            tls_server_name: config.tls_server_name.clone(),
            proxy: config.proxy_url.as_ref().map(ToString::to_string),
        }
    }

    pub fn client(&self, token: &Secret) -> anyhow::Result<kube::Client> {
        let mut config = kube::Config::new(self.server.parse()?);
        let decode = |all: &Vec<String>| all.iter().map(|text| STANDARD.decode(text)).collect();
        config.root_cert = self.authorities.as_ref().map(decode).transpose()?;
        config.tls_server_name.clone_from(&self.tls_server_name);
        config.proxy_url = self.proxy.as_deref().map(str::parse).transpose()?;
        config.auth_info.token = Some(token.expose().to_owned().into());
        config.default_retry = false;
        kube::Client::try_from(config).context("its certificates cannot be loaded")
    }
}
