//! The `gateway` section.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use super::decode::section;
use super::locator::WebUrl;
use crate::model::{Checked, Port, Problem, quoted};

section! {
    #[derive(Default)]
    Gateway {
        /// The address as people type it; that of `listen` without it.
        url: Option<Origin>,
        /// The address and port to listen on; 127.0.0.1:3780 without it.
        listen: Listen = Listen::default(),
        /// The proxy that signs people in. Without it, they come by a link from `provision-users open`.
        proxy: Option<Proxy>,
    }
}

section! {
    Proxy {
        /// The header in which the proxy names the visitor's login.
        header: HeaderName,
        /// A file with the secret that the proxy sends in `X-Workstation-Secret`.
        secret_file: PathBuf,
    }
}

/// A scheme, host and port, as a browser writes them in `Origin`.
#[derive(Clone, Debug)]
pub struct Origin(String);

#[derive(Clone, Copy, Debug)]
pub struct Listen(pub SocketAddr);

#[derive(Clone, Debug)]
pub struct HeaderName(pub String);

impl Checked for Origin {
    const PATTERN: &'static str = "^https?://[^/]+/?$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let url = url::Url::parse(&WebUrl::parse(text)?.to_string()).ok().filter(|url| url.path() == "/");
        url.map(|url| Self(url.origin().ascii_serialization())).ok_or_else(|| {
            Problem::new(
                "the gateway needs a host name to itself, without a path",
                "write it as `https://t3.example.com`",
            )
        })
    }
}

impl Default for Listen {
    fn default() -> Self {
        Self((Ipv4Addr::LOCALHOST, Port::DISPATCHER.0).into())
    }
}

impl Checked for Listen {
    const PATTERN: &'static str = "^.+:[0-9]+$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let address = text.replacen("localhost:", "127.0.0.1:", 1).parse().ok();
        address.filter(|address: &SocketAddr| address.port() != 0).map(Self).ok_or_else(|| {
            Problem::new(format!("{} is not an address and a port", quoted(text)), "write it as `127.0.0.1:3780`")
        })
    }
}

impl Listen {
    pub fn port(self) -> Port {
        Port(self.0.port())
    }

    /// Where it is reached from this host.
    pub fn local(self) -> SocketAddr {
        match self.0.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, self.0.port()).into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, self.0.port()).into(),
            _ => self.0,
        }
    }
}

impl Checked for HeaderName {
    const PATTERN: &'static str = "^[A-Za-z][A-Za-z0-9_-]*$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let plain = text.to_lowercase().replace('_', "-");
        let is_name = plain.starts_with(|c: char| c.is_ascii_alphabetic())
            && plain.len() <= 100
            && plain.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let is_taken = plain.starts_with("x-workstation-") || ["host", "cookie", "origin"].contains(&&*plain);
        if is_name && !is_taken {
            return Ok(Self(text.to_owned()));
        }
        Err(Problem::new(format!("{} cannot name the visitor", quoted(text)), "use one such as `X-authentik-username`"))
    }
}

impl Gateway {
    pub fn origin(&self) -> String {
        match &self.url {
            Some(Origin(origin)) => origin.clone(),
            None => format!("http://{}", self.listen.local()).trim_end_matches(":80").to_owned(),
        }
    }
}
