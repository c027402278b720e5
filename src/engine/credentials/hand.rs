//! The credentials of someone in a pod, looked up here and handed to it.

use super::private::Private;
use super::resolve::{self, Failure, Sources, Tally};
use crate::model::{Problem, UserName};
use crate::pod::order::{Answer, Handed};
use crate::roster::{Credentials, User};

#[derive(Default)]
pub struct Handing {
    pub handed: Handed,
    /// Nothing was unreadable.
    pub is_whole: bool,
    pub gives_any: bool,
    pub tally: Tally,
    pub problems: Vec<Problem>,
}

pub fn over(section: &Credentials, sources: &Sources, private: &Private, name: &UserName, user: &User) -> Handing {
    let mut handing =
        Handing { is_whole: true, problems: private.problem.iter().cloned().collect(), ..Handing::default() };
    let kinds = resolve::by_kind(section, user).into_iter().map(|(kind, (reference, _))| (reference, Some(kind)));
    for (reference, kind) in kinds.chain(section.extra_references(name).map(|reference| (reference, None))) {
        let problem = match sources.resolve(private, reference, kind) {
            Ok(resolved) => {
                handing.gives_any = true;
                handing.tally.add(name, reference, &resolved);
                handing.handed.set(reference, kind, Answer::Is { value: resolved.value, expires: resolved.expires });
                continue;
            }
            Err(Failure::Dangling(problem)) => {
                handing.handed.set(reference, kind, Answer::Missing);
                problem
            }
            Err(Failure::Unreadable(problem)) => {
                handing.is_whole = false;
                problem
            }
        };
        if !handing.problems.contains(&problem) {
            handing.problems.push(problem);
        }
    }
    handing
}
