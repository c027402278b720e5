//! How a move changes a person's record.

use super::offboarding::Offboarding;
use super::person::Person;
use super::record::Record;
use super::relocation::{Relocation, RelocationStage};
use crate::model::{Runtime, UserName};

impl Person {
    /// A move that has begun and not ended.
    pub fn moving(&self) -> Option<&Relocation> {
        self.relocation.as_deref().filter(|relocation| relocation.stage != RelocationStage::Finished)
    }

    pub fn moving_mut(&mut self) -> Option<&mut Relocation> {
        self.relocation.as_deref_mut().filter(|relocation| relocation.stage != RelocationStage::Finished)
    }

    /// They arrive cut, and the routine run lets them in.
    pub fn arrive_in_pod(&mut self, name: &UserName) {
        self.close_account();
        self.set_workstation(Record { offboarding: Some(Offboarding::default()), ..Record::of_pod(name) });
        self.relocation.iter_mut().for_each(|relocation| relocation.stage = RelocationStage::Finished);
    }

    pub fn arrive_on_host(&mut self) {
        self.close_pod();
        if let Some(relocation) = &mut self.relocation {
            (relocation.stage, relocation.account_archive) = (RelocationStage::Finished, None);
        }
    }

    /// They stay cut, and the routine run lets them in. Someone in a pod keeps their way back to this host.
    pub fn give_up_move(&mut self) {
        self.relocation.take_if(|relocation| relocation.to == Runtime::Pod || relocation.account_archive.is_none());
        if let Some(relocation) = &mut self.relocation {
            (relocation.to, relocation.stage, relocation.is_rollback) =
                (Runtime::Pod, RelocationStage::Finished, false);
        }
        if let Some(progress) = self.workstation_mut().and_then(|record| record.offboarding.as_mut()) {
            progress.archive = None;
        }
    }
}
