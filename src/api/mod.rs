//! The resources, and their conversion to the planner's and the policy's types.

#![allow(clippy::duplicated_attributes, reason = "printer columns repeat their type")]

pub mod after;
pub mod annotations;
pub mod burst_vm;
pub mod compact;
pub mod crd;
pub mod deadline;
pub mod devices;
pub mod failure_policy;
pub mod failures;
pub mod indexes;
pub mod job;
pub mod job_rules;
pub mod label_selector;
pub mod needs;
pub mod nodes;
pub mod own_nodes;
pub mod per_pod;
pub mod placement;
pub mod plain_job;
pub mod preemption;
pub mod profile;
pub mod providers;
pub mod quantity;
pub mod quotes;
pub mod record;
pub mod rent_budget;
pub mod run;
pub mod selectors;
pub mod store_request;
pub mod tasks;
mod template;
pub mod vm_type;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::duration;
use crate::planner::Millis;

pub const API_VERSION: &str = "burstline.dev/v1alpha1";
pub const JOB_LABEL: &str = "burstline.dev/job";
pub const TASK_LABEL: &str = "burstline.dev/task";
pub const ATTEMPT_LABEL: &str = "burstline.dev/attempt";
pub const WORKLOAD_LABEL: &str = "burstline.dev/workload";
/// Indexed Jobs' pods have it as a label and as an annotation, and some read their index from it.
pub const INDEX_LABEL: &str = "batch.kubernetes.io/job-completion-index";
/// The numbers of all the tasks of a pod that has several.
pub const TASKS_ANNOTATION: &str = "burstline.dev/tasks";
pub const SHARE_ANNOTATION: &str = "burstline.dev/share";
pub const SPEED_LABEL: &str = "burstline.dev/speed";
pub const VM_LABEL: &str = "burstline.dev/vm";
pub const VM_UID_LABEL: &str = "burstline.dev/vm-uid";
pub const VM_TYPE_LABEL: &str = "burstline.dev/vm-type";
pub const INSTALL_LABEL: &str = "burstline.dev/install";
pub const RENTED_TAINT: &str = "burstline.dev/rented";
pub const GATE: &str = "burstline.dev/planned";
pub const NODE_ANNOTATION: &str = "burstline.dev/node";
/// Without it, Karpenter evicts tasks to consolidate, and rents a node for those whose own node is being deleted.
pub const DO_NOT_DISRUPT: &str = "karpenter.sh/do-not-disrupt";
pub const EXPECTED_RUNTIME: &str = "burstline.dev/expected-runtime";

/// A field that the controller cannot use, and how to mend it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct Invalid {
    field: String,
    problem: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }

    /// Names the part of `field` that could not be read.
    pub fn unreadable(field: &str, error: &serde_path_to_error::Error<serde_json::Error>) -> Self {
        let path = format!("{field}.{}", error.path());
        Self::new(path.trim_end_matches('.'), format!("cannot be read: {}", error.inner()))
    }

    pub fn unless(holds: bool, field: &str, problem: &str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::new(field, problem)) }
    }
}

/// It says whether the text could be an object's name, and so is safe in a path.
pub fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c))
}

fn duration_field(field: &str, text: &str) -> Result<Millis, Invalid> {
    duration::parse(text).map_err(|error| Invalid::new(field, format!("{text:?} {error}")))
}

fn positive_duration(field: &str, text: &str) -> Result<Millis, Invalid> {
    let millis = duration_field(field, text)?;
    Invalid::unless(millis > 0, field, "must be positive").map(|()| millis)
}

/// Times beyond the year 9999 are shown as its end.
pub fn timestamp(millis: Millis) -> Timestamp {
    Timestamp::from_millisecond(millis).unwrap_or(if millis < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

/// For fields that people read, rounded up.
pub fn whole_seconds(millis: Millis) -> Timestamp {
    timestamp((millis.min(253_402_000_000_000) + 999).div_euclid(1000) * 1000)
}

/// Hides the noise of summing floats.
pub fn money(amount: f64) -> f64 {
    (amount * 1e9).round() / 1e9 + 0.0
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// What the condition is about.
    #[serde(rename = "type")]
    pub kind: String,
    /// True or False.
    pub status: String,
    /// The cause, as one word.
    pub reason: String,
    /// The cause in full, and what to do about it.
    pub message: String,
    /// When the status last changed.
    pub last_transition_time: Timestamp,
    /// The generation of the spec that this describes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl Condition {
    pub fn find<'a>(conditions: &'a [Self], kind: &str) -> Option<&'a Self> {
        conditions.iter().find(|condition| condition.kind == kind)
    }

    pub fn new(kind: &str, holds: bool, reason: &str, message: &str, now: Millis) -> Self {
        Self {
            kind: kind.into(),
            status: if holds { "True" } else { "False" }.into(),
            reason: reason.into(),
            // Webhooks and clouds can answer at any length.
            message: message.chars().take(1000).collect(),
            last_transition_time: timestamp(now / 1000 * 1000),
            observed_generation: None,
        }
    }

    /// Keeps the transition time of an earlier condition with the same status.
    pub fn following(mut self, earlier: &[Self], generation: Option<i64>) -> Self {
        if let Some(earlier) = Self::find(earlier, &self.kind).filter(|earlier| earlier.status == self.status) {
            self.last_transition_time = earlier.last_transition_time;
        }
        Self { observed_generation: generation, ..self }
    }

    pub fn holds(&self) -> bool {
        self.status == "True"
    }
}
