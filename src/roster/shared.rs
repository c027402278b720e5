//! The sections about the services that all hosts share: Kubernetes, Vault and Authentik.

use std::path::PathBuf;

use super::credentials::StoreKind;
use super::decode::{Reader, choice, section};
use super::locator::WebUrl;
use super::sections::Roster;
use super::user::User;
use super::yaml::Node;
use crate::model::{Email, Identifier, Label, Problem, Tier, UserName, VaultPath, VaultTree};

/// Where the ServiceAccounts of `login: service-account` live. Nobody may own it.
pub const ACCOUNTS_NAMESPACE: &str = "workstation-users";

/// A roster user as the shared services know them, on whichever host they are.
#[derive(Clone, Debug)]
pub struct Grantee<'a> {
    pub name: &'a UserName,
    pub user: &'a User,
    /// The OIDC subject, if any source gave one.
    pub email: Option<Email>,
}

section! {
    Kubernetes check relate {
        /// Root's own kubeconfig. Users get only its server and CA.
        kubeconfig: Option<PathBuf>,
        /// The API server's address for users, in place of the one in `kubeconfig`.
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
    }
}

impl Roster {
    /// The mounts and paths that a user's tier gives them. An admin has everything besides.
    pub fn vault_paths(&self, user: &User) -> Vec<(String, String)> {
        let given = self.grants_of(user.tier).and_then(|grants| grants.vault_paths.clone());
        let trees = given.unwrap_or_else(|| vec![VaultTree::of("secret/namespaces/{namespace}")]);
        let expand = |tree: &VaultTree| {
            if tree.contains("{namespace}") {
                user.namespaces.iter().map(|namespace| tree.replace("{namespace}", namespace)).collect()
            } else {
                vec![tree.to_string()]
            }
        };
        trees
            .iter()
            .flat_map(expand)
            .filter_map(|tree| tree.split_once('/').map(|(mount, path)| (mount.to_owned(), path.to_owned())))
            .collect()
    }

    /// The secrets that only the provisioner and admins may touch.
    pub fn guarded_vault_paths(&self) -> Vec<(String, String)> {
        let entries = self.vault.iter().filter_map(|vault| vault.k8s_users.as_ref());
        let store = self
            .credentials
            .iter()
            .filter(|section| section.store == StoreKind::Vault)
            .map(|section| (&section.vault_mount, &section.vault_path));
        entries
            .map(|field| (&field.mount, &field.path))
            .chain(store)
            .map(|(mount, path)| (mount.to_string(), path.to_string()))
            .collect()
    }

    /// A guarded secret that a user's policy would reach.
    pub(super) fn trespass(&self, user: &User) -> Option<String> {
        self.vault.as_ref().filter(|vault| vault.manage_policies && user.tier != Tier::Admin)?;
        let whole = |(mount, path): (String, String)| format!("{mount}/{path}/");
        let given: Vec<String> = self.vault_paths(user).into_iter().map(whole).collect();
        self.guarded_vault_paths()
            .into_iter()
            .map(whole)
            .find(|guarded| given.iter().any(|tree| guarded.starts_with(tree) || tree.starts_with(guarded)))
    }
}
