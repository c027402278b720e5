//! Gemini CLI.

use super::tool::{Choice, Field, InUse, Switch, Tool, View};
use crate::model::{Kind, Provider};

const SETTINGS: &str = ".gemini/settings.json";
const VERTEX: &str = "GOOGLE_GENAI_USE_VERTEXAI";
/// The machine-wide settings take `selectedType` from it. [`VERTEX`] would also redirect programs that use Google's SDK.
const METHOD: &str = "WORKSTATION_GEMINI_AUTH";
const LOGIN: Field = Field { path: ".gemini/oauth_creds.json", pointer: "/refresh_token", shares_file: false };
const SELECTION: Field = Field { path: SETTINGS, pointer: "/security/auth/selectedType", shares_file: true };

pub const TOOL: Tool = Tool {
    provider: Provider::Gemini,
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
