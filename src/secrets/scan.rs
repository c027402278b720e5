//! Finds what looks like a secret, and says where it is, never what it is.

use serde_json::Value;

/// Prefixes that providers give their keys, each with the least number of characters that follow.
const TOKEN_SHAPES: &[(&str, usize)] = &[
    ("sk-ant-", 8),
    ("sk-", 20),
    ("fk-", 20),
    ("ghp_", 20),
    ("gho_", 20),
    ("ghs_", 20),
    ("ghu_", 20),
    ("github_pat_", 20),
    ("glpat-", 16),
    ("hvs.", 20),
    ("xoxb-", 16),
    ("xoxp-", 16),
    ("AKIA", 16),
    ("AIza", 30),
    ("eyJ", 60),
];
const SECRET_ENDINGS: &[&str] =
    &["apikey", "accesskey", "privatekey", "secretkey", "token", "secret", "password", "passwd", "authorization"];
/// Before `secret`, these say that the value is the secret itself, whatever it looks like.
const SECRET_OWNERS: &[&str] = &["client", "api", "app", "jwt", "session", "cookie", "shared", "signing", "webhook"];
const KEY_HEADER_END: &str = "PRIVATE KEY-----";

/// The first line that holds a key of a known shape, a bearer token or a URL with a password.
pub fn line_with_secret(text: &str) -> Option<usize> {
    let private_key =
        private_key_at(text).map(|offset| text.bytes().take(offset).filter(|byte| *byte == b'\n').count());
    text.lines().position(holds_secret).into_iter().chain(private_key).min().map(|index| index + 1)
}

/// The path of the first value that is a secret by its shape, or by the name of its key.
pub fn field_with_secret(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => holds_secret(text).then(String::new),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| Some(format!("[{index}]{}", field_with_secret(item)?)))
        }
        Value::Object(fields) => fields.iter().find_map(|(key, value)| {
            if holds_secret(key) {
                return Some(String::new());
            }
            let named = names_a_secret(key)
                && value.as_str().is_some_and(|value| is_literal(value) && !refers_by_name(key, value));
            Some(format!(".{key}{}", if named { String::new() } else { field_with_secret(value)? }))
        }),
        _ => None,
    }
}

/// Where a file holds a secret, as words for a message. JSON is also searched by its keys.
pub fn locate(text: &str) -> Option<String> {
    let field = serde_json::from_str(text).ok().and_then(|json: Value| field_with_secret(&json));
    let field = field.filter(|path| !path.is_empty()).map(|path| format!("at `{}`", path.trim_start_matches('.')));
    field.or_else(|| line_with_secret(text).map(|line| format!("on line {line}")))
}

fn names_a_secret(key: &str) -> bool {
    let letters: String = key.chars().filter(char::is_ascii_alphabetic).map(|c| c.to_ascii_lowercase()).collect();
    SECRET_ENDINGS.iter().any(|ending| letters.ends_with(ending))
        || key.ends_with("_KEY") && !key.ends_with("CLIENT_KEY")
}

/// As in `"credential_secret": "pg-cluster-superuser"`: plain words that name a secret which is kept elsewhere.
fn refers_by_name(key: &str, value: &str) -> bool {
    let lower = key.to_ascii_lowercase();
    let Some(owner) = lower.strip_suffix("secret").map(|owner| owner.trim_end_matches(['_', '-'])) else {
        return false;
    };
    let is_variable = !key.contains(|c: char| c.is_ascii_lowercase());
    let is_word = |word: &str| {
        let letters = word.trim_end_matches(|c: char| c.is_ascii_digit());
        (1..=20).contains(&word.len())
            && word.len() - letters.len() <= 2
            && letters.chars().all(|c| c.is_ascii_lowercase())
    };
    let separators = ['-', '_', '.', '/'];
    !is_variable
        && !SECRET_OWNERS.iter().any(|known| owner.ends_with(known))
        && value.contains(separators)
        && value.split(separators).all(is_word)
}

/// Where a private key begins. A header with no full line of base64 after it is only an example.
fn private_key_at(text: &str) -> Option<usize> {
    let has_body = |offset: &usize| {
        let Some((before, after)) = text.split_at_checked(*offset) else { return false };
        // An encrypted key has two lines of parameters first.
        let near: String = after.chars().skip(KEY_HEADER_END.len()).take(300).collect();
        let body = near.split("-----").next().unwrap_or_default();
        before.rsplit("-----").next().is_some_and(|label| label.starts_with("BEGIN"))
            && body.split(|c: char| !c.is_ascii_alphanumeric() && !"+/".contains(c)).any(|run| run.len() >= 60)
    };
    text.match_indices(KEY_HEADER_END).map(|(offset, _)| offset).find(has_body)
}

/// What manuals write in a key's place.
fn is_placeholder(word: &str) -> bool {
    let lower = word.to_ascii_lowercase();
    word.ends_with("EXAMPLE")
        || word.ends_with("...")
        || lower.ends_with("xxxxxxxx")
        || ["your-", "your_"].iter().any(|lead| lower.contains(lead))
}

