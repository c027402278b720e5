//! Each non-admin's own clones.

use crate::engine::subject::{Boxed, Home, Occasion, Registration, Scope, Subject};
use crate::home::worker::Job;
use crate::home::{clone, swap};
use crate::model::{Problem, Topic};
use crate::roster::{Repo, User};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::CLONE, occasions: &[Occasion::PodHome] };

struct Clones<'a>(&'a Repo);

fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(Clones(context.roster.repo.as_ref()?)))
}

impl<'a> Subject<'a> for Clones<'a> {
    fn plan_home(&self, home: &mut Home<'_, 'a>) {
        let Some(found) = home.seen(Topic::CLONE, clone::observe(home.dir, home.member, self.0)) else { return };
        let orders = home.steps.absorb(clone::plan(home.member, self.0, &found));
        home.steps.clones.extend(orders.into_iter().map(|step| step.map(Job::Clone)));
    }

    fn claim_home(&self, user: &User, wanted: &mut swap::Wanted) -> Result<(), Problem> {
        wanted.clones = clone::orders(user, self.0).iter().map(|order| order.path().into()).collect();
        Ok(())
    }
}
