//! The `credentials` section: which credential each user gets, and what else is delivered.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;

use super::decode::{Reader, choice, section};
use super::locator::WebUrl;
use super::shared::KvField;
use super::yaml::Node;
use crate::model::{
    Checked, CredentialName, Identifier, Kind, Problem, ServiceName, UserName, VariableName, VaultPath, quoted,
};
use crate::secrets::scan;

section! {
    Credentials check relate {
        /// `local`: encrypted, on this host. `vault`: in Vault, for several hosts.
        store: StoreKind = StoreKind::Local,
        /// The local store's key; /etc/provision-users/credentials.key without it.
        key_file: PathBuf = Credentials::default().key_file,
        /// The KV v2 mount of the Vault store; `secret` without it.
        vault_mount: VaultPath = Credentials::default().vault_mount,
        /// The Vault store's folder in that mount; `provision-users` without it.
        vault_path: VaultPath = Credentials::default().vault_path,
        /// For each kind, the credential of everyone who has no other.
        defaults: BTreeMap<Kind, Reference>,
        /// Further variables.
        variables: BTreeMap<VariableName, Item>,
        /// Files, by their path in the home.
        files: BTreeMap<HomePath, Item>,
        /// MCP servers for the AI tools.
        mcp_servers: BTreeMap<ServiceName, McpServer>,
    }
}

impl Default for Credentials {
    fn default() -> Self {
        Self {
            store: StoreKind::Local,
            key_file: "/etc/provision-users/credentials.key".into(),
            vault_mount: VaultPath::of("secret"),
            vault_path: VaultPath::of("provision-users"),
            defaults: BTreeMap::new(),
            variables: BTreeMap::new(),
            files: BTreeMap::new(),
            mcp_servers: BTreeMap::new(),
        }
    }
}

choice! {
    StoreKind {
        Local = "local",
        Vault = "vault",
    }
}

section! {
    Item check relate {
        /// The content itself, if it is no secret.
        value: Option<PlainText>,
        /// The credential that holds the content.
        secret: Option<Reference>,
        /// Who gets it; everyone, without it.
        users: Option<BTreeSet<UserName>>,
    }
}

section! {
    McpServer check relate {
        /// Its address, if that is no secret.
        url: Option<WebUrl>,
        /// The credential that holds its address.
        secret: Option<Reference>,
        /// One of `services`: each user gets `/mcp` on their own port of it.
        service: Option<ServiceName>,
        /// Who gets it; everyone, without it.
        users: Option<BTreeSet<UserName>>,
    }
}

pub fn includes(users: Option<&BTreeSet<UserName>>, user: &UserName) -> bool {
    users.is_none_or(|users| users.contains(user))
}

impl Item {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        if self.value.is_some() == self.secret.is_some() {
            reader.report(node.line, Problem::new("this needs exactly one content", "give either `value` or `secret`"));
        }
    }
}

impl McpServer {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        if [self.url.is_some(), self.secret.is_some(), self.service.is_some()]
            .into_iter()
            .filter(|given| *given)
            .count()
            != 1
        {
            reader.report(
                node.line,
                Problem::new("this needs exactly one address", "give one of `url`, `secret` and `service`"),
            );
        }
    }
}

impl Credentials {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        for (path, _) in self
            .files
            .iter()
            .filter(|(path, _)| self.files.keys().any(|other| other.0.starts_with(&format!("{path}/"))))
        {
            reader.report(node.line, Problem::new(format!("`{path}` is both a file and a folder"), "keep one of them"));
        }
    }

    /// The references of the variables, files and MCP servers that a user gets.
    pub fn extra_references<'a>(&'a self, user: &'a UserName) -> impl Iterator<Item = &'a Reference> {
        self.extras().filter(|(users, _)| includes(*users, user)).filter_map(|(_, secret)| secret)
    }

    pub fn extras(&self) -> impl Iterator<Item = (Option<&BTreeSet<UserName>>, Option<&Reference>)> {
        let items =
            self.variables.values().chain(self.files.values()).map(|item| (item.users.as_ref(), item.secret.as_ref()));
        items.chain(self.mcp_servers.values().map(|server| (server.users.as_ref(), server.secret.as_ref())))
    }
}

/// A credential in the store, or a field of a secret that is already in Vault.
#[derive(Clone, Debug)]
pub enum Reference {
    Named(CredentialName),
    Vault(KvField),
}

impl Checked for Reference {
    const PATTERN: &'static str = "^([A-Za-z0-9_][A-Za-z0-9_.@-]*|vault:[^/]+/[^#]+#.+)$";

    fn parse(text: &str) -> Result<Self, Problem> {
        if scan::line_with_secret(text).is_some() {
            return Err(Problem::new(
                "this looks like a key, and a roster holds no secret",
                "store it with `provision-users creds set`, and give its name here",
            ));
        }
        let Some(place) = text.strip_prefix("vault:") else { return CredentialName::parse(text).map(Self::Named) };
        let parts = place.split_once('#').and_then(|(secret, field)| Some((secret.split_once('/')?, field)));
        let ((mount, path), field) = parts.ok_or_else(|| {
            Problem::new(format!("{} names no field", quoted(text)), "write it as `vault:MOUNT/PATH#FIELD`")
        })?;
        Ok(Self::Vault(KvField {
            mount: VaultPath::parse(mount)?,
            path: VaultPath::parse(path)?,
            field: Identifier::parse(field)?,
        }))
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => name.fmt(f),
            Self::Vault(KvField { mount, path, field }) => write!(f, "vault:{mount}/{path}#{field}"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct PlainText(pub String);

impl Checked for PlainText {
    const PATTERN: &'static str = "";

    fn parse(text: &str) -> Result<Self, Problem> {
        if scan::line_with_secret(text).is_some() {
            Err(Problem::new(
                "this looks like a secret, and a roster holds none",
                "store it with `provision-users creds set`, and name it as `secret`",
            ))
        } else if text.len() > crate::model::Credential::MAX_BYTES || text.contains('\0') {
            Err(Problem::new("this is over 64 KB, or holds a NUL", "deliver it another way"))
        } else {
            Ok(Self(text.to_owned()))
        }
    }
}

/// A path within a home, which no other part of this program or of git looks after.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HomePath(pub String);

impl Checked for HomePath {
    const PATTERN: &'static str = "^[A-Za-z0-9_.@+-][A-Za-z0-9_.@+/-]*$";

    fn parse(text: &str) -> Result<Self, Problem> {
        const TAKEN: [&str; 7] = [
            ".claude",
            ".claude.json",
            ".codex/auth.json",
            ".config/workstation",
            ".kube/config",
            ".kube/token",
            ".ssh/authorized_keys",
        ];
        let is_name = |part: &str| {
            !matches!(part, "" | "." | ".." | ".git")
                && part.len() <= 200
                && part.chars().all(|c| c.is_ascii_alphanumeric() || "_.@+-".contains(c))
        };
        let holds = |outer: &str, inner: &str| format!("{inner}/").starts_with(&format!("{outer}/"));
        if !text.split('/').all(is_name) {
            Err(Problem::new(
                format!("{} is not a path within a home", quoted(text)),
                "write it like `code/.beads/credential-key`, without `~` or `..`",
            ))
        } else if text == "code" || TAKEN.iter().any(|taken| holds(taken, text) || holds(text, taken)) {
            Err(Problem::new(
                format!("{} is looked after by another part of the roster", quoted(text)),
                "choose another path",
            ))
        } else {
            Ok(Self(text.to_owned()))
        }
    }
}

impl fmt::Display for HomePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
