//! Predicts a job's run times from the nearest evidence: its own tasks, its workload, its namespace, the cluster.
//!
//! Each level counts the prediction of the one above it as a few measurements more, so it takes over as it grows.

use super::distribution::{Distribution, Weights};
use super::evidence::Evidence;
use super::histogram::Histogram;
use super::history::{History, Runs, Workload, weight_of_job};
use super::to_scale;
use crate::planner::DAY;
use crate::policy::tuning::*;

/// The nearest evidence that a prediction rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Basis {
    Job,
    Workload,
    Namespace,
    Cluster,
    Declared,
    Guess,
}

pub struct Prediction {
    /// Measured from each task's origin.
    pub errors: Distribution,
    pub basis: Basis,
    /// How far a task's time follows what its group declares, from 0 to 1.
    pub say: f64,
}

/// One level's measurements, as errors of the job in hand.
struct Level {
    finished: Weights,
    running: Weights,
}

impl Trust {
    /// Tasks do not take just what they declare by chance, so where they have, the next one very likely will.
    fn given(self, errors: &Histogram) -> Self {
        let off = errors.iter().map(|(error, weight)| error.abs() * weight).sum::<f64>();
        let do_agree = errors.weight() >= AGREEMENT.0 && errors.variance() < AGREEMENT.1;
        let doubt = if do_agree || off < RIGHT_ESTIMATE * errors.weight() { DOUBT_OF_RIGHT_ESTIMATES } else { 1.0 };
        Self { in_above: self.in_above * doubt, strays: self.strays * doubt, ..self }
    }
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

    fn add_job(&mut self, job: &Evidence, say: f64, shift: f64, share: f64) {
        self.add(job.errors, shift, share * say);
        job.times()
            .for_each(|(time, weight)| self.finished.add(time - job.typical + shift, weight * share * (1.0 - say)));
        job.running
            .iter()
            .for_each(|(declared, time)| self.running.add(time - job.origin(*declared, say) + shift, share));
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
/// has varied less is the better guide, but the times of jobs that declared far more or less are of other work.
fn share_of_errors(runs: &Runs, job: &Evidence) -> f64 {
    if !job.is_declared || runs.errors.bins() == 0 {
        return 0.0;
    }
    let sharpness = |variance: f64| (variance + LEAST_VARIANCE).powi(-2);
    let distance = job.typical - (runs.times.mean() - runs.errors.mean());
    let by_errors = sharpness(runs.errors.variance());
    by_errors / (by_errors + sharpness(runs.times.variance() + UNLIKE_WORK * distance.powi(2)))
}

/// The same question within a job: whether the tasks that declare more take longer. They are believed to until the
/// errors have varied more than the times, in its namespace or among its own tasks.
fn say_of_declared_times(namespace: Option<&Runs>, job: &Evidence) -> f64 {
    if !job.is_varied || (job.times.bins() == 0 && job.errors.bins() > 0) {
        return 1.0;
    }
    let favour = |errors: &Histogram, times: &Histogram, most: f64| {
        let (tasks, ratio) = (
            errors.weight().min(times.weight()),
            (times.variance() + LEAST_VARIANCE) / (errors.variance() + LEAST_VARIANCE),
        );
        tasks.min(most) * ratio.ln()
    };
    let earlier = namespace.map_or(0.0, |runs| favour(&runs.errors, &runs.times, VOTES_ON_DECLARED_TIMES.0));
    (1.0 + (earlier + favour(job.errors, job.times, VOTES_ON_DECLARED_TIMES.1)) / VOTES_TO_SILENCE).clamp(0.0, 1.0)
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
) -> Prediction {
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
        let tasks = (sibling.errors.weight() + sibling.running.len() as f64).max(1.0);
        let share = if job.is_declared && sibling.is_declared { share } else { 0.0 };
        level.add_job(
            &sibling,
            if sibling.is_varied { share } else { 1.0 },
            (1.0 - share) * (sibling.typical - job.typical),
            weight_of_job(tasks) / tasks,
        );
    }
    refine(level, Basis::Workload, &runs.map_or(WORKLOAD, |runs| WORKLOAD.given(&runs.errors)));

    let mut level = Level::new(job);
    let say = say_of_declared_times(namespace.map(|namespace| &namespace.runs), job);
    level.add_job(job, say, 0.0, 1.0);
    let in_above = JOB.in_above / (1.0 + job.errors.weight()).powf(FADING_OF_OTHER_JOBS);
    refine(level, Basis::Job, &Trust { in_above, ..JOB }.given(job.errors));
    Prediction { errors: Distribution::new(&belief), basis, say }
}
