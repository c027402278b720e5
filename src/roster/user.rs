//! The `users` section.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Deref;

use schemars::{Schema, SchemaGenerator};

use super::credentials::Reference;
use super::decode::{Decode, Reader, choice, section};
use super::last_day::LastDay;
use super::this_host::{Placement, ThisHost};
use super::yaml::Node;
use crate::ledger::{Claim, Identity};
use crate::model::Runtime;
use crate::model::{
    Checked, CredentialSource, Email, FullName, HostName, Kind, KubeUser, Login, Namespace, Problem, RepoName, SshKey,
    Tier, Uid, UserName, quoted,
};

/// Debian's own accounts, and groups that carry power. The host's databases are checked again when planning.
const RESERVED: &[&str] = &[
    "root",
    "daemon",
    "bin",
    "sys",
    "sync",
    "games",
    "man",
    "lp",
    "mail",
    "news",
    "uucp",
    "proxy",
    "www-data",
    "backup",
    "list",
    "irc",
    "_apt",
    "nobody",
    "nogroup",
    "adm",
    "disk",
    "shadow",
    "sudo",
    "wheel",
    "staff",
    "users",
    "docker",
    "lxd",
    "libvirt",
    "sshd",
    "systemd-journal",
    "provision-gateway",
];

pub fn is_reserved(name: &str) -> bool {
    RESERVED.contains(&name)
}

choice! {
    CodeLayout {
        Single = "single",
        Workspace = "workspace",
    }
}

section! {
    /// One person.
    User check relate {
        /// Their Authentik username, whole or up to the `@`.
        authentik_user: Login,
        /// What they were called before, which says that a new login is the same person.
        formerly: Option<Formerly>,
        /// The last day of their access, in UTC.
        expires: Option<LastDay>,
        /// Their key in Vault's `k8s_users`, and the end of their RBAC object names.
        k8s_user: KubeUser,
        /// How far their access reaches.
        tier: Tier,
        /// The namespaces that a namespace-owner owns.
        namespaces: BTreeSet<Namespace>,
        /// Their full name, for their git commits.
        name: Option<FullName>,
        /// Their OIDC subject. Without it, the address in `k8s_users` or in Authentik is used.
        email: Option<Email>,
        /// The UID for a new account. Without it, one that nobody has had.
        uid: Option<Uid>,
        /// The login shell for a new account; /bin/bash without it.
        shell: Option<Shell>,
        /// Lines for `~/.ssh/authorized_keys`.
        ssh_keys: SshKeys,
        /// Everything stays, but none of their units runs.
        parked: bool = false,
        /// `single`: the clone is `~/code`. `workspace`: `~/code` holds it beside those of `repos`.
        code_layout: CodeLayout = CodeLayout::Single,
        /// Further repositories for a workspace, found next to `repo.url`.
        repos: BTreeSet<RepoName>,
        /// For each kind of credential, the name of the one that they get.
        credential_refs: BTreeMap<Kind, Reference>,
        /// Whether their own logins follow them to other hosts.
        credential_source: CredentialSource = CredentialSource::Shared,
        /// `host`: an account here. `pod`: a pod in the cluster, and no account.
        runtime: Runtime = Runtime::Host,
        /// The hosts on which they have an account, or through which they reach their pod; all, without it.
        hosts: Option<BTreeSet<HostName>>,
    }
}

section! {
    Formerly {
        /// Their Authentik username before the change.
        authentik_user: Login,
    }
}

impl User {
    pub fn identity(&self, email: Option<Email>) -> Identity {
        let (login, k8s_user) = (self.authentik_user.clone(), Some(self.k8s_user.clone()));
        let is_email_derived = email.is_some() && self.email.is_none();
        Identity { login, tier: self.tier, k8s_user, email, is_email_derived, namespaces: self.namespaces.clone() }
    }

