//! What differs between a bag and a plain Job. Nothing outside this folder asks which kind a job is.

mod bag;
mod own_status;
mod plain_job;

use k8s_openapi::api::core::v1::ObjectReference;
use serde_json::{Value, json};

pub use bag::Bag;
pub use plain_job::PlainJobKind;

use crate::api::job::{JobSpec, JobStatus};
use crate::api::plain_job::status::PlainStatus;
use crate::api::record::Record;
use crate::api::{Condition, Invalid};
use crate::controller::effects::{AsSeen, JobCall};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::Millis;

const CANCELLED: &str = "Cancelled";

/// The defaults suit a kind whose object holds its own record, and whose rules are all in the spec.
pub trait Kind: Send {
    fn conventions(&self) -> Conventions;

    /// The kind adds what only its pods have to a finished manifest.
    fn finish_pod(&self, pod: &mut Value, task: &TaskTraits);

    /// The kind says how the job ends, if it is over.
    fn ending(&self, progress: &Progress, step: &mut Step) -> Option<Ending>;

    /// The call stores a status, with its record. `stem` is a name that no other job has.
    fn store(&self, job: AsSeen, stem: &str, status: JobStatus) -> JobCall;

    /// The kind takes in a spec that has been edited.
    fn take_edit(&mut self, _: &JobSpec) {}

    /// This is a fault in the object that its user can still mend.
    fn complaint(&self) -> Option<&Invalid> {
        None
    }

    /// The job has a complaint, and has not begun.
    fn is_refused(&self) -> bool {
        false
    }

    /// The job fails at this time if it has not ended, whatever its deadline.
    fn cut_off(&self) -> Option<Millis> {
        None
    }

    /// The job wants no more pods, although some tasks have not run.
    fn has_enough(&self, _: &Record) -> bool {
        false
    }

    /// The kind keeps its timers, in each pass of a job that has not ended.
    fn review(&mut self, _is_suspended: bool, _now: Millis) {}

    /// Where the user's object does not hold the record, this is the status to write over that version of it.
    fn show(&mut self, _: &Shown, _pause: Millis, _: &mut Step) -> Option<(Option<String>, PlainStatus)> {
        None
    }

    /// The reply to that write has the object's new version.
    fn note_shown(&mut self, _: Result<Option<String>, Failure>, _: &mut Step) {}

    /// The kind takes in what that object shows, and says whether this version is news.
    fn observe_shown(&mut self, _version: Option<String>, _: &PlainStatus) -> bool {
        false
    }
}

/// The patch shows a condition in the status of a job that has not been taken in.
pub fn notice(job: &ObjectReference, condition: Condition) -> Value {
    match job.kind.as_deref() {
        Some("Job") => json!({"conditions": [condition]}),
        _ => json!({"state": condition.reason, "conditions": [condition]}),
    }
}

/// These are the rules in which kinds differ by a mere value.
#[derive(Clone, Copy)]
pub struct Conventions {
    /// Each pod is told its task's number.
    pub is_indexed: bool,
    /// Its pods' names begin with its whole name, even if they then fit no host name.
    pub names_pods_in_full: bool,
    /// An edit may change the tasks and the template.
    pub can_be_reshaped: bool,
    /// A lowered limit on parallel tasks stops the newest pods.
    pub stops_surplus_pods: bool,
    /// A pod that others end counts as failed, and so does one that the job's own failure cuts short.
    pub counts_lost_pods: bool,
    /// A pod's success counts although it was being evicted.
    pub believes_evicted_pods: bool,
    /// A pod's success counts although others were deleting it.
    pub believes_deleted_pods: bool,
    pub retries: Retries,
    /// So many pods that have succeeded, and so many that have failed, stay for their logs.
    pub kept_pods: (usize, usize),
}

/// This says whose failures add up to a back-off.
#[derive(Clone, Copy, PartialEq)]
pub enum Retries {
    /// Each task backs off by itself, from two seconds.
    Task,
    /// Each task backs off by itself, as under Kubernetes' `backoffLimitPerIndex`.
    Index,
    /// The job has one back-off and one limit for all its tasks.
    WholeJob,
}

/// A kind may put these into a task's pod.
pub struct TaskTraits<'a> {
    pub template: &'a Value,
    /// The pod may have this host name.
    pub hostname: Option<String>,
    pub failures: u32,
}

/// A job ends by how far it has got.
pub struct Progress<'a> {
    pub spec: &'a JobSpec,
    pub deadline: Millis,
    pub record: &'a Record,
    pub total: u32,
    /// These are the waiting, active, succeeded and failed tasks.
    pub counts: [u32; 4],
    /// The containers of its live pods have restarted so often.
    pub restarts: u32,
    /// Its `podFailurePolicy` ends it for this cause.
    pub fatal: Option<&'a str>,
    pub last_result: Option<Millis>,
}

/// The user's object may show this much, since all of it is stored or is true of pods that exist.
pub struct Shown<'a> {
    pub is_suspended: bool,
    pub record: &'a Record,
    pub ending: Option<&'a Ending>,
    pub pods: PodCounts,
}

#[derive(Clone, Copy, Default)]
pub struct PodCounts {
    pub active: u32,
    pub ready: u32,
    pub terminating: u32,
}

#[derive(Clone, Debug)]
pub struct Ending {
    pub is_complete: bool,
    pub reason: String,
    pub message: String,
    pub at: Millis,
}

impl Ending {
    /// Every kind ends so if its user says, unless it is over anyway.
    pub fn of_cancellation(progress: &Progress, now: Millis) -> Option<Self> {
        let ([_, _, succeeded, _], total) = (progress.counts, progress.total);
        let message = || format!("It was cancelled, with {succeeded} of {total} tasks done.");
        progress.spec.cancel.then(|| Self::new(CANCELLED, message(), now))
    }

    pub fn is_cancellation(&self) -> bool {
        self.reason == CANCELLED
    }
    fn new(reason: &str, message: String, at: Millis) -> Self {
        Self { is_complete: reason == "Completed", reason: reason.into(), message, at }
    }
}
