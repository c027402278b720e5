//! Gemini CLI. It gets the base as an extension, which leaves `GEMINI.md` and all other folders to the user.

use std::path::Path;

use anyhow::Context;
use serde_json::{Map, json};
use toml_edit::Table;

use super::tool::{Choice, Field, InUse, Inheritance, Switch, Tool, View, mcp_variable};
use crate::home::inherit::home_link::HomeLink;
use crate::home::inherit::launch::Environment;
use crate::home::inherit::layer::{Layer, MARK, Source, Wanted};
use crate::model::{Kind, Problem, Provider, Remedy, ServiceName};
use crate::pod;
use crate::sys::dir::{Attributes, Dir};
use crate::sys::files;

const SETTINGS: &str = ".gemini/settings.json";
const VERTEX: &str = "GOOGLE_GENAI_USE_VERTEXAI";
/// The machine-wide settings take `selectedType` from it. [`VERTEX`] would also redirect programs that use Google's SDK.
const METHOD: &str = "WORKSTATION_GEMINI_AUTH";
const LOGIN: Field = Field { path: ".gemini/oauth_creds.json", pointer: "/refresh_token", shares_file: false };
const SELECTION: Field = Field { path: SETTINGS, pointer: "/security/auth/selectedType", shares_file: true };
const LAUNCHER: &str = include_str!("../../../skel/start-gemini");
const EXTENSION: &str = "/etc/gemini-cli/base";

pub const TOOL: Tool = Tool {
    provider: Provider::Gemini,
    title: "Gemini CLI",
    program: "gemini",
    flow: &[],
    login: LOGIN,
    expiry: "/expiry_date",
    own_key: None,
    selection: Some(SELECTION),
    token_prefix: None,
    key_file: None,
    switch: Some(Switch { kind: Kind::Google, variable: METHOD, value: "vertex-ai" }),
    daemon: None,
    server_file: None,
    choose,
    inheritance: Inheritance {
        folder: "/etc/gemini-cli",
        needs_program: true,
        layer,
        home_link: Some(home_link),
        prepare,
    },
};

fn choose(view: &View<'_>) -> Choice {
    if let Some(selected) = view.text(&SELECTION) {
        let cause = format!("`selectedType` in ~/{SETTINGS} names another way to log in");
        return Choice::forced(login_by(selected.expose(), view), cause, "remove it, or choose again with /auth");
    }
    if let Some(method) = view.variable(METHOD) {
        return Choice::forced(login_by(method.expose(), view), format!("{METHOD} is set"), "unset it");
    }
    for (switch, method) in [("GOOGLE_GENAI_USE_GCA", "oauth-personal"), (VERTEX, "vertex-ai")] {
        if view.variable(switch).is_some_and(|value| value.expose() == "true") {
            return Choice::forced(login_by(method, view), format!("{switch} is set"), "unset it");
        }
    }
    Choice::plain(login_by("gemini-api-key", view))
}

fn login_by(method: &str, view: &View<'_>) -> InUse {
    let login = match method {
        "oauth-personal" => view.get(&LOGIN).map(|_| InUse::Flow),
        "gemini-api-key" => view.key(Kind::Gemini),
        "vertex-ai" => {
            view.key(Kind::Google).or_else(|| view.variable("GOOGLE_CLOUD_PROJECT").map(|_| InUse::Other("vertex-ai")))
        }
        _ => Some(InUse::Other("selectedType")),
    };
    login.unwrap_or(InUse::Nothing)
}

fn home_link() -> HomeLink {
    HomeLink { folder: ".gemini".into(), subfolder: "extensions".into(), name: "base".into(), target: EXTENSION.into() }
}

