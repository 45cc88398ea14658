//! The second way in: a `batch/v1` Job with our `managedBy`, and the `JobRecord` that holds its status.

use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::job::Job;
use super::mirror::Mirror;
use super::{Jobs, manifest};
use crate::api::job::{BagOfTasksJob, JobStatus};
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::plain_job::status::PlainStatus;
use crate::api::{API_VERSION, Invalid, JOB_LABEL};
use crate::controller::change::{Change, is_newer};
use crate::controller::effects::{Effect, Event};
use crate::controller::step::Step;

impl Jobs {
    pub fn observe_plain(&mut self, change: Change<PlainJob>, step: &mut Step) {
        match change {
            Change::Applied(object) if !object.is_ours() => {}
            Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => self.apply_plain(&object, step),
            gone => self.remove(&gone, "Job", step),
        }
    }

    /// Records are listed before Jobs, and wait for them.
    pub fn observe_record(&mut self, change: Change<JobRecord>) {
        if let Change::Applied(record) = change {
            match self.by_uid_mut(&record.spec.uid) {
                Some(job) if job.mirror.is_some() && is_newer(&record.metadata.resource_version, &job.version) => {
                    job.take_status(record.resource_version(), record.status.as_ref());
                    job.record_uid = record.uid();
                }
                Some(job) => job.record_uid = record.uid(),
                None => drop(self.unclaimed.insert(record.spec.uid.clone(), record)),
            }
            return;
        }
        self.unclaimed.retain(|_, record| !change.removes(record.metadata.uid.as_deref().unwrap_or_default()));
        // The next write makes it again, so nothing is lost.
        for job in self.by_id.values_mut().filter(|job| job.record_uid.as_ref().is_some_and(|uid| change.removes(uid)))
        {
            (job.record_uid, job.version) = (None, None);
        }
    }

    fn apply_plain(&mut self, object: &PlainJob, step: &mut Step) {
        let uid = object.uid().unwrap_or_default();
        let outcome = match self.by_uid_mut(&uid) {
            Some(job) => job.update_plain(object, step).map_err(|invalid| format!("The edit is ignored: {invalid}")),
            None => self.add_plain(&uid, object, step).or_else(|invalid| refuse(object, &invalid, step)),
        };
        outcome.unwrap_or_else(|message| warn(object, "InvalidSpec", &message, step));
    }

    fn add_plain(&mut self, uid: &str, object: &PlainJob, step: &mut Step) -> Result<(), Invalid> {
        let (mut bag, record) = (object.as_bag()?, self.unclaimed.get(uid));
        let status = record.and_then(|record| record.status.clone());
        bag.status = Some(status.unwrap_or_else(|| object.status.as_bag_status(bag.spec.tasks[0].count)));
        let mut job = Job::new(self.next_id, &bag, None)?;
        (job.version, job.record_uid) = record.map_or((None, None), |record| (record.resource_version(), record.uid()));
        job.mirror = Some(Box::new(Mirror::new(object.resource_version(), object.status.clone())));
        if !self.intake.admits(&bag, step) {
            return Ok(());
        }
        if self.unclaimed.remove(uid).is_none() && !job.has_ended() {
            complain(object, &bag, step);
            for field in object.unknown_fields() {
                let message = format!("Burstline does not know spec.{field}, and runs the Job without it.");
                warn(object, "UnknownField", &message, step);
            }
        }
        self.insert(job);
        Ok(())
    }
}

fn warn(object: &PlainJob, reason: &str, message: &str, step: &mut Step) {
    step.emit(Effect::Event(Event::warning(object.object_ref(&()), reason, message)));
}

fn complain(object: &PlainJob, bag: &BagOfTasksJob, step: &mut Step) {
    if let Some(complaint) = bag.spec.plain.as_ref().and_then(|rules| rules.complaint.as_ref()) {
        warn(object, "InvalidAnnotation", &complaint.to_string(), step);
    }
}

/// No edit could mend it, so it fails, and whoever waits for it goes on. Returns what to tell its owner.
fn refuse(object: &PlainJob, invalid: &Invalid, step: &mut Step) -> Result<(), String> {
    if object.status.is_finished() {
        return Ok(());
    }
    let mut status = PlainStatus { active: 0, ready: 0, terminating: 0, ..object.status.clone() };
    status.end(false, "InvalidSpec", &invalid.to_string(), step.now);
    step.emit(Effect::RejectJob(object.object_ref(&()), json!(status)));
    Err(invalid.to_string())
}

impl Job {
    fn update_plain(&mut self, object: &PlainJob, step: &mut Step) -> Result<(), Invalid> {
        let version = object.resource_version();
        let Some(mirror) = self.mirror.as_mut().filter(|mirror| is_newer(&version, &mirror.version)) else {
            return Ok(());
        };
        (mirror.version, mirror.shown) = (version, object.status.clone());
        if self.has_ended() {
            return Ok(());
        }
        let bag = object.as_bag()?;
        self.take_labels(&bag);
        // An annotation's edit makes no new generation.
        if bag.spec != self.spec {
            let complaint = |job: &crate::api::job::JobSpec| job.plain.as_ref().map(|rules| rules.complaint.clone());
            if complaint(&bag.spec) != complaint(&self.spec) {
                complain(object, &bag, step);
            }
            self.take_edit(&bag, step)?;
            self.record.judged_generation = None;
        }
        Ok(())
    }

    /// The whole `JobRecord`, which the Job owns.
    pub(super) fn record_with(&self, status: JobStatus) -> Value {
        let metadata = json!({
            "name": manifest::stem(self), "resourceVersion": self.version, "labels": {JOB_LABEL: self.name},
            "ownerReferences": [{"apiVersion": "batch/v1", "kind": "Job", "name": self.name, "uid": self.uid}],
        });
        let spec = json!({"job": self.name, "uid": self.uid});
        json!({"apiVersion": API_VERSION, "kind": "JobRecord", "metadata": metadata, "spec": spec, "status": status})
    }
}
