//! The run times of jobs that have ended, by workload, namespace and cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::histogram::Histogram;
use crate::planner::Millis;
use crate::policy::tuning::*;

/// In all, with each name counted as [`BINS_PER_NAME`]. A bin takes at most 12 bytes, so this is under 300 KB stored.
const MOST_BINS: usize = 24_000;
const BINS_PER_NAME: usize = 12;
const MOST_WORKLOADS_PER_NAMESPACE: usize = 64;

/// Whose history a job shares.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Workload {
    pub namespace: Arc<str>,
    /// A digest of its name, or of what stays the same between its runs.
    pub id: u32,
}

impl Workload {
    /// `name` is the user's. Without one, jobs are of one workload if they have the same `traits` and declare the same
    /// longest time.
    pub fn new(namespace: Arc<str>, name: Option<&str>, traits: &str, declared: Option<Millis>) -> Self {
        let mut digest = flate2::Crc::new();
        match name {
            Some(name) => digest.update(name.as_bytes()),
            None => digest.update(format!("\0{}\0{traits}", declared.unwrap_or(0)).as_bytes()),
        }
        Self { namespace, id: digest.sum() }
    }
}

/// The same tasks seen in two ways. Those that declared nothing have no error.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Runs {
    pub errors: Histogram,
    pub times: Histogram,
    /// The history's count of jobs when it last grew.
    pub updated: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NamespaceHistory {
    pub runs: Runs,
    pub workloads: BTreeMap<u32, Runs>,
    /// The logarithm of a factor on its margins' worth, from the deadlines that it has met and missed.
    pub caution: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct History {
    jobs: u64,
    /// The errors of each namespace's first job, which is what the next newcomer's is like.
    first_jobs: Histogram,
    namespaces: BTreeMap<Arc<str>, NamespaceHistory>,
}

/// Tasks of one job are alike, so many of them say little more about the next job than a few.
pub fn weight_of_job(tasks: f64) -> f64 {
    1.0 + 0.5 * tasks.max(1.0).ln()
}

fn blend(into: &mut Histogram, job: impl Iterator<Item = (f64, f64)> + Clone, weight: f64, memory: f64) {
    let tasks: f64 = job.clone().map(|(_, tasks)| tasks).sum();
    into.fade((-weight / memory).exp());
    job.for_each(|(position, count)| into.add(position, count / tasks * weight));
}

impl Runs {
    fn learn(&mut self, job: &Evidence, memory: f64, jobs: u64) {
        let weight = weight_of_job(job.errors.weight());
        blend(&mut self.times, job.times(), weight, memory);
        if job.is_declared {
            blend(&mut self.errors, job.errors.iter(), weight, memory);
        }
        self.updated = jobs;
    }

    fn bins(&self) -> usize {
        self.errors.bins() + self.times.bins() + BINS_PER_NAME
    }
}

impl NamespaceHistory {
    fn bins(&self) -> usize {
        self.workloads.values().chain([&self.runs]).map(Runs::bins).sum()
    }

    fn forget_oldest_workload(&mut self) {
        if let Some(oldest) = self.workloads.iter().min_by_key(|(_, runs)| runs.updated).map(|(id, _)| *id) {
            self.workloads.remove(&oldest);
        }
    }
}

impl History {
    pub fn of(&self, namespace: &str) -> Option<&NamespaceHistory> {
        self.namespaces.get(namespace)
    }

    pub fn first_jobs(&self) -> &Histogram {
        &self.first_jobs
    }

    pub fn learn_runs(&mut self, workload: &Workload, job: &Evidence) {
        if job.errors.bins() == 0 {
            return;
        }
        self.jobs = self.jobs.saturating_add(1);
        if job.is_declared && !self.namespaces.contains_key(&workload.namespace) {
            let shared = job.errors.iter().map(|(error, tasks)| (error.min(WORST_SHARED_ERROR), tasks));
            blend(&mut self.first_jobs, shared, 1.0, CLUSTER_MEMORY);
        }
        let namespace = self.namespaces.entry(workload.namespace.clone()).or_default();
        namespace.runs.learn(job, NAMESPACE_MEMORY, self.jobs);
        let runs = namespace.workloads.entry(workload.id).or_default();
        runs.learn(job, WORKLOAD_MEMORY, self.jobs);
        if namespace.workloads.len() > MOST_WORKLOADS_PER_NAMESPACE {
            namespace.forget_oldest_workload();
        }
        self.shrink();
    }

    /// Margins shrink with each deadline met and grow with each one missed, and settle where the share missed is
    /// `risk`.
    pub fn learn_deadline(&mut self, namespace: &str, was_met: bool, risk: f64) {
        if let Some(namespace) = self.namespaces.get_mut(namespace) {
            let surprise = if was_met { -risk } else { 1.0 - risk };
            namespace.caution = (namespace.caution + CAUTION_PER_MISS * surprise).clamp(CAUTION.0, CAUTION.1);
        }
    }

    /// The namespace that takes most room gives some up, so none can crowd out another's history.
    fn shrink(&mut self) {
        while self.namespaces.values().map(NamespaceHistory::bins).sum::<usize>() > MOST_BINS {
            let with_workloads = self.namespaces.values_mut().filter(|namespace| namespace.workloads.len() > 1);
            match with_workloads.max_by_key(|namespace| namespace.bins()) {
                Some(largest) => largest.forget_oldest_workload(),
                None => {
                    let oldest = self.namespaces.values().map(|namespace| namespace.runs.updated).min();
                    self.namespaces.retain(|_, namespace| Some(namespace.runs.updated) != oldest);
                }
            }
        }
    }
}
