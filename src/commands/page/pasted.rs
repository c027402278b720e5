//! Slips in pasting a key. Saved, one would replace a login that works, or be sent to another vendor.

use crate::model::{Problem, Provider, Secret};

const PREFIXES: [(&str, Provider); 7] = [
    ("sk-ant-", Provider::Claude),
    ("sk-proj-", Provider::Codex),
    ("sk-svcacct-", Provider::Codex),
    ("AIza", Provider::Gemini),
    ("ghp_", Provider::Github),
    ("gho_", Provider::Github),
    ("github_pat_", Provider::Github),
];
const SHORTEST: usize = 16;

pub fn check(provider: Provider, token: &Secret) -> Result<(), Problem> {
    let text = token.expose().trim();
    let is_plain =
        text.chars().all(|c| c.is_ascii_graphic() && !"\"'`*".contains(c)) && !text.trim_end_matches('=').contains('=');
    let cause = match PREFIXES.iter().find(|(prefix, _)| text.starts_with(prefix)) {
        Some((_, other)) if *other != provider => format!("this is a key for {}", other.as_str()),
        _ if !is_plain => "this has spaces, quotes or a name in it".to_owned(),
        _ if text.len() < SHORTEST || text.contains("...") => "this is only a part of a key".to_owned(),
        _ => return Ok(()),
    };
    Err(Problem::new(cause, "nothing was changed. Copy the whole key, and nothing else, from its provider's site"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_key_of_this_provider_passes() {
        let key = "sk-ant-api03-0123456789";
        let passes = |text: &str| check(Provider::Claude, &Secret::new(text)).is_ok();
        assert!(passes(&format!(" {key}\n")) && passes("0123456789abcdefgh=="));
        for slip in ["hunter2", "sk-proj-0123456789abcdef", "sk-ant-api03-R2D...igAA", "my long password here"] {
            assert!(!passes(slip), "{slip}");
        }
        for slip in [format!("KEY={key}"), format!("'{key}'"), format!("{key}\u{200b}")] {
            assert!(!passes(&slip), "{slip}");
        }
    }
}
