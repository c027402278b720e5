//! How the AI tools inherit the base. Each has one file here and a place in [`ALL`].

mod claude;
mod codex;
mod gemini;

use super::tool::Inheritance;

pub const ALL: [&Inheritance; 3] = [&claude::INHERITANCE, &codex::INHERITANCE, &gemini::INHERITANCE];
