//! The rules of a `BagOfTasksJob`.

use serde_json::Value;

use super::{Conventions, Ending, Kind, Progress, Retries, TaskTraits};
use crate::api::job::{JobStatus, WhenLate};
use crate::controller::effects::{AsSeen, JobCall};
use crate::controller::step::Step;

pub struct Bag;

impl Kind for Bag {
    fn conventions(&self) -> Conventions {
        Conventions {
            is_indexed: true,
            names_pods_in_full: false,
            can_be_reshaped: false,
            stops_surplus_pods: false,
            counts_lost_pods: false,
            believes_evicted_pods: false,
            believes_deleted_pods: false,
            retries: Retries::Task,
            kept_pods: (3, 5),
        }
    }

    fn finish_pod(&self, pod: &mut Value, task: &TaskTraits) {
        let spec = &mut pod["spec"];
        spec["restartPolicy"] = "Never".into();
        if let Some(hostname) = task.hostname.as_deref().filter(|_| spec["hostname"].as_str().is_none_or(str::is_empty))
        {
            spec["hostname"] = hostname.into();
        }
    }

    fn ending(&self, progress: &Progress, step: &mut Step) -> Option<Ending> {
        let Progress { spec, total, counts: [waiting, active, _, failed], .. } = *progress;
        let fault = || progress.record.last_fault.as_ref().map(|fault| format!(" {fault}")).unwrap_or_default();
        let (reason, message) = if let Some(cause) = progress.fatal {
            ("PodFailurePolicy", cause.into())
        } else if let Some(most) = spec.max_failed_tasks.filter(|most| failed > *most) {
            ("TooManyFailedTasks", format!("{failed} tasks failed, and maxFailedTasks is {most}.{}", fault()))
        } else if waiting + active == 0 && failed > 0 {
            ("TasksFailed", format!("{failed} of {total} tasks failed; see status.failures.{}", fault()))
        } else if waiting + active == 0 {
            ("Completed", format!("All {total} tasks succeeded."))
        } else if spec.when_late == WhenLate::Fail && step.is_due(progress.deadline) {
            let message = format!("{} of {total} tasks were unfinished at the deadline.", waiting + active);
            return Some(Ending::new("DeadlineExceeded", message, step.now));
        } else {
            return None;
        };
        Some(Ending::new(reason, message, progress.last_result.unwrap_or(step.now)))
    }

    fn store(&self, job: AsSeen, _: &str, status: JobStatus) -> JobCall {
        JobCall::WriteStatus(job, Box::new(status))
    }
}
