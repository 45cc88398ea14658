//! The rules of a `batch/v1` Job, as Kubernetes' own controller has them.

use std::sync::Arc;

use serde_json::{Value, json};

use super::own_status::OwnStatus;
use super::{Conventions, Ending, Kind, Progress, Retries, Shown, TaskTraits};
use crate::api::job::{JobSpec, JobStatus};
use crate::api::job_rules::{Completion, JobRules};
use crate::api::plain_job::status::PlainStatus;
use crate::api::record::Record;
use crate::api::{API_VERSION, Invalid, JOB_LABEL};
use crate::controller::effects::{AsSeen, JobCall};
use crate::controller::pod::containers;
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::Millis;

const FAILURE_COUNT: &str = "batch.kubernetes.io/job-index-failure-count";

pub struct PlainJobKind {
    rules: Arc<JobRules>,
    /// The Job was last started or resumed at this time. A suspended one has none.
    active_since: Option<Millis>,
    own_status: OwnStatus,
}

impl PlainJobKind {
    /// The version and the status are those of the Job, not of its `JobRecord`.
    pub fn new(rules: Arc<JobRules>, version: Option<String>, shown: PlainStatus) -> Self {
        let is_running = shown.holds("Suspended").is_none();
        let active_since = shown.start_time.filter(|_| is_running).map(|time| time.as_millisecond());
        Self { rules, active_since, own_status: OwnStatus::new(version, shown) }
    }
}

impl Kind for PlainJobKind {
    fn conventions(&self) -> Conventions {
        Conventions {
            is_indexed: self.rules.completion == Completion::Indexed,
            names_pods_in_full: true,
            can_be_reshaped: true,
            stops_surplus_pods: true,
            counts_lost_pods: true,
            believes_evicted_pods: true,
            believes_deleted_pods: !self.rules.counts_deletions,
            retries: if self.rules.has_limit_per_index { Retries::Index } else { Retries::WholeJob },
            // A Job's users are used to finding them all.
            kept_pods: (100, 100),
        }
    }

    fn finish_pod(&self, pod: &mut Value, task: &TaskTraits) {
        // The API server has filled in the other policy, which would hide a failure's last words.
        for container in containers(&mut pod["spec"]) {
            container["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        }
        if let Some(hostname) = &task.hostname {
            pod["spec"]["hostname"] = hostname.as_str().into();
        }
        let metadata = &mut pod["metadata"];
        if self.rules.has_limit_per_index {
            metadata["annotations"][FAILURE_COUNT] = task.failures.to_string().into();
        }
        metadata["ownerReferences"][0]["blockOwnerDeletion"] = true.into();
        metadata["finalizers"] = task.template["metadata"]["finalizers"].clone();
    }

    /// The checks come in Kubernetes' order, and have its reasons.
    fn ending(&self, progress: &Progress, step: &mut Step) -> Option<Ending> {
        let Progress { spec, record, total, restarts, counts: [waiting, active, succeeded, failed], .. } = *progress;
        let (limit, failed_pods) = (self.rules.backoff_limit, record.failed_pods);

        let (reason, message) = if let Some(cause) = progress.fatal {
            ("PodFailurePolicy", cause.into())
        } else if failed_pods > limit || restarts >= limit.max(1) {
            let counts = format!("{failed_pods} pods failed and {restarts} containers restarted");
            ("BackoffLimitExceeded", format!("{counts}, and backoffLimit is {limit}."))
        } else if self.cut_off().is_some_and(|time| step.is_due(time)) {
            ("DeadlineExceeded", "It has been active for longer than activeDeadlineSeconds.".into())
        } else if let Some(most) = spec.max_failed_tasks.filter(|most| failed > *most) {
            ("MaxFailedIndexesExceeded", format!("{failed} indexes failed, and maxFailedIndexes is {most}."))
        } else if waiting + active == 0 && failed > 0 {
            ("FailedIndexes", format!("{failed} of {total} indexes failed."))
        } else if let Some(at) = self.rules.success_rule(&record.succeeded) {
            ("Completed", format!("It has met successPolicy.rules[{at}]."))
        } else if active == 0 && (waiting == 0 || self.has_enough(record)) {
            ("Completed", format!("{succeeded} pods succeeded."))
        } else {
            return None;
        };
        Some(Ending::new(reason, message, progress.last_result.filter(|_| reason == "Completed").unwrap_or(step.now)))
    }

    /// The status goes into a `JobRecord`, which the Job owns.
    fn store(&self, AsSeen { name, uid, version }: AsSeen, stem: &str, status: JobStatus) -> JobCall {
        let metadata = json!({
            "name": stem, "resourceVersion": version, "labels": {JOB_LABEL: name},
            "ownerReferences": [{"apiVersion": "batch/v1", "kind": "Job", "name": name, "uid": uid}],
        });
        let spec = json!({"job": name, "uid": uid});
        JobCall::WriteRecord(
            json!({"apiVersion": API_VERSION, "kind": "JobRecord", "metadata": metadata, "spec": spec, "status": status}),
        )
    }

    fn take_edit(&mut self, spec: &JobSpec) {
        spec.plain.iter().for_each(|rules| self.rules = rules.clone());
    }

    fn complaint(&self) -> Option<&Invalid> {
        self.rules.complaint.as_ref()
    }

    fn is_refused(&self) -> bool {
        self.rules.complaint.is_some() && self.active_since.is_none()
    }

    fn cut_off(&self) -> Option<Millis> {
        Some(self.active_since? + self.rules.active_deadline?)
    }

    /// One success shows that a work queue is empty.
    fn has_enough(&self, record: &Record) -> bool {
        self.rules.completion == Completion::WorkQueue
            && (!record.succeeded.is_clear() || self.own_status.has_success())
    }

    fn review(&mut self, is_suspended: bool, now: Millis) {
        self.active_since = (!is_suspended && !self.is_refused()).then(|| self.active_since.unwrap_or(now));
    }

    fn show(&mut self, shown: &Shown, pause: Millis, step: &mut Step) -> Option<(Option<String>, PlainStatus)> {
        self.own_status.write(&self.rules, self.active_since, shown, pause, step)
    }

    fn note_shown(&mut self, written: Result<Option<String>, Failure>, step: &mut Step) {
        self.own_status.note_written(written, step);
    }

    fn observe_shown(&mut self, version: Option<String>, status: &PlainStatus) -> bool {
        self.own_status.observe(version, status)
    }
}
