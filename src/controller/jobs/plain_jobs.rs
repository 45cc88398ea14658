//! The second way in: a `batch/v1` Job with our `managedBy`, and the `JobRecord` that holds its status.

use std::collections::{HashMap, HashSet};

use kube::{Resource, ResourceExt};
use serde_json::json;

use super::any_job::AnyJob;
use super::job::Job;
use super::kind::PlainJobKind;
use super::orphans::Orphans;
use super::registry::Registry;
use crate::api::Invalid;
use crate::api::job::BagOfTasksJob;
use crate::api::plain_job::PlainJob;
use crate::api::plain_job::record::JobRecord;
use crate::api::plain_job::status::PlainStatus;
use crate::api::run::OPT_IN_LABEL;
use crate::controller::change::Change;
use crate::controller::cluster::Cluster;
use crate::controller::effects::{Effect, Event};
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;

#[derive(Default)]
pub struct PlainJobs {
    /// These records belong to Jobs that have not been taken in. Both maps go by the Job's UID.
    unclaimed: HashMap<String, JobRecord>,
    /// The other records have these UIDs.
    claimed: HashMap<String, String>,
    /// These are the UIDs of all Jobs that have been seen and still exist, whether or not they have been taken in.
    seen: HashSet<String>,
    orphans: Orphans,
}

impl PlainJobs {
    pub fn observe(&mut self, change: Change<PlainJob>, jobs: &mut Registry, cluster: &Cluster, step: &mut Step) {
        match &change {
            Change::Applied(object) if self.seen.insert(object.uid().unwrap_or_default()) => {
                greet(object, cluster, step)
            }
            Change::Applied(_) => {}
            Change::Deleted { uid, .. } => _ = self.seen.remove(uid),
            listed => self.seen.retain(|uid| !listed.removes(uid)),
        }
        let object = match change {
            Change::Applied(object) if !object.is_ours() => return,
            Change::Applied(object) if object.metadata.deletion_timestamp.is_none() => object,
            gone => return jobs.remove(&gone, "Job", step),
        };
        let uid = object.uid().unwrap_or_default();
        let outcome = match jobs.by_uid_mut(&uid) {
            Some(job) => update(job, &object, step).map_err(|invalid| format!("The edit is ignored: {invalid}")),
            None => self.add(&uid, &object, jobs, step).or_else(|invalid| refuse(&object, &invalid, step)),
        };
        outcome.unwrap_or_else(|message| warn(&object, "InvalidSpec", &message, step));
    }

    /// Records are listed before Jobs, and wait for them.
    pub fn observe_record(&mut self, change: Change<JobRecord>, jobs: &mut Registry) {
        self.orphans.observe(&change);
        let Change::Applied(record) = change else {
            self.unclaimed.retain(|_, record| !change.removes(record.metadata.uid.as_deref().unwrap_or_default()));
            for (job, _) in self.claimed.extract_if(|_, record| change.removes(record)) {
                jobs.by_uid_mut(&job).into_iter().for_each(Job::note_record_gone);
            }
            return;
        };
        match jobs.by_uid_mut(&record.spec.uid) {
            // A record may name any UID.
            Some(job) if job.facts().job.reference().kind.as_deref() != Some("Job") => {}
            Some(job) => {
                job.observe_status(record.resource_version(), record.status.as_ref());
                self.claim(&record);
            }
            None => drop(self.unclaimed.insert(record.spec.uid.clone(), record)),
        }
    }

    pub fn review(&mut self, step: &mut Step) {
        self.orphans.review(|job| self.seen.contains(job), step);
    }

    fn claim(&mut self, record: &JobRecord) {
        self.claimed.extend(record.uid().map(|uid| (record.spec.uid.clone(), uid)));
    }

    fn add(&mut self, uid: &str, object: &PlainJob, jobs: &mut Registry, step: &mut Step) -> Result<(), Invalid> {
        let (mut bag, record) = (object.as_bag()?, self.unclaimed.get(uid));
        let Some(rules) = bag.spec.plain.clone() else { return Ok(()) };
        let status = record.and_then(|record| record.status.clone());
        bag.status = Some(status.unwrap_or_else(|| object.status.as_bag_status(bag.spec.tasks[0].count)));
        let kind = Box::new(PlainJobKind::new(rules, object.resource_version(), object.status.clone()));
        let job = Job::new(jobs.next_id(), (&bag, record.and_then(JobRecord::resource_version)), kind, None)?;
        let has_ended = job.has_ended();
        if !jobs.admit(job, &bag, step) {
            return Ok(());
        }
        if let Some(record) = self.unclaimed.remove(uid) {
            self.claim(&record);
        } else if !has_ended {
            complaint_of(&bag).into_iter().for_each(|complaint| complain(object, complaint, step));
            for field in object.unknown_fields() {
                let message = format!("Burstline does not know spec.{field}, and runs the Job without it.");
                warn(object, "UnknownField", &message, step);
            }
        }
        Ok(())
    }
}

/// It warns of a set-up in which an unfinished Job will not run as its owner thinks.
fn greet(object: &PlainJob, cluster: &Cluster, step: &mut Step) {
    let labels = object.metadata.namespace.as_ref().and_then(|namespace| cluster.labels_of(namespace));
    let has_opted_in = labels.and_then(|labels| labels.get(OPT_IN_LABEL)).is_some_and(|value| value == "true");
    let is_meant = || object.status.is_finished() || object.makes_a_run(has_opted_in);
    for (reason, message) in object.misunderstandings().into_iter().filter(|_| !is_meant()) {
        warn(object, reason, &message, step);
    }
}

fn update(job: &mut Job, object: &PlainJob, step: &mut Step) -> Result<(), Invalid> {
    if !job.observe_shown(object.resource_version(), &object.status) {
        return Ok(());
    } else if job.has_ended() {
        job.label_row(object.labels());
        return Ok(());
    }
    let bag = object.as_bag()?;
    job.take_labels(&bag);
    // An annotation's edit makes no new generation.
    if bag.spec != *job.facts().job.spec() {
        let is_new = |complaint: &&Invalid| Some(*complaint) != job.facts().job.kind().complaint();
        complaint_of(&bag).filter(is_new).into_iter().for_each(|complaint| complain(object, complaint, step));
        job.take_edit(&bag, step)?;
        job.tasks_mut().forget_judgement();
    }
    Ok(())
}

fn complaint_of(bag: &BagOfTasksJob) -> Option<&Invalid> {
    bag.spec.plain.as_ref()?.complaint.as_ref()
}

fn warn(object: &PlainJob, reason: &str, message: &str, step: &mut Step) {
    step.emit(Effect::Event(Event::warning(object.object_ref(&()), reason, message)));
}

fn complain(object: &PlainJob, complaint: &Invalid, step: &mut Step) {
    warn(object, "InvalidAnnotation", &complaint.to_string(), step);
}

/// No edit could mend it, so it fails, and whoever waits for it goes on. The error is what to tell its owner.
fn refuse(object: &PlainJob, invalid: &Invalid, step: &mut Step) -> Result<(), String> {
    if object.status.is_finished() {
        return Ok(());
    }
    let mut status = PlainStatus { active: 0, ready: 0, terminating: 0, ..object.status.clone() };
    status.end(false, "InvalidSpec", &invalid.to_string(), step.now);
    step.emit(Effect::RejectJob(object.object_ref(&()), json!(status)));
    let (namespace, name) = (object.namespace().unwrap_or_default(), object.name_any());
    step.report(Report::Counted(Count::JobFailed { namespace, name }));
    Err(invalid.to_string())
}