    pub fn claim(&self) -> Claim<'_> {
        let formerly = self.formerly.as_ref().map(|formerly| &formerly.authentik_user);
        Claim { email: self.email.as_ref(), formerly, ..Claim::of(&self.authentik_user) }
    }

    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        let mut refuse = |key: &str, cause: &str, remedy: &str| {
            reader.report(node.get(key).unwrap_or(node).line, Problem::new(cause, remedy));
        };
        match (self.tier == Tier::NamespaceOwner, self.namespaces.is_empty()) {
            (true, true) => refuse("namespaces", "a namespace-owner owns no namespace", "add `namespaces: [NAME]`"),
            (false, false) => {
                refuse("namespaces", "only a namespace-owner has namespaces", "remove them, or change the tier");
            }
            _ => {}
        }
        if self
            .namespaces
            .iter()
            .any(|namespace| namespace.starts_with("kube-") || **namespace == *super::shared::ACCOUNTS_NAMESPACE)
        {
            refuse(
                "namespaces",
                "whoever owns `workstation-users` or a `kube-` namespace owns the cluster",
                "choose another, or make them an admin",
            );
        }
        if !self.repos.is_empty() && self.code_layout == CodeLayout::Single {
            refuse("repos", "`repos` needs a workspace to clone into", "add `code_layout: workspace`");
        }
        if self.hosts.as_ref().is_some_and(BTreeSet::is_empty) {
            refuse(
                "hosts",
                "an empty `hosts` could mean every host or none",
                "name the hosts, or remove the key for all",
            );
        }
    }

    pub fn placement(&self, host: &ThisHost) -> Placement {
        let placements = |hosts: &BTreeSet<HostName>| hosts.iter().map(|listed| host.placement(listed)).max();
        self.hosts.as_ref().and_then(placements).unwrap_or(Placement::Here)
    }

    /// A failed look-up of the host's name makes nobody a leaver.
    pub fn is_on(&self, host: &ThisHost) -> bool {
        self.placement(host) >= Placement::Unknown
    }
}

/// A login shell's absolute path.
#[derive(Clone, Debug)]
pub struct Shell(pub String);

impl Checked for Shell {
    const PATTERN: &'static str = "^/[A-Za-z0-9_./+-]+$";

    fn parse(text: &str) -> Result<Self, Problem> {
        if text.starts_with('/') && text.chars().all(|c| c.is_ascii_alphanumeric() || "_./+-".contains(c)) {
            Ok(Self(text.to_owned()))
        } else {
            Err(Problem::new(format!("{} is not a shell's path", quoted(text)), "write it in full, such as /bin/zsh"))
        }
    }
}

/// A value may hold a whole `authorized_keys`, pasted as a block.
#[derive(Clone, Debug)]
pub struct SshKeys(Vec<SshKey>);

impl Deref for SshKeys {
    type Target = [SshKey];

    fn deref(&self) -> &[SshKey] {
        &self.0
    }
}

struct KeyBlock(Vec<SshKey>);

impl Checked for KeyBlock {
    const PATTERN: &'static str = SshKey::PATTERN;

    fn parse(text: &str) -> Result<Self, Problem> {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        match lines.map(SshKey::parse).collect::<Result<Vec<_>, _>>()? {
            none if none.is_empty() => SshKey::parse(text).map(|key| Self(vec![key])),
            keys => Ok(Self(keys)),
        }
    }
}

impl Decode for SshKeys {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Vec::<KeyBlock>::decode(node, reader).map(|blocks| Self(blocks.into_iter().flat_map(|block| block.0).collect()))
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        Vec::<KeyBlock>::schema(generator)
    }

    fn absent() -> Option<Self> {
        Some(Self(Vec::new()))
    }
}

/// Everyone, by OS account. No two share a name or a number.
#[derive(Clone, Debug)]
pub struct Users(BTreeMap<UserName, User>);

impl Deref for Users {
    type Target = BTreeMap<UserName, User>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Decode for Users {
    fn decode(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        for pair in node.pairs().iter().filter(|pair| is_reserved(&pair.key)) {
            let cause = format!("`{}` is a system account, or a group whose power the account would gain", pair.key);
            reader.report(pair.line, Problem::new(cause, "choose another account name"));
        }
        for key in ["authentik_user", "k8s_user", "uid", "email"] {
            refuse_shared(node, key, reader);
        }
        BTreeMap::decode(node, reader).map(Self)
    }

    fn schema(generator: &mut SchemaGenerator) -> Schema {
        BTreeMap::<UserName, User>::schema(generator)
    }
}

fn refuse_shared(users: &Node, key: &str, reader: &mut Reader<'_>) {
    let mut holders = HashMap::new();
    for user in users.pairs() {
        let Some((node, text)) = user.value.get(key).and_then(|node| Some((node, node.text()?))) else { continue };
        let text = Reader::trim(text);
        // The maps drop the domain, so two logins that differ only there would share a route.
        let text = if key == "authentik_user" { text.split('@').next().unwrap_or(text) } else { text };
        if let Some(first) = holders.insert(text.to_lowercase(), user) {
            let (one, other) = (quoted(&user.key), quoted(&first.key));
            let cause = format!("{one} has the same {key}, {}, as {other} on line {}", quoted(text), first.line);
            reader.report(node.line.max(user.line), Problem::new(cause, "give each person their own"));
        }
    }
}
