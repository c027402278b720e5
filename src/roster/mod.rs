//! The roster: read, checked whole, and typed.

mod credentials;
mod decode;
mod document;
mod excerpt;
mod gateway;
mod in_pod;
mod last_day;
mod locator;
mod machine;
mod member;
mod pods;
mod problems;
mod sections;
mod shared;
mod this_host;
mod user;
mod yaml;

#[cfg(test)]
pub mod tests;

use std::path::{Path, PathBuf};

pub use credentials::*;
pub use document::Roster;
pub use excerpt::ExcerptFiles;
pub use gateway::{Gateway, Listen, Proxy};
pub use last_day::LastDay;
pub use locator::{GitUrl, WebUrl};
pub use machine::*;
pub use member::{Grantee, HomeStage, Member};
pub use pods::Pods;
pub use sections::*;
pub use shared::*;
pub use this_host::{Placement, ThisHost};
pub use user::{CodeLayout, User};

use self::decode::{Decode, Reader};
use crate::model::Problem;
use crate::sys::text;

pub const DEFAULT_PATH: &str = "/etc/provision-users/roster.yaml";

/// The argument, else the variable.
pub fn named(argument: Option<&Path>) -> Option<PathBuf> {
    let path = argument.map(Path::to_owned).or_else(|| variable("PROVISION_USERS_ROSTER"))?;
    Some(std::path::absolute(&path).unwrap_or(path))
}

pub fn base_override() -> Option<PathBuf> {
    variable("WORKSTATION_CONFIG_BASE")
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// Reads a roster, or gives everything that is wrong with it. Whether root may obey it is the caller's question.
pub fn read(path: &Path) -> Result<Roster, Vec<Problem>> {
    // Relative paths start where the file really is, not where a link to it stands.
    let real = path.canonicalize().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => vec![missing(path)],
        _ => {
            vec![Problem::new(format!("cannot reach {}: {error}", path.display()), "correct the path, or run as root")]
        }
    })?;
    let folder = real.parent().unwrap_or(&real);
    let mut roster: Roster = parse(&text::read(path).map_err(|problem| vec![problem])?, path, folder)?;
    if let (Some(inherit), Some(base)) = (&mut roster.inherit, base_override()) {
        inherit.base = Some(folder.join(base).components().collect());
    }
    Ok(roster)
}

pub fn missing(path: &Path) -> Problem {
    Problem::new(
        format!("there is no roster at {}", path.display()),
        "write one with `provision-users init`, or name another with --roster",
    )
}

/// Reads a roster, or another file in the same style. `path` is for the messages.
pub fn parse<T: Decode>(text: &str, path: &Path, folder: &Path) -> Result<T, Vec<Problem>> {
    let mut reader = Reader::new(folder);
    let roster = yaml::parse(text, &mut reader.problems).and_then(|root| T::decode(&root, &mut reader));
    let problems = reader.problems.finish(path);
    roster.filter(|_| problems.is_empty()).ok_or(problems)
}

/// A JSON Schema for editors.
pub fn schema() -> schemars::Schema {
    schemars::generate::SchemaSettings::draft07().into_generator().into_root_schema_for::<Roster>()
}