fn layer(source: Source<'_>) -> Layer {
    let mut layer = Layer::default();
    layer.set("/usr/local/bin/start-gemini", Wanted::File(LAUNCHER.into(), Attributes::PROGRAM));
    if !pod::is_inside() {
        let servers = source.credentials.into_iter().flat_map(|section| section.mcp_servers.keys());
        layer.file("/etc/gemini-cli/system-defaults.json", defaults(servers));
    }
    let manifest = json!({"name": "base", "version": "1.0.0", "description": MARK});
    layer.file(format!("{EXTENSION}/gemini-extension.json"), format!("{manifest:#}\n"));
    layer.markdown(format!("{EXTENSION}/GEMINI.md"), &without_imports(&source.content.instructions_and_rules()));
    layer.set(format!("{EXTENSION}/skills"), source.folder("skills"));
    // It refuses an agent whose header has Claude Code's names for tools or models.
    for agent in &source.content.agents {
        let (name, description) = (agent.slug(), json!(agent.description()));
        let body = without_inputs(&agent.body);
        let text = format!("---\n# {MARK}\nname: \"{name}\"\ndescription: {description}\n---\n{body}\n");
        layer.file(format!("{EXTENSION}/agents/{name}.md"), text);
    }
    for command in &source.content.commands {
        let prompt = command.body.replace("$ARGUMENTS", "{{args}}");
        let table = Table::from_iter([("description", command.description()), ("prompt", prompt.as_str())]);
        layer.file(format!("{EXTENSION}/commands/{}.toml", command.stem), format!("# {MARK}\n{table}"));
    }
    layer.sweep(EXTENSION);
    layer
}

/// Outside code, it takes any word that starts with `@` for an import, and puts an error in its place.
fn without_imports(text: &str) -> String {
    let (mut plain, mut fence, mut rest) = (String::new(), None, text);
    while let Some(next) = rest.chars().next() {
        let length = if next == '`' { rest.len() - rest.trim_start_matches('`').len() } else { next.len_utf8() };
        let (piece, after) = rest.split_at(length);
        match next {
            '`' if fence == Some(length) => fence = None,
            '`' if fence.is_none() && after.contains(piece) => fence = Some(length),
            '@' if fence.is_none() && plain.chars().next_back().is_none_or(char::is_whitespace) => plain.push('\\'),
            _ => {}
        }
        plain.push_str(piece);
        rest = after;
    }
    plain
}

/// In an agent, it takes `${WORD}` for an input, and fails for want of it.
fn without_inputs(text: &str) -> String {
    let mut pieces = text.split("${");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once('}') {
            Some((word, rest)) if word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => {
                plain.extend(["${", word, ":-}", rest]);
            }
            _ => plain.extend(["${", piece]),
        }
    }
    plain
}

/// Gemini CLI expands each user's own variables in these.
pub fn defaults<'a>(mcp_servers: impl Iterator<Item = &'a ServiceName>) -> String {
    let (mut servers, mut excluded) = (Map::new(), Vec::new());
    for name in mcp_servers {
        let variable = mcp_variable(name);
        servers.insert(name.to_string(), json!({"httpUrl": format!("${{{variable}}}")}));
        // This is the server's name only for someone who has no address for it.
        excluded.push(format!("${{{variable}:-{name}}}"));
    }
    let settings = json!({
        "general": {"enableAutoUpdate": false, "enableAutoUpdateNotification": false},
        "security": {"auth": {"selectedType": "${WORKSTATION_GEMINI_AUTH:-}"}},
        "mcpServers": servers,
        "mcp": {"excluded": excluded},
    });
    format!("// {MARK}\n{settings:#}\n")
}

fn prepare(home: &Path, environment: &Environment) -> Result<(), Problem> {
    let link = home_link();
    let folder = environment.get("GEMINI_CLI_HOME").map_or(home, Path::new).join(&link.folder);
    let linked = files::make_folders(&folder, 0o700).and_then(|()| Ok(link.make_in(&Dir::open(&folder)?)?));
    linked.with_context(|| format!("cannot link {} to the base", folder.display())).remedy(files::WRITE_REMEDY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_it_would_take_for_an_import_or_an_input_is_changed() {
        assert_eq!(without_imports("@a b@c `x @d` é @e\n```\n@f\n```"), "\\@a b@c `x @d` é \\@e\n```\n@f\n```");
        assert_eq!(without_inputs("${HOME}x ${A:-b} $C ${"), "${HOME:-}x ${A:-b} $C ${");
    }
}
