//! Secrets, and keeping them out of places that everyone can read.

pub mod scan;
