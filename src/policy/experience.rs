//! What the cluster has learned of itself: how long pods take to start, and how long interruptible VMs last.

use super::tuning::{FIRST_TIME_TO_INTERRUPTION, USUAL_STARTUP};
use crate::planner::{DAY, Millis, SECOND};

/// A cluster's first guess counts for this many observations.
const PRIOR_WEIGHT: f64 = 4.0;
/// What was learned fades over about this many.
const MEMORY: f64 = 50.0;

/// A mean that forgets.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
struct Average {
    mean: f64,
    weight: f64,
}

impl Average {
    fn add(&mut self, value: f64) {
        self.weight = (self.weight + 1.0).min(MEMORY);
        self.mean += (value - self.mean) / self.weight;
    }
}

/// How much longer than usual one job's pods take to start.
#[derive(Clone, Copy, Debug, Default)]
pub struct ExtraStartup(Average);

impl ExtraStartup {
    pub fn mean(&self) -> Millis {
        self.0.mean.round() as Millis
    }

    pub fn learn(&mut self, took: Millis) {
        // One stalled image pull should not skew the plan.
        let most = self.0.mean * 4.0 + 10.0 * SECOND as f64;
        self.0.weight = self.0.weight.max(PRIOR_WEIGHT);
        self.0.add(((took - USUAL_STARTUP).max(0) as f64).min(most));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Experience {
    startup: Average,
    spot_time: f64,
    interruptions: f64,
}

impl Default for Experience {
    fn default() -> Self {
        Self::with_startup(USUAL_STARTUP)
    }
}

impl Experience {
    pub fn with_startup(startup: Millis) -> Self {
        let startup = Average { mean: startup as f64, weight: PRIOR_WEIGHT };
        Self { startup, spot_time: FIRST_TIME_TO_INTERRUPTION as f64, interruptions: 1.0 }
    }

    /// Says whether it could have been learned. What is stored may have been edited.
    pub fn is_plausible(&self) -> bool {
        (0.0..=DAY as f64).contains(&self.startup.mean)
            && [self.startup.weight, self.spot_time, self.interruptions]
                .iter()
                .all(|value| (1e-9..1e18).contains(value))
    }

    /// From a pod's creation to the start of its work.
    pub fn startup(&self) -> Millis {
        self.startup.mean.round() as Millis
    }

    pub fn learn_startup(&mut self, took: Millis) {
        self.startup.add(took.clamp(0, USUAL_STARTUP) as f64);
    }

    /// Notes the end of an interruptible VM.
    pub fn learn_from_spot(&mut self, life: Millis, interrupted: bool) {
        let fade = if self.interruptions > MEMORY { 0.5 } else { 1.0 };
        self.spot_time = self.spot_time * fade + life as f64;
        self.interruptions = self.interruptions * fade + f64::from(u8::from(interrupted));
    }

    pub fn time_between_interruptions(&self) -> f64 {
        self.spot_time / self.interruptions
    }
}
