//! A run: the pods that a workflow tool makes for one execution of a workflow.

mod identity;
mod record;
mod terms;

use kube::api::ObjectMeta;

pub use identity::{Identity, Reuse};
pub use record::{MOST_STEPS, RunSpec, StepRecord};
pub use terms::{Defaults, Terms};

use super::{API_VERSION, ATTEMPT_LABEL, JOB_LABEL, TASK_LABEL};

/// Pods that have the same value under this key are one run.
pub const RUN: &str = "burstline.dev/run";
pub const STEP: &str = "burstline.dev/step";
/// A pinned pod names its run's record, and its own number in that.
pub const PIN_ANNOTATION: &str = "burstline.dev/run-pod";
/// The chart's admission policy gates pods in the namespaces that have this label.
pub const OPT_IN_LABEL: &str = "burstline.dev/runs";

/// The pods of bags and of our Jobs have the same gate as a run's. Only their job may lift it.
pub fn is_own_task(pod: &ObjectMeta) -> bool {
    let has = |key: &&str| pod.labels.as_ref().is_some_and(|labels| labels.contains_key(*key));
    [JOB_LABEL, TASK_LABEL, ATTEMPT_LABEL].iter().all(has)
        || pod.owner_references.iter().flatten().any(|owner| owner.api_version == API_VERSION)
}

/// Argo says when it has taken in a pod's result. Other tools show that only by deleting the pod.
pub fn is_result_seen(pod: &ObjectMeta) -> bool {
    let label = pod.labels.as_ref().and_then(|labels| labels.get("workflows.argoproj.io/completed"));
    pod.deletion_timestamp.is_some() || label.is_some_and(|value| value == "true")
}

/// It gives the record's name and the pod's number.
pub fn pin_of(pod: &ObjectMeta) -> Option<(&str, u32)> {
    let (record, number) = pod.annotations.as_ref()?.get(PIN_ANNOTATION)?.split_once('/')?;
    Some((record, number.parse().ok()?))
}
