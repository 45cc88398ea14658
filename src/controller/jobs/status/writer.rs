//! Stores a job's status with its record, and deletes the job once it has expired.

use tracing::warn;

use super::{Facts, ForRent, content};
use crate::api::job::JobStatus;
use crate::api::record::Record;
use crate::controller::backoff::Backoff;
use crate::controller::change::is_newer;
use crate::controller::effects::{Effect, Event, JobCall};
use crate::controller::jobs::submission::Submission;
use crate::controller::jobs::tasks::Tasks;
use crate::controller::replies::Failure;
use crate::controller::reports::{Count, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

pub struct StatusWriter {
    /// The object that holds the status has this version. A `JobRecord` that is yet to be made has none.
    version: Option<String>,
    /// The API server has this status. Its record is kept with the tasks.
    stored: JobStatus,
    sent: Option<Box<Sent>>,
    backoff: Backoff,
    /// The pause after the last write has been shortened for what was urgent by then.
    is_hurried: bool,
}

/// The write in flight holds this, and this pause follows it.
struct Sent {
    status: JobStatus,
    record: Record,
    pause: Millis,
}

impl StatusWriter {
    pub fn new(version: Option<String>, stored: JobStatus) -> Self {
        let stored = JobStatus { record: None, ..stored };
        Self { version, stored, sent: None, backoff: Backoff::default(), is_hurried: false }
    }

    /// A job starts no pod until its results have somewhere to go.
    pub fn has_object(&self) -> bool {
        self.version.is_some()
    }

    pub fn late_cause(&self) -> Option<&String> {
        self.stored.late_cause.as_ref()
    }

    pub fn is_news(&self, version: &Option<String>) -> bool {
        is_newer(version, &self.version)
    }

    /// It takes in a newer version of the object that holds the status.
    pub fn observe(&mut self, version: Option<String>, status: Option<&JobStatus>, tasks: &mut Tasks) {
        self.version = version;
        // While a write is in flight, this is most likely its echo.
        if !self.backoff.is_busy() {
            self.stored = status.cloned().unwrap_or_default();
            tasks.absorb(&self.stored);
            self.stored.record = None;
        }
    }

    /// The next write makes the object again, so nothing is lost.
    pub fn note_object_gone(&mut self) {
        self.version = None;
    }

    pub fn note_reshaped(&mut self, total: u32) {
        self.sent.iter_mut().for_each(|sent| sent.record.resize(total));
    }

    pub fn hurry(&mut self) {
        self.backoff.hurry();
    }

    /// It writes the status if that has changed, and at most once in `pause`.
    pub fn write(&mut self, facts: &Facts, for_rent: &ForRent, pause: Millis, step: &mut Step) {
        let Facts { job, tasks, .. } = facts;
        let is_recorded = || self.version.is_some() && tasks.record() == tasks.stored();
        if self.stored.finish_time.is_some() && self.stored.observed_generation == job.generation() && is_recorded() {
            return;
        }
        if !tasks.has_ended() && job.spec().has_deadline() {
            step.is_due(job.deadline() + 1);
        }
        if !self.is_hurried && tasks.await_storing() {
            self.backoff.hurry();
        }
        if !self.backoff.is_free(step) {
            return;
        }
        let status = content::of(facts, &self.stored, for_rent, step.now);
        if status == self.stored && is_recorded() {
            return;
        }
        self.backoff.begin();
        let whole = JobStatus { record: Some(tasks.record().store()), ..status.clone() };
        // The version keeps a deposed leader from undoing results, and a namesake from getting them.
        job.call(job.kind().store(job.as_seen(self.version.clone()), &job.stem(), whole), step);
        // Each write sends the whole spec to every watcher.
        let items: usize = job.spec().tasks.iter().map(|group| group.items().len()).sum();
        let pause = pause + (tasks.list().groups().len() / 4 + items / 20) as Millis;
        self.sent = Some(Box::new(Sent { status, record: tasks.record().clone(), pause }));
    }

    pub fn note_written(&mut self, version: Option<String>, job: &Submission, tasks: &mut Tasks, step: &mut Step) {
        let Some(Sent { status, record, pause }) = self.sent.take().map(|sent| *sent) else { return };
        if self.is_news(&version) {
            self.version = version;
        }
        // What ended or failed during the write must not wait for the pause.
        let is_urgent = tasks.has_ended() != status.finish_time.is_some() || tasks.record().retries != record.retries;
        self.backoff.succeed(step.now + if is_urgent { pause / 10 } else { pause });
        tasks.note_stored(record, status.finish_time.is_some());
        self.is_hurried = tasks.await_storing();
        if std::mem::replace(&mut self.stored, status).state != self.stored.state {
            self.announce(job, tasks, step);
        }
    }

    pub fn note_failure(&mut self, failure: &Failure, job: &Submission, step: &mut Step) {
        if self.version.is_none() && !failure.is_conflict() && self.backoff.failures() == 0 {
            let message = format!("It starts no pod until its JobRecord can be stored: {failure}");
            step.emit(Effect::Event(Event::warning(job.reference().clone(), "NoRecord", &message)));
        }
        if !failure.is_race() {
            warn!(namespace = job.namespace(), job = job.name(), %failure, "cannot write the status");
        }
        self.backoff.fail(step);
        self.sent = None;
    }

    fn announce(&self, job: &Submission, tasks: &Tasks, step: &mut Step) {
        let Some(headline) = self.stored.conditions.last() else { return };
        if let Some(ending) = tasks.stored_ending() {
            let outcome = match ending.at > job.deadline() {
                _ if ending.is_cancellation() => "cancelled",
                _ if !ending.is_complete => "failed",
                true => "late",
                false => "on_time",
            };
            step.report(Report::Counted(Count::JobFinished { namespace: job.namespace().into(), outcome }));
            if outcome == "failed" {
                step.report(Report::Counted(Count::JobFailed {
                    namespace: job.namespace().into(),
                    name: job.name().into(),
                }));
            }
        }
        step.emit(Effect::Event(Event {
            about: job.reference().clone(),
            is_warning: !matches!(headline.reason.as_str(), "OnTrack" | "Completed" | "Suspended" | "Cancelled"),
            reason: headline.reason.clone(),
            message: headline.message.clone(),
        }));
    }

    pub fn delete_if_expired(&mut self, job: &Submission, step: &mut Step) {
        let Some((end, ttl)) = self.stored.finish_time.zip(job.spec().ttl_seconds_after_finished) else { return };
        if step.is_due(end.as_millisecond() + Millis::from(ttl) * SECOND) && self.backoff.is_free(step) {
            self.backoff.begin();
            // The version keeps a TTL that was raised a moment ago from being missed.
            job.call(JobCall::Delete(job.as_seen(self.version.clone())), step);
        }
    }

    pub fn note_deletion(&mut self, is_deleted: bool, step: &mut Step) {
        if is_deleted { self.backoff.succeed(step.now + MINUTE) } else { self.backoff.fail(step) }
    }
}
