//! Pieces of sentences.

use std::borrow::Cow;

use crate::model::Finding;

/// File names and servers' replies end up in messages, and must not be able to steer root's terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if text.contains(char::is_control) {
        text.chars().map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() }).collect()
    } else {
        text.into()
    }
}

pub fn count(n: usize, noun: &str) -> String {
    let ending = match n {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{n} {noun}{ending}")
}

/// The end of a summary: how many warnings and errors, if any.
pub fn tally(findings: &[Finding]) -> String {
    let errors = findings.iter().filter(|finding| finding.is_error()).count();
    let parts = [(findings.len() - errors, "warning"), (errors, "error")].into_iter().filter(|(n, _)| *n > 0);
    parts.flat_map(|(n, noun)| [", ".to_owned(), count(n, noun)]).collect()
}
