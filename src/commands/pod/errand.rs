//! The other end of a [`Courier`](crate::pod::courier::Courier).

use std::path::PathBuf;

use super::volume;
use crate::home::tools;
use crate::model::{Problem, Remedy};
use crate::pod::courier::{Errand, Task, serving};
use crate::pod::parcel::{self, Fingerprint};
use crate::pod::standing::{self, Report, Standing};
use crate::sys::{privilege, processes};

const UNREADABLE: &str = "nothing was deleted; make that file theirs, or move it out of the home, then run again";
const UNWRITABLE: &str = "nothing was deleted; make room for the home, or mend what is named, then run again";

pub fn serve(json: &str) -> anyhow::Result<()> {
    let Errand { account, task } = serde_json::from_str(json)?;
    let (name, is_on_host) = (&account.name, privilege::is_root());
    if is_on_host {
        privilege::drop_to(&account)?;
    }
    let home = || if is_on_host { Ok(PathBuf::from(".")) } else { volume::settle(name) };
    Ok(match task {
        Task::Claim(tenant) => serving::answer(&volume::claim(&tenant)),
        Task::Fingerprint => serving::answer(&home().and_then(|home| Fingerprint::of_home(&home)).remedy(UNREADABLE)),
        Task::Pack => serving::answer(&serving::send(|to| parcel::pack(name, &home()?, to))?.remedy(UNREADABLE)),
        Task::Unpack(expected) => {
            let unpacked = serving::receive(|parcel| {
                if is_on_host {
                    parcel::unpack(name, parcel, &home()?, &expected)
                } else {
                    volume::fill(name, parcel, &expected)
                }
            });
            serving::answer(&unpacked?.remedy(UNWRITABLE))
        }
        Task::Report => serving::answer(&report()),
    }?)
}

fn report() -> Result<Report, Problem> {
    let work = processes::all()?.flatten().filter(tools::is_at_work).map(|process| process.to_string());
    Ok(Report { errors: Standing::observe().errors, servers: standing::load(standing::SERVERS), work: work.collect() })
}
