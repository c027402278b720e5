use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Checked, Problem, Secret, UserName, listed, quoted};

/// What a credential is for, which decides how it is delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Anthropic,
    ClaudeOauth,
    Openai,
    Google,
    Gemini,
    Factory,
    Github,
    SshKey,
    /// For a variable, a file or an MCP server that the roster declares.
    Other,
}

/// The tool that reads a kind. One tool's kinds stand in for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Provider {
    Claude,
    Codex,
    Gemini,
    Factory,
    Github,
    Git,
}

const KINDS: [(Kind, &str, &str, Provider); 7] = [
    (Kind::Anthropic, "anthropic", "ANTHROPIC_API_KEY", Provider::Claude),
    (Kind::ClaudeOauth, "claude-oauth", "CLAUDE_CODE_OAUTH_TOKEN", Provider::Claude),
    (Kind::Openai, "openai", "OPENAI_API_KEY", Provider::Codex),
    (Kind::Gemini, "gemini", "GEMINI_API_KEY", Provider::Gemini),
    (Kind::Google, "google", "GOOGLE_API_KEY", Provider::Gemini),
    (Kind::Factory, "factory", "FACTORY_API_KEY", Provider::Factory),
    (Kind::Github, "github", "GITHUB_TOKEN", Provider::Github),
];

impl Kind {
    fn row(self) -> Option<&'static (Self, &'static str, &'static str, Provider)> {
        KINDS.iter().find(|(kind, ..)| *kind == self)
    }

    pub fn variable(self) -> Option<&'static str> {
        self.row().map(|(_, _, variable, _)| *variable)
    }

    pub fn provider(self) -> Option<Provider> {
        self.row().map(|(.., provider)| *provider).or((self == Self::SshKey).then_some(Provider::Git))
    }

    pub fn as_str(self) -> &'static str {
        self.row().map_or(if self == Self::SshKey { "ssh-key" } else { "other" }, |(_, name, ..)| name)
    }
}

/// The kinds that are delivered as a variable.
impl Checked for Kind {
    const PATTERN: &'static str = "^(anthropic|claude-oauth|openai|google|gemini|factory|github)$";

    fn parse(text: &str) -> Result<Self, Problem> {
        let found = KINDS.iter().find(|(_, name, ..)| name.eq_ignore_ascii_case(text.trim())).map(|(kind, ..)| *kind);
        found.ok_or_else(|| {
            Problem::new(
                format!("{} is not a kind of credential", quoted(text)),
                format!("use one of: {}", listed(KINDS.map(|row| row.1))),
            )
        })
    }
}

impl Provider {
    pub const ALL: [Self; 6] = [Self::Claude, Self::Codex, Self::Gemini, Self::Factory, Self::Github, Self::Git];

    /// By its own name, or by that of one of its kinds.
    pub fn named(text: &str) -> Result<(Self, Option<Kind>), Problem> {
        let by_kind = Kind::parse(text).ok().and_then(|kind| Some((kind.provider()?, Some(kind))));
        let found = by_kind.or_else(|| Some((Self::ALL.into_iter().find(|provider| provider.as_str() == text)?, None)));
        found.ok_or_else(|| {
            Problem::new("there is no such provider", format!("use one of: {}", listed(Self::ALL.map(Self::as_str))))
        })
    }

    /// In the order in which the tool prefers them.
    pub fn kinds(self) -> Vec<Kind> {
        KINDS
            .iter()
            .map(|(kind, ..)| *kind)
            .chain([Kind::SshKey])
            .filter(|kind| kind.provider() == Some(self))
            .collect()
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Claude => "claude",
            Self::Codex => "codex",
            Self::Gemini => "gemini",
            Self::Factory => "factory",
            Self::Github => "github",
            Self::Git => "git",
        }
    }
}

/// Whether a user's own logins follow them to other hosts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CredentialSource {
    #[default]
    Shared,
    Local,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Owner {
    Shared,
    User(UserName),
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared => f.pad("shared"),
            Self::User(name) => f.pad(&format!("users/{name}")),
        }
    }
}

impl Owner {
    pub fn user(&self) -> Option<&UserName> {
        if let Self::User(name) = self { Some(name) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Credential {
    pub kind: Kind,
    /// Empty for a login that its owner has revoked, so that their other hosts learn of it.
    pub value: Secret,
    pub description: String,
    pub expires: Option<Timestamp>,
}

impl Credential {
    pub const MAX_BYTES: usize = 64 << 10;

    /// Whether a value can be a variable, and is small enough to keep.
    pub fn can_hold(value: &Secret) -> bool {
        value.expose().len() <= Self::MAX_BYTES && !value.expose().contains('\0')
    }
}
