//! `restore`, from the archive of a pod: a new volume, on which no host starts a pod until the roster lists them.

use std::path::Path;

use super::progress::{finish, in_the_way, take_back};
use crate::engine::{self, Scope};
use crate::gated::Procedure;
use crate::host::archive::{Manifest, of_pod};
use crate::model::{Change, Problem, Runtime, Topic};
use crate::services::kubernetes::pods::object_name;
use crate::services::kubernetes::pods::spec::Purpose;

pub fn plan<'a>(scope: Scope<'a>, path: &'a Path, manifest: &'a Manifest) -> Result<Procedure<'a>, Problem> {
    let (context, name, archived) = (scope.context, &manifest.account.name, manifest.person());
    let (pods, host) = (engine::pods::workstations(scope)?, &*context.host.name);
    let owner =
        archived.identity().cloned().ok_or_else(|| in_the_way("the archive does not say whose it is".into()))?;
    let (holder, found) = (context.ledger.people.get(name), pods.find(name)?);
    // A `destroy` or a `restore` that was cut short.
    let is_under_way = holder.is_some_and(|person| {
        person.has_been(&owner)
            && person.moving().is_none()
            && person.offboarding().is_some_and(|it| it.archive.is_some())
    });
    let record = context.ledger.workstation(name).filter(|record| record.runtime() == Runtime::Host || !is_under_way);
    if record.is_some() || context.database.ordinary_user(name).is_some() {
        return Err(in_the_way(format!("{name} has an account or a pod that has not been destroyed")));
    }
    if found.volume.as_ref().is_some_and(|volume| !is_under_way || volume.is_ending || !volume.is_of(name, &archived)) {
        return Err(in_the_way(format!("the volume {} exists", object_name(name))));
    }
    let mut procedure = Procedure::default();
    procedure.add_removal(
        Change::add(name, Topic::POD, format!("create volume {}", object_name(name))),
        move |ledger, permit| {
            take_back(path, manifest, ledger)?;
            pods.reserve(name, &found, owner, host, permit)
        },
    );
    procedure.add(Change::add(name, Topic::POD, "unpack their home onto it, and compare"), move |ledger| {
        if pods.with_mover(name, Purpose::Fill, |mover| of_pod::deliver(path, mover))? {
            tracing::warn!("their storage had a home already, which is now ~/before-move-* inside the restored one");
        }
        finish(name, ledger)
    });
    Ok(procedure)
}
