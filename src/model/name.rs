//! Text that is checked once, on parsing, and is then safe in a command, a unit, a map, a URL or a policy.

use super::Problem;

/// What the roster's reader and its schema need to know of a checked text type.
pub trait Checked: Sized {
    /// A regular expression for editors. It may let through more than `parse` does.
    const PATTERN: &'static str;

    fn parse(text: &str) -> Result<Self, Problem>;
}

macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $what:literal, $rule:literal, $pattern:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
        #[serde(transparent)]
        pub struct $name(String);

        impl Checked for $name {
            const PATTERN: &'static str = $pattern;

            fn parse(text: &str) -> Result<Self, Problem> {
                let valid: fn(&str) -> bool = $valid;
                if valid(text) {
                    Ok(Self(text.to_owned()))
                } else {
                    Err(Problem::new(format!("{} is not {}", quoted(text), $what), $rule))
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::parse(&String::deserialize(deserializer)?).map_err(|problem| serde::de::Error::custom(problem.cause))
            }
        }

        impl std::ops::Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl std::borrow::Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        /// Lets a map of borrowed names be searched by plain text.
        impl std::borrow::Borrow<str> for &$name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

/// Refused text, shown in a message. It is cut short, because it may be a key pasted in the wrong place.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 24;
    let shown: String = text.chars().take(SHOWN).collect();
    let more = if shown.len() < text.len() { "…" } else { "" };
    format!("`{}{more}`", shown.escape_debug())
}

/// Names for a message: all of a few, the first few of many.
pub fn listed<T: std::fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 8;
    let mut items = items.into_iter();
    let shown = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// ASCII letters, digits and `extra`, starting with a letter, a digit or `_`.
fn word(text: &str, longest: usize, extra: &str) -> bool {
    text.len() <= longest
        && text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || extra.contains(c))
}

fn lower_word(text: &str, longest: usize, extra: &str) -> bool {
    word(text, longest, extra) && !text.contains(|c: char| c.is_ascii_uppercase())
}

fn os_name(text: &str) -> bool {
    lower_word(text, 32, "_.-") && !text.starts_with(|c: char| c.is_ascii_digit()) && !text.ends_with('.')
}

fn label(text: &str, extra: &str) -> bool {
    lower_word(text, 63, extra) && !text.starts_with('_') && text.ends_with(|c: char| c.is_ascii_alphanumeric())
}

fn vault_path(text: &str) -> bool {
    text.len() <= 512 && text.split('/').all(|part| word(part, 255, "_.-"))
}

fn address(text: &str) -> bool {
    text.split_once('@').is_some_and(|(local, domain)| word(local, 64, "_.+-'") && word(domain, 253, ".-"))
}

