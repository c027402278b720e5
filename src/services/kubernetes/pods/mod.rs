//! The pods' namespace: each person's volume, Secret and StatefulSet, and the Secrets that hold the base.

mod client;
pub mod condition;
pub mod door;
mod exec;
mod found;
mod names;
pub mod spec;
mod writes;

pub use client::Workstations;
pub use found::{Found, Observation, Pod, Sealed, Volume};
pub use names::{base_name, cut_key, object_name, pod_name};
pub use writes::NewVolume;
