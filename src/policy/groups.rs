//! A job's tasks, and the run times that they declare.

use std::sync::Arc;

use super::runtimes::{Histogram, error_of, from_scale, to_scale};
use crate::planner::{Millis, SECOND};

/// Stands in for the declared time of a job that has none. Its stored errors are measured from this.
pub const FIRST_GUESS: Millis = 10 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TaskGroup {
    pub count: u32,
    /// On a core of speed 1. For a group that declares none, the job's typical one.
    pub runtime: Millis,
    is_declared: bool,
}

impl TaskGroup {
    pub fn declared(&self) -> Option<Millis> {
        self.is_declared.then_some(self.runtime)
    }
}

/// A job's groups of equal tasks.
#[derive(Clone, Debug)]
pub struct Groups {
    groups: Arc<[TaskGroup]>,
    typical: Option<f64>,
}

impl Groups {
    /// From each group's count and declared time.
    pub fn new(given: impl Iterator<Item = (u32, Option<Millis>)> + Clone) -> Self {
        let declared = given.clone().filter_map(|(count, runtime)| Some((f64::from(count), to_scale(runtime?))));
        let (tasks, sum) = declared.fold((0.0, 0.0), |(tasks, sum), (count, time)| (tasks + count, sum + count * time));
        let typical = (tasks > 0.0).then(|| sum / tasks);
        let group = |(count, runtime): (u32, Option<Millis>)| TaskGroup {
            count,
            runtime: runtime.unwrap_or_else(|| typical.map_or(FIRST_GUESS, from_scale)),
            is_declared: runtime.is_some(),
        };
        Self { groups: given.map(group).collect(), typical }
    }

    /// The mean declared time, on the scale of run times.
    pub fn typical(&self) -> f64 {
        self.typical.unwrap_or_else(|| to_scale(FIRST_GUESS))
    }

    pub fn are_declared(&self) -> bool {
        self.typical.is_some()
    }

    pub fn longest_declared(&self) -> Option<Millis> {
        self.iter().filter_map(TaskGroup::declared).max()
    }

    pub fn mean_declared(&self) -> Option<Millis> {
        self.are_declared().then(|| self.mean(|declared| declared))
    }

    /// The mean over all tasks of a time that follows from the declared one.
    pub fn mean(&self, time: impl Fn(Millis) -> Millis) -> Millis {
        let sum: f64 = self.iter().map(|group| f64::from(group.count) * time(group.runtime) as f64).sum();
        (sum / self.iter().map(|group| f64::from(group.count)).sum::<f64>()).round() as Millis
    }

    /// Enters a task of the group that `took` this long at `speed`.
    pub fn measure(&self, group: usize, took: Millis, speed: f64, errors: &mut Histogram) {
        errors.add(error_of(self[group].runtime, (took as f64 * speed) as Millis), 1.0);
    }
}

impl std::ops::Deref for Groups {
    type Target = [TaskGroup];

    fn deref(&self) -> &[TaskGroup] {
        &self.groups
    }
}
