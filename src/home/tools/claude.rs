//! Claude Code.

use serde_json::{Value, json};

use super::tool::{Choice, Field, InUse, ServerFile, Tool, View, mcp_variable};
use crate::model::{Kind, Provider, Secret};

pub const STATE: &str = ".claude.json";
const SETTINGS: &str = ".claude/settings.json";
const BEARER: &str = "ANTHROPIC_AUTH_TOKEN";
/// The logins of its MCP servers are in the same file.
const LOGIN: Field = Field { path: ".claude/.credentials.json", pointer: "/claudeAiOauth", shares_file: true };
const CONSOLE_KEY: Field = Field { path: STATE, pointer: "/primaryApiKey", shares_file: true };

pub const TOOL: Tool = Tool {
    provider: Provider::Claude,
    program: "claude",
    flow: &["auth", "login"],
    login: LOGIN,
    expiry: "/claudeAiOauth/expiresAt",
    own_key: Some(CONSOLE_KEY),
    selection: None,
    token_prefix: Some(("sk-ant-oat", Kind::ClaudeOauth)),
    key_file: None,
    switch: None,
    daemon: None,
    server_file: Some(ServerFile { path: STATE, entry: mcp_entry, add: "claude mcp add-json --scope user" }),
    choose,
};

/// Claude Code soon rewrites `~/.claude.json`, which makes it the user's. So the address stays in a variable.
pub fn mcp_entry(server: &str) -> Value {
    json!({"type": "http", "url": format!("${{{}}}", mcp_variable(server))})
}

fn choose(view: &View<'_>) -> Choice {
    let settings: Value = (view.read)(SETTINGS).and_then(|file| serde_json::from_slice(&file).ok()).unwrap_or_default();
    let in_settings = |name: &str| settings.get("env")?.get(name)?.as_str().filter(|value| !value.is_empty());
    let set_there = |login, name: &str| Choice::forced(login, format!("~/{SETTINGS} sets {name}"), "remove it there");
    let key = |kind: Kind| {
        let name = kind.variable()?;
        match in_settings(name) {
            Some(value) => Some(set_there(InUse::Key(kind, Secret::new(value)), name)),
            None => view.key(kind).map(Choice::plain),
        }
    };
    if in_settings(BEARER).is_some() {
        return set_there(InUse::Other(BEARER), BEARER);
    }
    if view.variable(BEARER).is_some() {
        return Choice::forced(InUse::Other(BEARER), format!("{BEARER} is set"), "unset it");
    }
    if let Some(choice) = key(Kind::Anthropic) {
        return choice;
    }
    if settings.get("apiKeyHelper").is_some() {
        return set_there(InUse::Other("apiKeyHelper"), "apiKeyHelper");
    }
    if let Some(choice) = key(Kind::ClaudeOauth) {
        return choice;
    }
    if view.get(&LOGIN).is_some() {
        return Choice::plain(InUse::Flow);
    }
    Choice::plain(view.text(&CONSOLE_KEY).map_or(InUse::Nothing, |key| InUse::Key(Kind::Anthropic, key)))
}
