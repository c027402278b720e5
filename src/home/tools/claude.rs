//! Claude Code. It follows links to all of the base, and loads a file once however many lead to it.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::tool::{Choice, Field, InUse, Inheritance, ServerFile, Tool, View, mcp_variable};
use crate::home::inherit::content::{AGENTS_MD, CLAUDE_MD};
use crate::home::inherit::launch::{self, Environment};
use crate::home::inherit::layer::{Layer, Source, Wanted};
use crate::model::{Kind, Problem, Provider, Secret};

const STATE: &str = ".claude.json";
const SETTINGS: &str = ".claude/settings.json";
const BEARER: &str = "ANTHROPIC_AUTH_TOKEN";
/// The logins of its MCP servers are in the same file.
const LOGIN: Field = Field { path: ".claude/.credentials.json", pointer: "/claudeAiOauth", shares_file: true };
const CONSOLE_KEY: Field = Field { path: STATE, pointer: "/primaryApiKey", shares_file: true };
/// How much of a key's end Claude Code keeps, to remember the answer to "use this API key?".
const KEY_TAIL: usize = 20;

pub const TOOL: Tool = Tool {
    provider: Provider::Claude,
    title: "Claude Code",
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
    inheritance: Inheritance {
        folder: "/etc/claude-code",
        // Users often install it for themselves, where root does not see it.
        needs_program: false,
        layer,
        home_link: None,
        prepare,
    },
};

/// Claude Code soon rewrites `~/.claude.json`, which makes it the user's. So the address stays in a variable.
fn mcp_entry(server: &str) -> Value {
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

fn layer(source: Source<'_>) -> Layer {
    let mut layer = Layer::default();
    let files = source.base.into_iter().flat_map(|base| [CLAUDE_MD, AGENTS_MD].map(|name| base.join(name)));
    let instructions = files.into_iter().find(|path| path.is_file());
    layer.set("/etc/claude-code/CLAUDE.md", instructions.map_or(Wanted::Nothing, Wanted::Link));
    for folder in ["agents", "commands", "skills"] {
        layer.set(format!("/etc/claude-code/.claude/{folder}"), source.folder(folder));
    }
    // A link named `rules` beside those raises a dialog, and a copy there would load twice for most users.
    // So `start-claude` hands this copy to whoever has no link of their own.
    layer.set("/etc/claude-code/base-rules", source.folder("rules"));
    layer.markdown("/etc/claude-code/base-rules.md", &source.content.rules());
    layer
}

fn prepare(home: &Path, environment: &Environment) -> Result<(), Problem> {
    launch::edit(&environment.get("CLAUDE_CONFIG_DIR").map_or(home, Path::new).join(STATE), |text| {
        let old: Map<String, Value> = serde_json::from_str(if text.is_empty() { "{}" } else { text })
            .map_err(|_| Problem::new("this is not a JSON object", "correct it, or move it away"))?;
        let mut new = old.clone();
        skip_screens(&mut new, environment);
        set_servers(&mut new, environment);
        Ok((new != old).then(|| format!("{:#}\n", Value::Object(new))))
    })
}

/// Without a key or token the first screens stay, since they are the way to log in.
fn skip_screens(settings: &mut Map<String, Value>, environment: &Environment) {
    let key = environment.get("ANTHROPIC_API_KEY");
    if key.or(environment.get("CLAUDE_CODE_OAUTH_TOKEN")).or(environment.get("ANTHROPIC_AUTH_TOKEN")).is_some() {
        settings.insert("hasCompletedOnboarding".into(), true.into());
    }
    let Some(key) = key.map(str::trim) else { return };
    let tail: Value = key.chars().skip(key.chars().count().saturating_sub(KEY_TAIL)).collect::<String>().into();
    let Value::Object(answers) = settings.entry("customApiKeyResponses").or_insert(json!({})) else { return };
    if let Some(Value::Array(rejected)) = answers.get_mut("rejected") {
        rejected.retain(|known| *known != tail);
    }
    if let Value::Array(approved) = answers.entry("approved").or_insert(json!([]))
        && !approved.contains(&tail)
    {
        approved.push(tail);
    }
}

fn set_servers(settings: &mut Map<String, Value>, environment: &Environment) {
    let wanted = environment.mcp_servers();
    if wanted.is_empty() && !settings.contains_key("mcpServers") {
        return;
    }
    let Value::Object(servers) = settings.entry("mcpServers").or_insert(json!({})) else { return };
    servers.retain(|name, entry| wanted.contains_key(name) || *entry != mcp_entry(name));
    for name in wanted.keys() {
        servers.entry(name).or_insert_with(|| mcp_entry(name));
    }
}
