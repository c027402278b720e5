//! Codex.

use serde_json::json;

use super::tool::{Choice, Daemon, Field, InUse, KeyFile, Tool, View};
use crate::model::{Kind, Provider, Secret};

const AUTH: &str = ".codex/auth.json";
const LOGIN: Field = Field { path: AUTH, pointer: "/tokens/refresh_token", shares_file: false };
const KEY: Field = Field { path: AUTH, pointer: "/OPENAI_API_KEY", shares_file: false };

pub const TOOL: Tool = Tool {
    provider: Provider::Codex,
    program: "codex",
    flow: &["login", "--device-auth"],
    login: LOGIN,
    expiry: "/expires_at",
    own_key: None,
    selection: None,
    token_prefix: None,
    key_file: Some(KeyFile { kind: Kind::Openai, field: KEY, render }),
    switch: None,
    daemon: Some(Daemon { argument: "--managed-daemon", restart: "codex app-server daemon restart" }),
    server_file: None,
    choose,
};

/// What `codex login --with-api-key` writes.
fn render(key: &Secret) -> String {
    format!("{:#}\n", json!({"auth_mode": "apikey", "OPENAI_API_KEY": key.expose()}))
}

fn choose(view: &View<'_>) -> Choice {
    let Some(file) = (view.read)(AUTH) else {
        let remedy = "the next run writes it, unless something else has its name";
        return Choice::forced(InUse::Nothing, format!("~/{AUTH} is missing, or no plain file"), remedy);
    };
    let login = if LOGIN.is_in(&file) {
        InUse::Flow
    } else {
        view.text(&KEY).map_or(InUse::Nothing, |key| InUse::Key(Kind::Openai, key))
    };
    Choice::forced(login, format!("~/{AUTH} holds another login"), "move it away, and the next run writes it")
}
