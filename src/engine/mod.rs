//! Walks the list of subjects: for the routine run, and for the commands that take away or compare.

mod context;
pub mod credentials;
mod front_door;
mod holder;
mod people;
mod plan;
pub mod pods;
mod reconcile;
mod run;
mod steps;
mod subject;
mod subjects;
mod walk;

pub use context::Context;
pub use front_door::route_of;
pub use holder::{Excess, Goal, Holder, Snapshot};
pub use people::{check_claim, evidence};
pub use plan::{Obstacle, Options, RunPlan};
pub use reconcile::was_provisioned;
pub use subject::{Occasion, Scope};
pub use walk::{Subjects, apply, apply_for, each_for, plan, plan_machine, plan_pod_home};