checked_text!(
    /// An OS account.
    UserName, "an account name",
    "use up to 32 lower-case letters, digits, `_`, `.` and `-`, starting with a letter or `_`",
    "^[a-z_][a-z0-9_.-]{0,31}$", os_name
);
checked_text!(
    /// What a person is called.
    FullName, "a person's name",
    "write it on one line, in up to 200 bytes, with a letter or a digit, and without `<` and `>`",
    "^[^<>]{1,200}$",
    |text| text.len() <= 200
        && text.contains(char::is_alphanumeric)
        && !text.contains(|c: char| c.is_control() || c == '<' || c == '>')
);
checked_text!(
    /// An OS group.
    GroupName, "a group name",
    "use up to 32 lower-case letters, digits, `_`, `.` and `-`, starting with a letter or `_`",
    "^[a-z_][a-z0-9_.-]{0,31}$", os_name
);
checked_text!(
    /// An Authentik username: a bare name or a whole e-mail address.
    Login, "an Authentik username that the maps can hold",
    "use letters, digits, `_`, `.`, `+` and `-`, with or without `@domain`",
    "^[A-Za-z0-9_][A-Za-z0-9_.+-]*(@[A-Za-z0-9.-]+)?$",
    |text| (word(text, 150, "_.+-") || address(text)) && !text.contains('\'')
);
checked_text!(
    /// A key of `k8s_users`, and the end of a person's RBAC object names.
    KubeUser, "a Kubernetes user name",
    "use up to 63 lower-case letters, digits, `_`, `.` and `-`, starting and ending with a letter or digit",
    "^[a-z0-9]([a-z0-9_.-]{0,61}[a-z0-9])?$", |text| label(text, "_.-")
);
checked_text!(
    Namespace,
    "a namespace",
    "use up to 63 lower-case letters, digits and `-`, starting and ending with a letter or digit",
    "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$",
    |text| label(text, "-")
);
checked_text!(
    /// The subject of a person's OIDC token.
    Email, "an e-mail address", "write it as `name@example.com`",
    "^[A-Za-z0-9_][A-Za-z0-9_.+'-]*@[A-Za-z0-9.-]+$", address
);
checked_text!(
    /// The part of a template unit's name before `@`.
    ServiceName, "a service name",
    "use lower-case letters, digits and `-`, without `@` or `.service`",
    "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$", |text| label(text, "-")
);
checked_text!(
    VariableName,
    "a variable name",
    "use letters, digits and `_`, not starting with a digit",
    "^[A-Za-z_][A-Za-z0-9_]*$",
    |text| word(text, 128, "_") && !text.starts_with(|c: char| c.is_ascii_digit())
);
checked_text!(
    /// A repository beside `repo.url`, and the folder that its clone gets.
    RepoName, "a repository name", "use letters, digits, `_`, `.` and `-`, without a path",
    "^[A-Za-z0-9_][A-Za-z0-9_.-]*$", |text| word(text, 100, "_.-")
);
checked_text!(
    Branch,
    "a branch name",
    "use letters, digits, `_`, `.`, `/`, `+` and `-`",
    "^[A-Za-z0-9_][A-Za-z0-9_./+-]*$",
    |text| word(text, 200, "_./+-") && !text.contains("..") && !text.contains("//") && !text.ends_with(['/', '.'])
);
checked_text!(
    HostName,
    "a host name",
    "use letters, digits, `.` and `-`, as `hostname` prints it",
    "^[A-Za-z0-9_][A-Za-z0-9_.-]*$",
    |text| word(text, 253, "_.-")
);
checked_text!(
    /// A name that another system gave: an OIDC client, a field.
    Identifier, "an identifier", "use letters, digits, `_`, `.`, `:`, `@` and `-`",
    "^[A-Za-z0-9_][A-Za-z0-9_.:@-]*$", |text| word(text, 255, "_.:@-")
);

checked_text!(
    /// A mount, or a secret within one.
    VaultPath, "a Vault path", "use letters, digits, `_`, `.` and `-`, with `/` between the parts",
    "^[A-Za-z0-9_][A-Za-z0-9_./-]*$", vault_path
);
checked_text!(
    /// A KV v2 mount and a path below it, in which `{namespace}` stands for each of a user's namespaces.
    VaultTree, "a mount and a path in Vault", "write it as `secret/shared` or `secret/namespaces/{namespace}`, without `*`",
    "^[A-Za-z0-9_][A-Za-z0-9_.-]*/[A-Za-z0-9_./{}-]+$", |text| text.contains('/') && vault_path(&text.replace("{namespace}", "n"))
);
checked_text!(
    /// A name that people gave, in any words.
    Label, "a name on one line", "use up to 200 printable characters",
    "^[^\\n]+$", |text| !text.trim().is_empty() && text.chars().count() <= 200 && !text.contains(char::is_control)
);

checked_text!(
    /// Without `:`, which marks the entries that hold users' own logins.
    CredentialName, "a credential's name", "use up to 100 letters, digits, `_`, `.`, `@` and `-`",
    "^[A-Za-z0-9_][A-Za-z0-9_.@-]*$", |text| word(text, 100, "_.@-")
);

