//! Who pays for a stretch of a VM's time.

use std::collections::BTreeMap;

use super::hosts::{JobId, Payers};
use super::shares::Shares;
use super::snapshot::Snapshot;
use crate::planner::{HostId, Millis};

/// A job's use of a VM: cores, from and until.
pub type Use = (JobId, f64, Millis, Millis);

/// Shares by CPU time within a stretch. Work that falls wholly outside it still counts for an instant.
pub fn shares(uses: &[Use], from: Millis, until: Millis) -> Payers {
    let mut weights: BTreeMap<JobId, f64> = BTreeMap::new();
    for &(job, cores, start, end) in uses {
        *weights.entry(job).or_default() += cores * (end.min(until) - start.max(from)).max(0) as f64;
    }
    if weights.values().all(|weight| *weight == 0.0) {
        uses.iter().for_each(|&(job, cores, ..)| *weights.entry(job).or_default() += cores);
    }
    let total: f64 = weights.values().sum();
    weights.into_iter().filter(|(_, weight)| *weight > 0.0).map(|(job, weight)| (job, weight / total)).collect()
}

/// Rent falls on those who are over their share, for as long as they need the VM.
pub fn paying(uses: &[Use], vm: HostId, snapshot: &Snapshot, teams: &Shares) -> Vec<Use> {
    let mut ends: BTreeMap<JobId, Millis> = BTreeMap::new();
    for &(job, .., end) in uses {
        ends.entry(job).and_modify(|last| *last = end.max(*last)).or_insert(end);
    }
    let free_until = |job: JobId| {
        let hosts = ends.iter().filter(|(other, _)| teams.rides_with(snapshot, vm, job, **other));
        hosts.map(|(_, end)| *end).max().unwrap_or(Millis::MIN)
    };
    let free_until: BTreeMap<JobId, Millis> = ends.keys().map(|job| (*job, free_until(*job))).collect();
    let beyond = uses.iter().filter(|(job, .., end)| *end > free_until[job]);
    beyond.map(|&(job, cores, start, end)| (job, cores, start.max(free_until[&job]), end)).collect()
}
