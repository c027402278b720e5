//! How one AI tool inherits from the base.

use std::path::Path;

use super::home_link::HomeLink;
use super::launch::Environment;
use super::layer::{Layer, Source};
use crate::model::Problem;

pub struct Inheritance {
    pub program: &'static str,
    /// Whether its layer waits until the program is on the machine's own `PATH`.
    pub needs_program: bool,
    pub layer: fn(Source<'_>) -> Layer,
    pub home_link: Option<fn() -> HomeLink>,
    /// Its launcher's work in the given home.
    pub prepare: fn(&Path, &Environment) -> Result<(), Problem>,
}
