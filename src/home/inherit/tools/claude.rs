//! Claude Code. It follows links to all of the base, and loads a file once however many lead to it.

use std::path::Path;

use serde_json::{Map, Value, json};

use crate::home::inherit::content::{AGENTS_MD, CLAUDE_MD};
use crate::home::inherit::launch::{self, Environment};
use crate::home::inherit::layer::{Layer, Source, Wanted};
use crate::home::inherit::tool::Inheritance;
use crate::home::tools::claude::{STATE, mcp_entry};
use crate::model::Problem;

/// Users often install it for themselves, where root does not see it.
pub const INHERITANCE: Inheritance =
    Inheritance { program: "claude", needs_program: false, layer, home_link: None, prepare };

/// How much of a key's end Claude Code keeps, to remember the answer to "use this API key?".
const KEY_TAIL: usize = 20;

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
