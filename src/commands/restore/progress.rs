//! What the restores of an account and of a pod share.

use std::path::Path;

use crate::host::archive::Manifest;
use crate::ledger::{Ledger, LoginState};
use crate::model::{Problem, Runtime, UserName};

pub fn in_the_way(obstacle: String) -> Problem {
    Problem::new(
        obstacle,
        "nothing is overwritten; clear that away first, or take the files out with `tar --zstd --extract`",
    )
}

/// Enters them in the ledger as `destroy` found them, with the mark of a restore that is under way.
pub fn take_back(path: &Path, manifest: &Manifest, ledger: &mut Ledger) -> Result<(), Problem> {
    let mut person = manifest.person();
    if let Some(record) = person.workstation_mut() {
        let is_on_host = record.runtime() == Runtime::Host;
        let progress = record.offboarding.get_or_insert_default();
        (progress.archive, progress.restored) = (Some(path.to_owned()), Some(crate::ledger::now()));
        // An account that was deleted by hand before its cut had no login to remember.
        progress.login_before = progress.login_before.take().or(is_on_host.then(LoginState::open));
    }
    ledger.take_back(&manifest.account.name, person, &manifest.ports);
    ledger.save()
}

pub fn finish(name: &UserName, ledger: &mut Ledger) -> Result<(), Problem> {
    if let Some(progress) = ledger.offboarding_mut(name) {
        progress.archive = None;
    }
    ledger.save()
}
