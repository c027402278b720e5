//! The volume on which each home lies, noted so that a later run misses it when it is not mounted.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::engine::plan::RunPlan;
use crate::engine::subject::{Boxed, Occasion, Registration, Scope, Subject};
use crate::ledger::Volume;
use crate::model::{Account, Topic};
use crate::sys::volumes::{Volumes, resolve};

pub const SUBJECT: Registration = Registration { observe, topic: Topic::ACCOUNT, occasions: &[] };

struct HomeVolumes<'a>(&'a Volumes);

/// Each home reports a mount table that cannot be read.
fn observe(Scope { context, .. }: Scope<'_>, _: Option<Occasion>) -> Option<Boxed<'_>> {
    Some(Box::new(HomeVolumes(context.volumes().ok()?)))
}

impl<'a> Subject<'a> for HomeVolumes<'a> {
    fn plan(&self, plan: &mut RunPlan<'a>) {
        let mut parents = BTreeMap::new();
        for Account { name, home, .. } in plan.members.iter().map(|member| &member.account) {
            if let Some((parent, leaf)) = home.parent().zip(home.file_name())
                && self.0.check(home).is_ok()
                && let Some(record) = plan.ledger.account_mut(name)
            {
                let point = self.0.holding(&parents.entry(parent).or_insert_with(|| resolve(parent)).join(leaf));
                if point != record.volume.as_ref().map(|known| &*known.point) {
                    record.volume = point.map(|point| Volume { point: point.into(), since: Timestamp::now() });
                }
            }
        }
    }
}
