//! Where the engine keeps what a Job's own status has no room for.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::job::JobStatus;
use crate::api::run::RunSpec;

/// Whose record it is.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "burstline.dev", version = "v1alpha1", kind = "JobRecord", namespaced, category = "burstline")]
#[kube(
    status = "JobStatus",
    doc = "The plan, cost and progress of a batch/v1 Job or of a workflow tool's run, written by the controller."
)]
#[kube(printcolumn(name = "Job", type_ = "string", json_path = ".spec.job"))]
#[kube(printcolumn(name = "Done", type_ = "string", json_path = ".status.progress"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.state"))]
#[kube(printcolumn(name = "Deadline", type_ = "string", json_path = ".status.deadline"))]
#[kube(printcolumn(name = "Finish", type_ = "string", json_path = ".status.projectedFinish"))]
#[kube(printcolumn(name = "Cost", type_ = "number", json_path = ".status.cost"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Outcome", type_ = "string", json_path = ".status.outcome"))]
pub struct RecordSpec {
    /// The Job's name.
    pub job: String,
    /// The Job's UID.
    pub uid: String,
    /// Set if this is the record of a workflow tool's run, whose name and UID are then those above.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<RunSpec>,
}
