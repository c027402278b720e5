//! The subjects inside a home. Root only looks, following no link; a worker that runs as the user does every write.

pub mod clone;
pub mod env;
pub mod file;
pub mod inherit;
pub mod kubeconfig;
pub mod logins;
pub mod probe;
mod seed;
pub mod ssh;
pub mod swap;
pub mod tools;
pub mod worker;

use std::io;

use crate::model::{Account, Problem};
use crate::sys::dir::Dir;

pub fn open(account: &Account) -> Result<Dir, Problem> {
    let (name, path) = (&account.name, account.home.display());
    let unusable = |what: &str| {
        Problem::new(
            format!("the home {path} {what}"),
            format!("mount or restore it, as a folder that {name} owns, then run again"),
        )
    };
    let opened = Dir::open(&account.home).and_then(|home| Ok((home.owner()?, home)));
    match opened {
        Ok((owner, home)) if owner == account.uid => Ok(home.or_read_as(account.uid, account.gid)),
        Ok((owner, _)) => Err(unusable(&format!("belongs to UID {owner}"))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(unusable("is missing")),
        Err(error) => Err(unusable(&format!("cannot be opened ({error})"))),
    }
}

/// For an error while root looks into a home.
pub fn unreadable(account: &Account, error: &io::Error) -> Problem {
    Problem::new(
        format!("cannot look into {}: {error}", account.home.display()),
        "check its disk, and that its owner may read it",
    )
}
