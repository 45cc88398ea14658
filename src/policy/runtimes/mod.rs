//! Learns run times: measurements, the history that they go into, and the distribution that both predict.
//!
//! Everything is on a scale of ln(time + 1 s), for a core of speed 1. A task's error is its actual time less its
//! declared time on that scale. No shape is assumed, since many tasks end in seconds and some run to their limit.

mod distribution;
mod evidence;
mod histogram;
mod history;
mod predict;

pub use distribution::Distribution;
pub use evidence::Evidence;
pub use histogram::Histogram;
pub use history::{History, Workload};
pub use predict::{Basis, Prediction, predict};

use crate::planner::{Millis, SECOND};

/// Added to every time, since a second of jitter says nothing of an estimate of half a second.
const JITTER: f64 = SECOND as f64;
/// The width of a bin. Stored histograms depend on it.
const STEP: f64 = 0.125;

pub fn to_scale(time: Millis) -> f64 {
    (time.max(0) as f64 / JITTER).ln_1p()
}

pub fn from_scale(position: f64) -> Millis {
    ((position.min(30.0).exp_m1() * JITTER).round() as Millis).max(1)
}

pub fn error_of(declared: Millis, actual: Millis) -> f64 {
    to_scale(actual) - to_scale(declared)
}
