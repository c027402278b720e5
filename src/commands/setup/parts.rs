//! What the parts of `setup` share.

use std::path::Path;

use crate::model::{Change, Effect, Problem, Topic};
use crate::sys::trust::Trust;

pub fn add(summary: String) -> Change {
    Change::new(Effect::Add, None, Topic::SETUP, summary)
}

/// A file that the roster names, or else the built-in one.
pub fn text_of<'a>(
    named: Option<&'a Path>,
    built_in: &'static str,
    trust: Trust<'_>,
) -> Result<(String, &'a Path), Vec<Problem>> {
    named.map_or_else(
        || Ok((built_in.to_owned(), Path::new("the built-in list"))),
        |path| trust.read(path).map(|text| (text, path)).map_err(|problem| vec![problem]),
    )
}
