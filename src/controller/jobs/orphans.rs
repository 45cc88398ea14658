//! Deletes the records that Jobs leave behind. Client libraries orphan a Job's dependents unless they are told not to.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::{Resource, ResourceExt};

use crate::api::plain_job::record::JobRecord;
use crate::controller::change::Change;
use crate::controller::effects::Effect;
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis};

#[derive(Default)]
pub struct Orphans {
    /// By its own UID, each record that has no owner, with its Job's UID and the time from which it may be deleted.
    records: BTreeMap<String, (ObjectReference, String, Millis)>,
}

impl Orphans {
    pub fn observe(&mut self, change: &Change<JobRecord>) {
        let Change::Applied(record) = change else { return self.records.retain(|uid, _| !change.removes(uid)) };
        let uid = record.uid().unwrap_or_default();
        if record.owner_references().is_empty() {
            self.records.entry(uid).or_insert((record.object_ref(&()), record.spec.uid.clone(), 0));
        } else {
            self.records.remove(&uid);
        }
    }

    /// It asks again each minute, until the watch shows that the record is gone.
    pub fn review(&mut self, job_exists: impl Fn(&str) -> bool, step: &mut Step) {
        for (record, _, due) in self.records.values_mut().filter(|(_, job, _)| !job_exists(job)) {
            if step.is_due(*due) {
                step.emit(Effect::DeleteJobRecord(record.clone()));
                *due = step.now + MINUTE;
                step.wake_by(*due);
            }
        }
    }
}
