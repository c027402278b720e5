//! The sections about the services that all hosts share: Kubernetes, Vault and Authentik.

use std::path::PathBuf;

use super::decode::{Reader, choice, section};
use super::locator::WebUrl;
use super::yaml::Node;
use crate::model::{Checked, Identifier, Label, Problem, VaultPath};

/// Where the ServiceAccounts of `login: service-account` live. Nobody may own it.
pub const ACCOUNTS_NAMESPACE: &str = "workstation-users";

section! {
    Kubernetes check relate {
        /// Root's own kubeconfig. Users get only the way to its server, and the CA.
        kubeconfig: Option<PathBuf>,
        /// The API server's address for users. It also picks among several clusters in `kubeconfig`.
        server: Option<WebUrl>,
        /// The API server's CA for users, in place of the one in `kubeconfig`.
        ca_file: Option<PathBuf>,
        /// How users sign in, through kubelogin.
        oidc: Option<Oidc>,
        /// `oidc`, or `service-account` for a cluster without working OIDC.
        login: ClusterLogin = ClusterLogin::Oidc,
        /// `manage` makes roles, namespaces and bindings, `verify` only reports, and `none` does not look.
        rbac: Rbac = Rbac::None,
    }
}

choice! {
    ClusterLogin {
        Oidc = "oidc",
        ServiceAccount = "service-account",
    }
}

choice! {
    Rbac {
        Manage = "manage",
        Verify = "verify",
        None = "none",
    }
}

section! {
    Oidc {
        /// The issuer, exactly as the API server has it.
        issuer: WebUrl,
        /// The client that the API server trusts.
        client_id: Identifier,
        /// `browser`, `device-code` or `keyboard`: how kubelogin gets the user to the sign-in page.
        grant: Grant = Grant::Browser,
    }
}

choice! {
    Grant {
        Browser = "browser",
        DeviceCode = "device-code",
        Keyboard = "keyboard",
    }
}

impl Kubernetes {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        let mut refuse = |cause, remedy| reader.report(node.line, Problem::new(cause, remedy));
        if self.kubeconfig.is_none() && self.server.is_none() {
            refuse("nothing says where the cluster is", "give `kubeconfig`, or `server` and `ca_file`");
        } else if self.kubeconfig.is_none() && self.rbac != Rbac::None {
            refuse("`rbac` needs an identity in the cluster", "give `kubeconfig`");
        }
        match self.login {
            ClusterLogin::Oidc if self.oidc.is_none() => {
                refuse("the key `oidc` is missing", "add it, or set `login: service-account`");
            }
            ClusterLogin::ServiceAccount if self.rbac != Rbac::Manage => {
                refuse("nothing would make the ServiceAccounts", "set `rbac: manage`");
            }
            _ => {}
        }
    }

    /// The OIDC settings, if users sign in with them.
    pub fn oidc_login(&self) -> Option<&Oidc> {
        self.oidc.as_ref().filter(|_| self.login == ClusterLogin::Oidc)
    }
}

section! {
    Vault check relate {
        /// The server.
        address: WebUrl,
        /// A private CA that signed the server's certificate.
        ca_file: Option<PathBuf>,
        /// The namespace in which the token, the mounts and the policies are.
        namespace: Option<VaultNamespace>,
        /// A file that holds the provisioner's token.
        token_file: Option<PathBuf>,
        /// An AppRole to log in with, in place of `token_file`.
        approle: Option<AppRole>,
        /// The KV v2 field that lists the cluster's users.
        k8s_users: Option<KvField>,
        /// Where Vault's OIDC login is mounted; `oidc` without it.
        oidc_mount: VaultPath = VaultPath::of("oidc"),
        /// Whether to give each user a policy for their tier, tied to their OIDC identity.
        manage_policies: bool = false,
    }
}

/// Vault itself writes one with a last `/`.
#[derive(Clone, Debug)]
pub struct VaultNamespace(pub VaultPath);

impl Checked for VaultNamespace {
    const PATTERN: &'static str = VaultPath::PATTERN;

    fn parse(text: &str) -> Result<Self, Problem> {
        VaultPath::parse(text.trim_matches('/')).map(Self)
    }
}

section! {
    AppRole {
        /// A file that holds the role ID.
        role_id_file: PathBuf,
        /// A file that holds the secret ID.
        secret_id_file: PathBuf,
        /// Where the method is mounted; `approle` without it.
        mount: VaultPath = VaultPath::of("approle"),
    }
}

section! {
    KvField {
        /// The KV v2 mount.
        mount: VaultPath,
        /// The secret within it.
        path: VaultPath,
        /// The field within the secret.
        field: Identifier,
    }
}

impl Vault {
    fn relate(&self, node: &Node, reader: &mut Reader<'_>) {
        if self.token_file.is_some() == self.approle.is_some() {
            reader.report(
                node.line,
                Problem::new("Vault needs exactly one way to log in", "give either `token_file` or `approle`"),
            );
        }
    }
}

section! {
    Authentik {
        /// The server.
        url: WebUrl,
        /// A private CA that signed the server's certificate.
        ca_file: Option<PathBuf>,
        /// A file that holds an API token.
        token_file: PathBuf,
        /// The group that the edge gate lets in; `T3 Users` without it.
        group: Label = Label::of("T3 Users"),
        /// The slug of the application that the gate guards, which `doctor` checks; `t3` without it.
        application: Identifier = Identifier::of("t3"),
    }
}