checked_text!(
    /// To apt, a `-` at the end would mean "remove".
    PackageName, "a package's name", "use lower-case letters, digits, `+`, `.` and `-`; a comment starts with `#`",
    "^[a-z0-9][a-z0-9+.:-]+$", |text| lower_word(text, 128, "+.:-") && !text.ends_with('-')
);
checked_text!(
    NpmPackage,
    "an npm package",
    "write it as `name` or `@scope/name`",
    "^(@[a-z0-9_.-]+/)?[a-z0-9][a-z0-9_.-]*$",
    |text| text
        .strip_prefix('@')
        .and_then(|rest| rest.split_once('/'))
        .map_or([text; 2], Into::into)
        .iter()
        .all(|part| lower_word(part, 214, "_.-"))
);
checked_text!(
    Version,
    "an exact version",
    "pin it, as in `1.2.3`",
    "^[0-9]+\\.[0-9]+\\.[0-9A-Za-z.+-]+$",
    |text| word(text, 64, ".+-")
        && text.split(['.', '-', '+']).take(3).filter(|part| part.parse::<u32>().is_ok()).count() == 3
);
checked_text!(
    Sha256,
    "a SHA-256 checksum",
    "paste the 64 characters that `sha256sum` prints",
    "^[0-9a-fA-F]{64}$",
    |text| text.len() == 64 && text.chars().all(|c| c.is_ascii_hexdigit())
);

/// Lets the program itself name a default, which needs no check.
macro_rules! with_constants {
    ($($name:ident),*) => {$(
        impl $name {
            pub fn of(text: &'static str) -> Self {
                Self(text.to_owned())
            }
        }
    )*};
}

with_constants!(VaultPath, VaultTree, Label, Identifier, Namespace);

impl Login {
    /// Whether one Authentik account could answer to both. That does not make them one person.
    pub fn overlaps(&self, other: &Self) -> bool {
        self == other || self.local_part() == other.local_part() && !(self.contains('@') && other.contains('@'))
    }

    /// What the maps hold, because their readers strip the domain.
    pub fn local_part(&self) -> &str {
        self.split_once('@').map_or(self, |(local, _)| local)
    }
}

impl GroupName {
    pub fn admin_defaults(sudoers: &'static str) -> Vec<Self> {
        [sudoers, "docker", "code-shared"].map(|name| Self(name.to_owned())).into()
    }
}

checked_text!(
    ImageName,
    "an image's name",
    "write it as `registry.example.com/workstation:1`, without a scheme or a login",
    "^[A-Za-z0-9][A-Za-z0-9_./:@-]*$",
    |text| word(text, 512, "_./:@-")
        && !text.contains("//")
        && text.split_once('@').is_none_or(|(_, digest)| digest.starts_with("sha"))
);
checked_text!(
    StorageClass,
    "a storage class",
    "use lower-case letters, digits, `.` and `-`, as `kubectl get storageclass` shows it",
    "^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$",
    |text| text.len() <= 253 && text.split('.').all(|part| label(part, "-"))
);

impl ServiceName {
    /// The per-user server, which every roster has.
    pub const T3: &str = "t3-serve";

    pub fn t3() -> Self {
        Self(Self::T3.to_owned())
    }

    /// What serves a user's page and terminal, behind the gateway.
    pub fn page() -> Self {
        Self("provision-users-page".to_owned())
    }

    pub fn is_t3(&self) -> bool {
        self.0 == Self::T3
    }

    pub fn unit(&self, user: &UserName) -> String {
        format!("{self}@{user}.service")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn account_names_that_a_tool_would_misread_are_refused() {
        for bad in ["", "007", "Dev1", "a b", "-x", "a/b", "..", "a:b", "a\n", "é", &"a".repeat(33)] {
            assert!(UserName::parse(bad).is_err(), "{bad:?}");
        }
        for good in ["no", "null", "_svc", "first.last", "dev-1"] {
            assert_eq!(&*UserName::parse(good).unwrap(), good);
        }
    }

    #[test]
    fn a_login_cannot_add_a_line_or_a_field_to_a_map() {
        for bad in ["a=root", "a\nb", "#a", "a b", "a@b@c", "@b", "a@", "a@b=c", "o'x@example.com"] {
            assert!(Login::parse(bad).is_err(), "{bad:?}");
        }
        assert_eq!(Login::parse("Dev.One@example.com").unwrap().local_part(), "Dev.One");
    }
}
