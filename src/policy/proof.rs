//! Rent follows proof: a job gets few VMs until one of its pods has started.

use std::collections::BTreeMap;

use super::hosts::JobId;
use super::job::Job;
use super::snapshot::Snapshot;
use super::tuning::FIRST_VMS;
use crate::planner::Millis;

/// Nothing of the job has been tried yet.
fn is_untried(snapshot: &Snapshot, id: JobId, job: &Job) -> bool {
    job.errors.bins() == 0 && snapshot.running(id) == 0
}

pub fn lacks_proof(snapshot: &Snapshot, id: JobId) -> bool {
    snapshot
        .jobs
        .get(&id)
        .is_some_and(|job| job.awaits_proof || job.most_vms.is_some() || is_untried(snapshot, id, job))
}

/// The VMs that untried jobs have, as one decision adds to them.
pub struct FirstVms<'a> {
    snapshot: &'a Snapshot,
    /// None for a job that has been tried, and does not only fail.
    counts: BTreeMap<JobId, Option<u32>>,
}

impl<'a> FirstVms<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, counts: BTreeMap::new() }
    }

    fn count(&mut self, id: JobId) -> &mut Option<u32> {
        let snapshot = self.snapshot;
        self.counts.entry(id).or_insert_with(|| {
            let vms = snapshot.vms().filter(|(.., vm)| !vm.leaving && vm.payers.iter().any(|(job, _)| *job == id));
            let job = &snapshot.jobs[&id];
            (is_untried(snapshot, id, job) || job.most_vms.is_some()).then(|| vms.count() as u32)
        })
    }

    /// The job must wait for proof, however urgent it is.
    pub fn is_held(&mut self, id: JobId) -> bool {
        let job = &self.snapshot.jobs[&id];
        job.awaits_proof || job.most_vms.is_some_and(|most| *self.count(id) >= Some(most))
    }

    pub fn add(&mut self, job: JobId) {
        self.count(job).iter_mut().for_each(|count| *count += 1);
    }

    /// How long a VM can wait for the first ones to give proof, if it should. `ends` has the job and the finish of
    /// each of its tasks, were it launched now. It waits only where that leaves the deadlines a `boot` to spare.
    pub fn wait(&mut self, ends: impl Iterator<Item = (JobId, Millis)>, boot: Millis) -> Option<Millis> {
        let mut least = None;
        for (job, end) in ends {
            self.count(job).filter(|count| *count >= FIRST_VMS)?;
            let spare = self.snapshot.jobs[&job].deadline - end - boot;
            least = Some(least.map_or(spare, |least: Millis| least.min(spare)));
        }
        least.filter(|spare| *spare > 0)
    }
}
