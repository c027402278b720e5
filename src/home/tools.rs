//! The files in which the AI tools keep their own logins and settings.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::model::{Provider, Secret};

pub const CODEX_AUTH: &str = ".codex/auth.json";
pub const CLAUDE_JSON: &str = ".claude.json";

/// A login that a tool's own flow makes. Its refresh token works once, so two live copies break it.
#[derive(Debug)]
pub struct Login {
    pub provider: Provider,
    pub path: &'static str,
    /// A key that the file holds only while it holds such a login.
    pub token: &'static str,
    expiry: &'static str,
    /// The command that makes it.
    pub flow: &'static [&'static str],
}

pub const LOGINS: [Login; 3] = [
    Login {
        provider: Provider::Claude,
        path: ".claude/.credentials.json",
        token: "claudeAiOauth",
        expiry: "/claudeAiOauth/expiresAt",
        flow: &["claude", "auth", "login"],
    },
    Login {
        provider: Provider::Codex,
        path: CODEX_AUTH,
        token: "refresh_token",
        expiry: "/expires_at",
        flow: &["codex", "login", "--device-auth"],
    },
    Login {
        provider: Provider::Gemini,
        path: ".gemini/oauth_creds.json",
        token: "refresh_token",
        expiry: "/expiry_date",
        flow: &["gemini"],
    },
];

impl Login {
    pub fn is_in(&self, file: &[u8]) -> bool {
        String::from_utf8_lossy(file).contains(&format!("\"{}\"", self.token))
    }

    /// When the access token runs out. The tool renews it.
    pub fn expiry(&self, file: &[u8]) -> Option<Timestamp> {
        let milliseconds = serde_json::from_slice::<Value>(file).ok()?.pointer(self.expiry)?.as_i64()?;
        Timestamp::from_second(milliseconds / 1000).ok()
    }
}

/// What `codex login --with-api-key` writes. The variable alone does not log Codex in.
pub fn codex_auth(key: &Secret) -> String {
    format!("{:#}\n", json!({"auth_mode": "apikey", "OPENAI_API_KEY": key.expose()}))
}

pub fn mcp_variable(server: &str) -> String {
    format!("WORKSTATION_MCP_{}", server.to_uppercase().replace('-', "_"))
}

/// Claude Code soon rewrites `~/.claude.json`, which makes it the user's. So the address stays in a variable.
pub fn mcp_entry(server: &str) -> Value {
    json!({"type": "http", "url": format!("${{{}}}", mcp_variable(server))})
}
