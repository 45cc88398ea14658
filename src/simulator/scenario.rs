use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::planner::{Millis, NEVER, Resources};
use crate::policy::{
    Applying, Groups, Histogram, Hope, Job, JobId, PerPod, Placement, Snapshot, TaskSet, Waiting, Workload,
};

/// A cluster, a catalog and the jobs to run. Times count from time zero.
#[derive(Clone, Debug, Default)]
pub struct Scenario {
    /// Own nodes, numbered from 0, and VM types. Its pod start-up time is also the true one.
    pub cluster: Snapshot,
    pub node_names: Vec<String>,
    pub type_names: Vec<String>,
    pub job_names: Vec<String>,
    /// Those of one job stand together.
    pub bags: Vec<Bag>,
    /// Which of the cluster's budgets apply, by namespace.
    pub budgeted: BTreeMap<String, Applying>,
    /// By job, the sentences that tell of the VM types which it cannot use.
    pub ruled_out: BTreeMap<usize, Arc<str>>,
    /// By a job's first bag, those of the jobs that it comes after.
    pub after: BTreeMap<usize, Vec<usize>>,
    /// By the first bag of each preemptible job, how long its tasks take to stop.
    pub preemptible: BTreeMap<usize, Millis>,
    /// These jobs fit nowhere. A replay leaves them unfinished without showing them to the policy, which they would slow.
    pub misfits: BTreeSet<usize>,
    /// Where time zero falls on the clock, for clouds that bill by it.
    pub clock: Millis,
}

impl Scenario {
    /// The first bag of each job. It has the job's cap, is charged its costs, and gives it its ID in the policy.
    pub fn jobs(&self) -> impl Iterator<Item = usize> {
        (0..self.bags.len()).filter(|&bag| bag == 0 || self.bags[bag - 1].job != self.bags[bag].job)
    }

    pub fn bags_of(&self, first: usize) -> &[Bag] {
        self.bags[first..].chunk_by(|a, b| a.job == b.job).next().unwrap_or_default()
    }

    /// The job as the policy sees it, with a set for each of its bags.
    pub fn job(&self, first: usize, groups: Groups) -> Job {
        let mut job = self.bags[first].as_job(groups, self.clock);
        job.sets.extend(self.bags_of(first)[1..].iter().map(Bag::set));
        job.after.extend(self.after.get(&first).into_iter().flatten().map(|other| *other as JobId));
        job.stops_within = self.preemptible.get(&first).copied();
        job
    }

    pub fn budgets_of(&self, bag: &Bag) -> Option<&Applying> {
        self.budgeted.get(&*bag.workload.namespace)
    }
}

/// The tasks of one job that ask for the same resources: all of them, except in a task table that mixes sizes.
#[derive(Clone, Debug)]
pub struct Bag {
    pub job: usize,
    pub workload: Workload,
    pub submit: Millis,
    pub deadline: Millis,
    pub demand: Resources,
    pub placement: Arc<Placement>,
    pub max_cost: Option<f64>,
    /// None for a pod for each task.
    pub per_pod: Option<PerPod>,
    pub tasks: Vec<Tasks>,
}

#[derive(Clone, Copy, Debug)]
pub struct Tasks {
    /// The first one's number in its job.
    pub first: u32,
    pub count: u32,
    pub runtime: Millis,
    pub estimate: Option<Millis>,
}

impl Bag {
    pub fn set(&self) -> TaskSet {
        TaskSet { demand: self.demand, placement: self.placement.clone() }
    }

    /// A job of this bag alone, with `groups` all waiting. `clock` is added to its times.
    pub fn as_job(&self, groups: Groups, clock: Millis) -> Job {
        Job {
            submitted: clock + self.submit,
            deadline: clock + self.deadline,
            waiting: Waiting::all(&groups),
            groups,
            workload: self.workload.clone(),
            sets: vec![self.set()],
            max_cost: self.max_cost,
            cost: 0.0,
            hope: Hope::Possible,
            start_limit: None,
            is_paused: false,
            awaits_proof: false,
            most_vms: None,
            after: Vec::new(),
            stops_within: None,
            handover: NEVER,
            cut_off: NEVER,
            extra_startup: 0,
            errors: Histogram::default(),
            times: Histogram::default(),
        }
    }

    pub fn task_count(&self) -> u32 {
        self.tasks.iter().map(|tasks| tasks.count).sum()
    }
}
