//! From the cluster's objects to what the policy is told.

mod daemon_sets;
mod workloads;

pub use daemon_sets::DaemonSet;
pub use workloads::{Other, Workloads};
