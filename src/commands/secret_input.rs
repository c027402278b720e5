//! Secrets come from standard input or a hidden prompt, never from the command line.

use std::io::{self, IsTerminal, Read};

use anyhow::Context;

use crate::model::{Credential, Problem, Remedy, Secret};

pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
}

pub fn read_or_nothing(prompt: &str) -> Result<Option<Secret>, Problem> {
    let read = || {
        if is_interactive() {
            return rpassword::prompt_password(prompt);
        }
        io::read_to_string(io::stdin().take(Credential::MAX_BYTES as u64 + 4))
    };
    let whole = Secret::new(
        read().context("cannot read the value").remedy("give it as UTF-8 text; put a binary value in base64")?,
    );
    tidy(whole.expose())
}

/// A single line loses its line end, as `echo` adds one. Several lines stay exactly as they are.
pub fn tidy(text: &str) -> Result<Option<Secret>, Problem> {
    let text = text.trim_start_matches('\u{feff}');
    let line =
        text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line)).filter(|line| !line.contains('\n'));
    let value = Secret::new(line.unwrap_or(text));
    if !Credential::can_hold(&value) {
        return Err(Problem::new(
            "the value is over 64 KB, or holds a NUL",
            "give it as UTF-8 text; put a binary value in base64",
        ));
    }
    Ok(Some(value).filter(|value| !value.expose().trim().is_empty()))
}

pub fn read(prompt: &str) -> Result<Secret, Problem> {
    read_or_nothing(prompt)?.ok_or_else(|| Problem::new("the value is empty", "pipe it in, or type it at the prompt"))
}
