//! Predicts a job's run times from the nearest evidence: its own tasks, its workload, its namespace, the cluster.
//!
//! Each level counts the prediction of the one above it as a few measurements more, so it takes over as it grows.

use super::distribution::{Distribution, Weights};
use super::histogram::Histogram;
use super::history::{History, Runs, Workload, weight_of_job};
use super::to_scale;
use crate::planner::DAY;

/// The nearest evidence that a prediction rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub enum Basis {
    Job,
    Workload,
    Namespace,
    Cluster,
    Declared,
    Guess,
}

/// How one level weighs its measurements.
struct Trust {
    /// The prediction of the level above counts as this many measurements.
    in_above: f64,
    /// The next task is about this near one that was measured,
    near: f64,
    /// but for this many measurements' worth of tasks, which are [`FAR`] from it.
    strays: f64,
}

const FAR: f64 = 0.7;
const CLUSTER: Trust = Trust { in_above: 15.0, near: 0.08, strays: 0.0 };
const NAMESPACE: Trust = Trust { in_above: 3.0, near: 0.1, strays: 1.0 };
const WORKLOAD: Trust = Trust { in_above: 0.8, near: 0.07, strays: 0.5 };
const JOB: Trust = Trust { in_above: 1.0, near: 0.02, strays: 0.3 };

/// With no evidence: the chance that a declared time is only a limit, and how far it strays if it is not.
const CHANCE_OF_LIMIT: f64 = 0.3;
const ESTIMATE_WIDTH: f64 = 0.18;
/// Keeps every run time possible.
const CHANCE_OF_SLIP: f64 = 0.02;

/// What an unfinished job has shown so far.
pub struct Evidence<'a> {
    /// Its usual declared time, on the scale.
    pub typical: f64,
    pub is_declared: bool,
    pub finished: &'a Histogram,
    /// The errors that its running tasks would have if they ended now.
    pub running: &'a [f64],
}

/// One level's measurements, as errors of the job in hand.
struct Level {
    finished: Weights,
    running: Weights,
}

impl Level {
    fn new(job: &Evidence) -> Self {
        Self { finished: Weights::none(job.typical), running: Weights::none(job.typical) }
    }

    fn add(&mut self, measured: &Histogram, shift: f64, share: f64) {
        measured.iter().for_each(|(position, weight)| self.finished.add(position + shift, weight * share));
    }

    fn add_runs(&mut self, runs: &Runs, job: &Evidence) {
        let share = share_of_errors(runs, job);
        self.add(&runs.errors, 0.0, share);
        self.add(&runs.times, -job.typical, 1.0 - share);
    }

    fn add_job(&mut self, job: &Evidence, shift: f64, share: f64) {
        self.add(job.finished, shift, share);
        job.running.iter().for_each(|error| self.running.add(error + shift, share));
    }

    /// The next task is near one that was measured, and the fewer those are, the less near.
    fn refine(&self, above: &Weights, trust: &Trust) -> Weights {
        let measured = self.finished.total();
        let mut weights = self.finished.blurred(trust.near * (1.0 + 2.0 / (1.0 + measured).sqrt()));
        weights.add_all(&self.finished.blurred(FAR), trust.strays / (1.0 + measured));
        weights.add_all(above, trust.in_above);
        weights.with_running(&self.running)
    }
}

/// Some users' declared times follow their run times, and others' say nothing. Whichever of the errors and the times
/// has varied less is the better guide.
fn share_of_errors(runs: &Runs, job: &Evidence) -> f64 {
    if !job.is_declared || runs.errors.bins() == 0 {
        return 0.0;
    }
    let sharpness = |histogram: &Histogram| (histogram.variance() + 0.02).powi(-2);
    let by_errors = sharpness(&runs.errors);
    by_errors / (by_errors + sharpness(&runs.times))
}

/// With no evidence, a declared time is either about right, or a limit that the task may stay far below.
fn first_belief(job: &Evidence) -> Weights {
    let (mut belief, mut edge) = (Weights::none(job.typical), Weights::none(job.typical));
    if job.is_declared {
        edge.add(0.0, 1.0);
        belief.add_all(&edge.blurred(ESTIMATE_WIDTH), 1.0 - CHANCE_OF_LIMIT);
        belief.add_up_to(0.0, CHANCE_OF_LIMIT);
    } else {
        edge.add(to_scale(DAY) - job.typical, 1.0);
        belief.add_up_to(to_scale(DAY) - job.typical, 1.0);
    }
    belief.add_all(&edge.blurred(1.0), CHANCE_OF_SLIP);
    belief
}

/// `siblings` are the workload's other unfinished jobs.
pub fn predict<'a>(
    history: &History,
    workload: &Workload,
    job: &Evidence,
    siblings: impl Iterator<Item = Evidence<'a>>,
) -> (Distribution, Basis) {
    let mut belief = first_belief(job);
    let mut basis = if job.is_declared { Basis::Declared } else { Basis::Guess };
    let mut refine = |level: Level, name: Basis, trust: &Trust| {
        let measured = level.finished.total();
        if measured + level.running.total() > 0.0 {
            belief = level.refine(&belief, trust);
        }
        if measured > 0.0 {
            basis = name;
        }
    };
    let (namespace, mut level) = (history.of(&workload.namespace), Level::new(job));
    match namespace {
        // From its first job on, no other namespace has a say in a namespace's run times.
        Some(namespace) => {
            level.add_runs(&namespace.runs, job);
            refine(level, Basis::Namespace, &NAMESPACE);
        }
        None if job.is_declared => {
            level.add(history.first_jobs(), 0.0, 1.0);
            refine(level, Basis::Cluster, &CLUSTER);
        }
        None => {}
    }

    let (runs, mut level) = (namespace.and_then(|namespace| namespace.workloads.get(&workload.id)), Level::new(job));
    runs.into_iter().for_each(|runs| level.add_runs(runs, job));
    let share = runs.map_or(0.5, |runs| share_of_errors(runs, job));
    for sibling in siblings {
        let tasks = (sibling.finished.weight() + sibling.running.len() as f64).max(1.0);
        let share = if job.is_declared && sibling.is_declared { share } else { 0.0 };
        level.add_job(&sibling, (1.0 - share) * (sibling.typical - job.typical), weight_of_job(tasks) / tasks);
    }
    refine(level, Basis::Workload, &WORKLOAD);

    let mut level = Level::new(job);
    level.add_job(job, 0.0, 1.0);
    // One job's tasks are more alike than any two jobs, so a few of them all but silence the rest.
    refine(level, Basis::Job, &Trust { in_above: JOB.in_above / (1.0 + job.finished.weight()), ..JOB });
    (Distribution::new(&belief), basis)
}
