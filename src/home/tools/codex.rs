//! Codex. It follows a link to the skills, and takes all else from its settings, in which it expands no variable.

use std::path::Path;

use serde_json::json;
use toml_edit::{DocumentMut, Item, Table, value};

use super::tool::{Choice, Daemon, Field, InUse, Inheritance, KeyFile, Tool, View};
use crate::home::inherit::launch::{self, Environment};
use crate::home::inherit::layer::{Layer, MARK, Source, Wanted};
use crate::model::{Kind, Problem, Provider, Secret};
use crate::sys::dir::Attributes;

const AUTH: &str = ".codex/auth.json";
const LOGIN: Field = Field { path: AUTH, pointer: "/tokens/refresh_token", shares_file: false };
const KEY: Field = Field { path: AUTH, pointer: "/OPENAI_API_KEY", shares_file: false };
const LAUNCHER: &str = include_str!("../../../skel/start-codex");
const CONFIG: &str = "/etc/codex/config.toml";
const AGENTS: &str = "/etc/codex/agents";
const INSTRUCTIONS: &str = "developer_instructions";
const SERVERS: &str = "mcp_servers";
/// It follows the address of each server that the launcher put in a user's settings.
const SERVER_MARK: &str = " # start-codex keeps this server as the roster has it";

pub const TOOL: Tool = Tool {
    provider: Provider::Codex,
    title: "Codex",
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
    inheritance: Inheritance { folder: "/etc/codex", needs_program: true, layer, home_link: None, prepare },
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

fn layer(source: Source<'_>) -> Layer {
    let mut layer = Layer::default();
    layer.set("/usr/local/bin/start-codex", Wanted::File(LAUNCHER.into(), Attributes::PROGRAM));
    layer.set("/etc/codex/skills", source.folder("skills"));
    layer.file(CONFIG, config(source));
    for agent in &source.content.agents {
        let role = Table::from_iter([
            ("name", agent.slug().as_str()),
            ("description", agent.description()),
            ("developer_instructions", agent.body.as_str()),
        ]);
        layer.file(format!("{AGENTS}/{}.toml", agent.slug()), format!("# {MARK}\n{role}"));
    }
    layer.sweep(AGENTS);
    layer
}

fn config(source: Source<'_>) -> String {
    let mut config = DocumentMut::new();
    let instructions = source.content.instructions_and_rules();
    if !instructions.is_empty() {
        config.insert(INSTRUCTIONS, value(instructions));
    }
    // Its offer of an update stands before the prompt, and only root could carry it out.
    config.insert("check_for_update_on_startup", value(false));
    // The daemon outlives the session, and goes on sending the old key after a rotation.
    config.insert("features", Table::from_iter([("daemon_auto_start", false)]).into());
    let mut servers = Table::new();
    servers.set_implicit(true);
    for (name, server) in source.credentials.into_iter().flat_map(|section| &section.mcp_servers) {
        if let (Some(url), None) = (&server.url, &server.users) {
            servers.insert(name, Table::from_iter([("url", url.to_string())]).into());
        }
    }
    config.insert(SERVERS, servers.into());
    format!("# {MARK}\n{config}")
}

fn prepare(home: &Path, environment: &Environment) -> Result<(), Problem> {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default().parse().unwrap_or_default();
    let path = environment.get("CODEX_HOME").map_or(home.join(".codex"), Into::into).join("config.toml");
    let shared = read(Path::new(CONFIG));
    set_servers(&path, &shared, environment)?;
    check_merge(&shared, &read(&path)).map_err(|problem| problem.at(path.display()))
}

/// Codex merges the machine's settings and the user's key by key.
fn check_merge(shared: &DocumentMut, own: &DocumentMut) -> Result<(), Problem> {
    let servers = shared.get(SERVERS).and_then(Item::as_table).into_iter().flat_map(Table::iter);
    for (name, _) in servers {
        if own.get(SERVERS).and_then(|servers| servers.get(name)?.get("command")).is_some() {
            let cause = format!("your MCP server `{name}` has the name of one in the roster, which stops Codex");
            return Err(Problem::new(cause, "give yours another name"));
        }
    }
    if shared.contains_key(INSTRUCTIONS) && own.contains_key(INSTRUCTIONS) {
        let cause = format!("your `{INSTRUCTIONS}` hide the instructions and rules of the base");
        return Err(Problem::new(cause, "move your text to ~/.codex/AGENTS.md, which loads beside them"));
    }
    Ok(())
}

/// An address that is secret, or not the same for everyone, can stand only in the user's own settings.
fn set_servers(path: &Path, shared: &DocumentMut, environment: &Environment) -> Result<(), Problem> {
    let mut wanted = environment.mcp_servers();
    wanted.retain(|name, _| shared.get(SERVERS).and_then(|servers| servers.get(name)).is_none());
    if !wanted.is_empty() {
        check_writable(path, environment).map_err(|problem| problem.at(path.display()))?;
    }
    launch::edit(path, |old| {
        // The parser's own message would quote the line, which may hold a secret.
        let mut config: DocumentMut =
            old.parse().map_err(|_| Problem::new("this is not TOML", "correct it, or move it away"))?;
        let mut none = Table::new();
        none.set_implicit(true);
        let Item::Table(servers) = config.entry(SERVERS).or_insert(none.into()) else {
            let problem = Problem::new("the roster's MCP servers cannot be added", "write each as [mcp_servers.NAME]");
            return if wanted.is_empty() { Ok(None) } else { Err(problem) };
        };
        servers.retain(|name, server| wanted.contains_key(name) || !is_ours(server));
        for (name, address) in &wanted {
            let url = Item::Value(toml_edit::Value::from(*address).decorated(" ", SERVER_MARK));
            if servers.get(name).is_none_or(is_ours)
                && let Item::Table(server) = servers.entry(name).or_insert(toml_edit::table())
            {
                server.insert("url", url);
            }
        }
        Ok(Some(config.to_string()).filter(|new| new != old))
    })
}

/// A link often leads into a repository of dotfiles, and a delivered file that was edited is never rotated again.
fn check_writable(path: &Path, environment: &Environment) -> Result<(), Problem> {
    if path.ancestors().take(2).any(Path::is_symlink) {
        let cause = "this is reached through a link, so the roster's MCP addresses, which may be secret, are not added";
        return Err(Problem::new(cause, "put the file itself there, or add them with `codex mcp add`"));
    }
    if environment.delivered_files.iter().any(|delivered| delivered == path) {
        let cause = "the roster delivers this file, so its MCP servers are not added to it";
        return Err(Problem::new(cause, "ask an admin to name them in the delivered file"));
    }
    Ok(())
}

fn is_ours(server: &Item) -> bool {
    server.get("url").and_then(|url| url.as_value()?.decor().suffix()?.as_str()) == Some(SERVER_MARK)
}