/// Not a switch, a path, a placeholder or a reference to a variable.
fn is_literal(value: &str) -> bool {
    let value = value.trim().trim_start_matches("Bearer").trim_start();
    !(value.len() < 2
        || value.starts_with(['$', '/', '<', '~'])
        || value.starts_with("{{")
        || is_placeholder(value)
        || matches!(value, "true" | "false"))
}

fn holds_secret(text: &str) -> bool {
    let in_token = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let shaped = |word: &str| {
        TOKEN_SHAPES.iter().any(|(prefix, least)| word.strip_prefix(prefix).is_some_and(|rest| rest.len() >= *least))
            && !is_placeholder(word)
    };
    let opaque = |rest: &str| {
        let token = rest.split(|c| !in_token(c)).next().unwrap_or_default();
        token.len() >= 12 && token.contains(|c: char| c.is_ascii_digit())
    };
    let has_password = |rest: &str| {
        let authority = rest.split(['/', ' ', '"']).next().unwrap_or_default();
        let password = authority.rsplit_once('@').and_then(|(user, _)| user.split_once(':'));
        password.is_some_and(|(_, password)| is_literal(password))
    };
    let lower = text.to_ascii_lowercase();
    private_key_at(text).is_some()
        || text.split(|c| !in_token(c)).any(shaped)
        || text.split("://").skip(1).any(has_password)
        || ["bearer ", "token=", "key=", "secret=", "password=", "api-key: "]
            .iter()
            .any(|lead| lower.split(lead).skip(1).any(opaque))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_found_by_shape_or_by_key_and_only_their_place_is_told() {
        for (json, place) in [
            (r#"{"env": {"ANTHROPIC_API_KEY": "hunter2"}}"#, "at `env.ANTHROPIC_API_KEY`"),
            (r#"{"apiKeyHelper": "echo sk-ant-api03-abcdefgh"}"#, "at `apiKeyHelper`"),
            (
                r#"{"hooks": [{"command": "curl -H 'Authorization: Bearer 0123456789abcdef'"}]}"#,
                "at `hooks[0].command`",
            ),
            (r#"{"env": {"HTTPS_PROXY": "http://me:hunter2@proxy"}}"#, "at `env.HTTPS_PROXY`"),
            (r#"{"url": "https://mcp.example.com/?token=0123456789abcdef"}"#, "at `url`"),
            ("{\n\"a\": \"sk-ant-api03-abcdefgh\",\n\"a\": 1}", "on line 2"),
        ] {
            assert_eq!(locate(json).as_deref(), Some(place));
        }
    }

    #[test]
    fn a_secrets_name_is_told_from_its_value() {
        let found = |key: &str, value: &str| locate(&serde_json::json!({key: value}).to_string()).is_some();
        assert!(!found("credential_secret", "pg-cluster-superuser"));
        assert!(!found("existingSecret", "books/db-v2"));
        assert!(!found("api_key", "your-api-key"));
        assert!(!found("id", "AKIAIOSFODNN7EXAMPLE"));
        assert!(found("credential_secret", "hunter2"));
        assert!(found("credential_secret", "3f1c9a07-be52-4c1d-9a07-be523f1c9a07"));
        assert!(found("client_secret", "correct-horse-battery"));
        assert!(found("DB_SECRET", "correct-horse-battery"));
        assert!(found("password", "correct-horse-battery"));
    }

    #[test]
    fn a_private_key_needs_a_body() {
        let key =
            |body: &str| format!("Paste:\n-----BEGIN RSA PRIVATE KEY-----\n{body}\n-----END RSA PRIVATE KEY-----\n");
        let body = "Ab+9".repeat(16);
        assert_eq!(locate(&(key("MIIEvQIBADANBg...") + &body)), None);
        assert_eq!(locate("It starts with `-----BEGIN OPENSSH PRIVATE KEY-----`."), None);
        assert_eq!(locate(&key(&body)).as_deref(), Some("on line 2"));
        assert_eq!(locate(&key(&format!("Proc-Type: 4,ENCRYPTED\n\n{body}"))).as_deref(), Some("on line 2"));
        assert_eq!(locate(&serde_json::json!({"pem": key(&body)}).to_string()).as_deref(), Some("at `pem`"));
    }

    #[test]
    fn ordinary_settings_hold_none() {
        let json = r#"{
            "claudeMd": "Never print a token or an API key. Keys look like sk-ant-…; see task-management-and-planning.",
            "apiKeyHelper": "/usr/local/bin/key",
            "env": {"CLAUDE_CODE_MAX_OUTPUT_TOKENS": "32000", "GITHUB_TOKEN": "${GITHUB_TOKEN}", "ANTHROPIC_API_KEY": ""},
            "permissions": {"deny": ["Read(**/secrets/**)", "WebFetch(https://example.com:8443/a@b)"]}
        }"#;
        assert_eq!(locate(json), None);
    }
}
