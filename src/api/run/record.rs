//! What a run's `JobRecord` holds beside the status that every job has.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use crate::api::quantity::Amounts;
use crate::api::selectors::Labels;
use crate::api::tasks::MOST_TASKS;
use crate::planner::{DAY, Millis};

/// A run with more steps than this teaches the next one nothing of their order.
pub const MOST_STEPS: usize = 200;
/// The record is written often, so it stays small.
const MOST_LABELS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunSpec {
    /// What its pods have in common.
    pub key: String,
    /// Runs that have the same learn from each other.
    pub workflow: String,
    /// The labels of its first pod, for reports.
    #[serde(default)]
    pub labels: Labels,
    /// When its first pod was created.
    pub started: Timestamp,
    /// When its last pod must have ended.
    pub deadline: Timestamp,
    /// The most that it may spend on VMs.
    pub max_cost: Option<f64>,
    /// How many pods have been pinned. Each has its number in the bitmaps of the record.
    #[serde(default)]
    pub pins: u32,
    /// The most pods that its tool has shown at once.
    #[serde(default)]
    pub most_at_once: u32,
    /// The milliseconds that its tool takes from the end of one pod to the next pod.
    #[serde(default)]
    pub lag: Millis,
    /// Whether the steps leave out some of its pods.
    #[serde(default)]
    pub is_partial: bool,
    /// Whether its last pods were deleted before their turn, or left to the scheduler.
    #[serde(default)]
    pub is_withdrawn: bool,
    /// Whether it has seemed to be over before.
    #[serde(default)]
    pub has_resumed: bool,
    /// Its steps so far.
    #[serde(default)]
    pub steps: Vec<StepRecord>,
}

/// All times are milliseconds. Those of events count from the run's start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StepRecord {
    /// Its name, as the tool has it.
    pub name: String,
    /// How many of its pods have succeeded.
    pub succeeded: u32,
    /// Their mean run time, on a core of speed 1.
    pub runtime: Millis,
    /// The longest of those times.
    pub longest: Millis,
    /// What its last pod asked for, in thousandths.
    pub requests: Amounts,
    /// When its last pod was created.
    pub last_arrival: Millis,
    /// When its last pod ended.
    pub last_end: Millis,
    /// When a pod failed, if no later one has succeeded.
    pub failed_at: Option<Millis>,
}

impl RunSpec {
    pub fn new(first_pod: &Identity, labels: &Labels, started: Timestamp, deadline: Timestamp) -> Self {
        let (key, workflow) = (first_pod.key.clone(), first_pod.workflow.clone());
        let labels = labels.clone().into_iter().take(MOST_LABELS).collect();
        Self { key, workflow, labels, started, deadline, ..Self::default() }
    }

    /// Whoever may write a record could make sums that overflow.
    pub fn bounded(mut self) -> Self {
        let bound = |time: &mut Millis| *time = (*time).clamp(0, 3650 * DAY);
        (self.pins, self.max_cost) = (self.pins.min(MOST_TASKS), self.max_cost.map(|cap| cap.max(0.0)));
        bound(&mut self.lag);
        self.steps.truncate(MOST_STEPS);
        for step in &mut self.steps {
            [&mut step.runtime, &mut step.longest, &mut step.last_arrival, &mut step.last_end]
                .into_iter()
                .for_each(bound);
            step.succeeded = step.succeeded.min(MOST_TASKS);
            step.requests.retain(|_, amount| (1..=i64::MAX >> 8).contains(amount));
        }
        self
    }
}
