//! Takes in what others change in a job: its spec, its labels, and results that an earlier leader wrote late.

use std::sync::Arc;

use kube::ResourceExt;

use super::job::{Job, offsets_of};
use super::manifest;
use crate::api::job::{BagOfTasksJob, Checked, JobStatus};
use crate::api::profile::TaskProfile;
use crate::api::record::Record;
use crate::api::selectors::pod_labels;
use crate::api::{Invalid, WORKLOAD_LABEL};
use crate::controller::effects::{AsSeen, JobCall};
use crate::controller::step::Step;

impl Job {
    pub(super) fn update(&mut self, object: &BagOfTasksJob, step: &mut Step) -> Result<(), Invalid> {
        self.take_labels(object);
        self.take_status(object.resource_version(), object.status.as_ref());
        if self.generation == object.metadata.generation { Ok(()) } else { self.take_edit(object, step) }
    }

    pub(super) fn take_labels(&mut self, object: &BagOfTasksJob) {
        if self.workload_label.as_ref() != object.labels().get(WORKLOAD_LABEL) {
            self.workload_label = object.labels().get(WORKLOAD_LABEL).cloned();
            self.workload = object.workload(&self.namespace, self.groups.longest_declared());
        }
    }

    pub(super) fn take_status(&mut self, version: Option<String>, status: Option<&JobStatus>) {
        self.version = version;
        // While a write is in flight, this is most likely its echo.
        if self.backoff.is_busy() {
            return;
        }
        let mut status = status.cloned().unwrap_or_default();
        if let Ok(found) = Record::read(&status.record.take().unwrap_or_default(), self.total()) {
            if !found.failed.is_subset(&self.record.failed) {
                self.failures = status.failures.clone();
            }
            self.record.absorb(&found);
            self.stored_record = found;
        }
        self.stored = status;
    }

    pub(super) fn take_edit(&mut self, object: &BagOfTasksJob, step: &mut Step) -> Result<(), Invalid> {
        self.generation = object.metadata.generation;
        let checked = object.check(self.created)?;
        (self.deadline, self.max_memory, self.is_edited) = (checked.deadline, checked.max_memory, true);
        if self.mirror.is_some() && (object.spec.tasks != self.spec.tasks || object.spec.template != self.spec.template)
        {
            self.reshape(object, checked, step)?;
        }
        self.spec = object.spec.clone();
        self.blockers.forgive();
        self.starts.distrust();
        self.outlook = None;
        Ok(())
    }

    /// Unlike a bag, a Job can change its count and its run time, and while it is suspended its template.
    fn reshape(&mut self, object: &BagOfTasksJob, checked: Checked, step: &mut Step) -> Result<(), Invalid> {
        let (total, labels) =
            (checked.groups[0].count, pod_labels(&object.spec.template.value(), &self.name, &self.uid));
        for (key, pod) in self.pods.split_off(&(total, 0)) {
            let pod = AsSeen { name: manifest::pod_name(self, key), uid: pod.uid, version: None };
            self.call(JobCall::DeletePod { key, pod, is_live: true }, step);
        }
        let sent = self.sent_status.as_mut().map(|sent| &mut sent.record);
        for record in [&mut self.record, &mut self.stored_record].into_iter().chain(sent) {
            *record = Record::read(&record.store(), total)?;
        }
        if checked.groups[0].declared() != self.groups[0].declared() {
            // They were measured against the earlier time.
            (self.record.errors, self.record.times) = Default::default();
            self.workload = object.workload(&self.namespace, checked.groups.longest_declared());
        }
        (self.offsets, self.cursors) = (offsets_of(&checked.groups), offsets_of(&checked.groups));
        (self.profile, self.demand) =
            (Arc::new(TaskProfile::new(&self.namespace, &labels, &checked.needs)), checked.needs.demand()?);
        (self.groups, self.sent_dry_run) = (checked.groups, self.sent_dry_run.map(|(_, sent)| (0, sent)));
        self.blockers.current.iter_mut().for_each(|blocker| blocker.index = None);
        (self.blockers.admitted_at, self.blockers.wanted_after) = (None, step.now);
        Ok(())
    }
}
