//! The `provision-users` program. Its interface is the command line; this crate exports only the way in.

mod cli;
mod commands;
mod engine;
#[cfg(test)]
mod fuzz;
mod gated;
mod gateway;
mod home;
mod host;
mod ledger;
mod model;
mod pod;
mod report;
mod roster;
mod sandbox;
mod secrets;
mod services;
mod source;
mod sys;
mod web;

pub use cli::run;
