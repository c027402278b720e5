//! What the subject of pods is made of, and the start of the run inside one.

pub mod base;
pub mod inside;
pub mod orders;
pub mod owners;
pub mod steps;

use super::subject::Scope;
use crate::model::Problem;
use crate::services::kubernetes::pods::Workstations;

pub fn workstations(Scope { context, clients }: Scope<'_>) -> Result<Workstations<'_>, Problem> {
    clients.pods().unwrap_or_else(|| {
        Err(match context.roster.pods {
            Some(_) => {
                Problem::new("a rehearsal does not contact the cluster with this roster", "make the roster root's")
            }
            None => Problem::new(
                "some people have a pod, and the roster has no `pods` section",
                "put it back; it can go once each of them is moved or destroyed",
            ),
        })
    })
}
