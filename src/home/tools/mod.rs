//! The AI tools. Each has one file here and a place in [`ALL`].

mod claude;
mod codex;
pub mod gemini;
mod tool;

pub use self::tool::{Choice, Field, InUse, KeyFile, ServerFile, Tool, Variables, View, mcp_variable};
use crate::model::{Kind, Provider};

pub const ALL: [&Tool; 3] = [&claude::TOOL, &codex::TOOL, &gemini::TOOL];

pub fn of(provider: Provider) -> Option<&'static Tool> {
    ALL.into_iter().find(|tool| tool.provider == provider)
}

pub fn reading(kind: Kind) -> Option<&'static Tool> {
    of(kind.provider()?)
}

pub fn key_files() -> impl Iterator<Item = &'static KeyFile> {
    ALL.into_iter().filter_map(|tool| tool.key_file.as_ref())
}

pub fn server_files() -> impl Iterator<Item = &'static ServerFile> {
    ALL.into_iter().filter_map(|tool| tool.server_file.as_ref())
}

/// The variables that we set for a provider's logins.
pub fn variables_of(provider: Provider) -> Vec<&'static str> {
    let switch = of(provider).and_then(|tool| tool.switch.as_ref()).map(|switch| switch.variable);
    provider.kinds().into_iter().filter_map(Kind::variable).chain(switch).collect()
}

/// A terminal or an agent, as against a server that always runs.
pub fn is_at_work(process: &crate::sys::processes::Process) -> bool {
    process.has_terminal || ALL.iter().any(|tool| tool.program == process.name)
}
