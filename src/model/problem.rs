use std::fmt;

use serde::{Deserialize, Serialize};

/// What went wrong, and what to do about it. Neither part may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    /// Puts the place before the cause.
    #[must_use]
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.cause = format!("{place}: {}", self.cause);
        self
    }
}

/// Turns a low-level error into a [`Problem`] at the point that knows the remedy.
pub trait Remedy<T> {
    fn remedy(self, remedy: &str) -> Result<T, Problem>;
}

impl<T> Remedy<T> for anyhow::Result<T> {
    fn remedy(self, remedy: &str) -> Result<T, Problem> {
        self.map_err(|error| Problem::new(format!("{error:#}"), remedy))
    }
}
