//! URLs in the roster. A refused one is never shown, since it may hold a password.

use std::fmt;
use std::path::{Path, PathBuf};

use schemars::{Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use super::decode::{self, Decode, Reader};
use super::yaml::Node;
use crate::model::{Checked, Problem, RepoName};

/// An https address, kept as typed: an OIDC issuer must match to the last slash. Plain http is for loopback only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebUrl(String);

impl Checked for WebUrl {
    const PATTERN: &'static str = "^https?://";

    fn parse(text: &str) -> Result<Self, Problem> {
        let url = parse_url(text)?;
        if !url.username().is_empty() {
            return Err(holds_a_secret());
        }
        let loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            other => other == Some(Host::Domain("localhost")),
        };
        if text.starts_with("https://") || text.starts_with("http://") && loopback {
            Ok(Self(text.to_owned()))
        } else {
            Err(Problem::new("this address does not use TLS", "start it with https://; http:// is for loopback only"))
        }
    }
}

impl fmt::Display for WebUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn holds_a_secret() -> Problem {
    Problem::new("this address holds a user, a password or a query", "remove that part: a roster holds no secret")
}

fn parse_url(text: &str) -> Result<Url, Problem> {
    let remedy = "write it in full, starting with `https://`";
    if !text.chars().all(|c| c.is_ascii_graphic() && !"\\\"<>`{}|^".contains(c)) {
        return Err(Problem::new("this address holds a space or another character that a URL cannot", remedy));
    }
    let url = Url::parse(text).map_err(|error| Problem::new(format!("this is not an address: {error}"), remedy))?;
    if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        return Err(holds_a_secret());
    }
    Ok(url)
}

/// Where a repository is: an https or ssh address, or an absolute path on this host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct GitUrl(String);

impl GitUrl {
    fn parse(text: &str, folder: &Path) -> Result<Self, Problem> {
        let local = |path: PathBuf| path.to_string_lossy().into_owned();
        let address = match text.split_once("://") {
            Some(("https" | "http", _)) => WebUrl::parse(text)?.0,
            Some(("ssh", _)) => parse_url(text).map(|_| text.to_owned())?,
            Some(("file", path)) if path.starts_with('/') => local(decode::resolve(folder, path)?),
            Some(_) => {
                return Err(Problem::new("this kind of remote is not supported", "use https://, ssh:// or a path"));
            }
            None => match text.split_once(':').filter(|(host, _)| !host.contains('/')) {
                Some((_, path)) if path.contains('@') => return Err(holds_a_secret()),
                Some((host, path)) => parse_url(&format!("ssh://{host}/{path}")).map(|_| text.to_owned())?,
                None => local(decode::resolve(folder, text)?),
            },
        };
        let url = Self(address.trim_end_matches('/').to_owned());
        if url.0.starts_with('-') || RepoName::parse(url.name()).is_err() {
            return Err(Problem::new(
                "this address does not end in a repository's name",
                "end it like `/ops/infra.git`",
            ));
        }
        Ok(url)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The scheme, host and port of an https remote.
    pub fn web_origin(&self) -> Option<String> {
        Url::parse(&self.0)
            .ok()
            .filter(|url| url.scheme().starts_with("http"))
            .map(|url| url.origin().ascii_serialization())
    }

    pub fn local_path(&self) -> Option<&Path> {
        Some(Path::new(&self.0)).filter(|path| path.is_absolute())
    }

    /// What stands before the name, the name, and what follows it.
    fn parts(&self) -> (&str, &str, &str) {
        let stem = self.0.strip_suffix("/.git").or_else(|| self.0.strip_suffix(".git")).unwrap_or(&self.0);
        let name = stem.rsplit(['/', ':']).next().unwrap_or(stem);
        (stem.strip_suffix(name).unwrap_or_default(), name, self.0.strip_prefix(stem).unwrap_or_default())
    }

    pub fn name(&self) -> &str {
        self.parts().1
    }

    pub fn sibling(&self, name: &RepoName) -> Self {
        let (before, _, after) = self.parts();
        Self(format!("{before}{name}{after}"))
    }
}

impl fmt::Display for GitUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Decode for GitUrl {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let folder = reader.folder;
        reader.parse(node, |text| Self::parse(text, folder))
    }

    fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "minLength": 1})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn siblings_lie_next_to_the_repository_in_every_form_of_address() {
        for (typed, sibling) in [
            ("https://git.example.com/ops/infra.git", "https://git.example.com/ops/app.git"),
            ("https://git.example.com/ops/infra/", "https://git.example.com/ops/app"),
            ("git@git.example.com:infra.git", "git@git.example.com:app.git"),
            ("ssh://git@git.example.com:2222/ops/infra.git", "ssh://git@git.example.com:2222/ops/app.git"),
            ("file:///srv/infra/.git", "/srv/app/.git"),
            ("./git/infra.git", "/etc/pu/git/app.git"),
        ] {
            let url = GitUrl::parse(typed, Path::new("/etc/pu")).unwrap();
            assert_eq!(url.name(), "infra");
            assert_eq!(url.sibling(&RepoName::parse("app").unwrap()).as_str(), sibling);
        }
    }

    #[test]
    fn an_address_with_a_secret_is_refused_without_being_shown() {
        for typed in
            ["https://me:hunter2@example.com/a.git", "https://hunter2@example.com/a", "me:hunter2@example.com:a"]
        {
            let problem = GitUrl::parse(typed, Path::new("/")).unwrap_err();
            assert!(!format!("{problem:?}").contains("hunter2"));
        }
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        assert!(WebUrl::parse("http://127.0.0.1:8200").is_ok());
        assert!(WebUrl::parse("http://127.0.0.1.example.com").is_err());
    }
}
