//! A job's tasks, and the run times that they declare.

use std::sync::Arc;

use super::runtimes::{Histogram, error_of, from_scale, to_scale};
use super::tuning::{BAND_WIDTH, FIRST_GUESS, MOST_PLAIN_GROUPS};
use crate::planner::Millis;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TaskGroup {
    pub count: u32,
    /// On a core of speed 1. For a group that declares none, the job's typical one.
    pub runtime: Millis,
    /// By position in its job.
    pub set: usize,
    band: u32,
    is_declared: bool,
}

impl TaskGroup {
    pub fn band(&self) -> usize {
        self.band as usize
    }

    pub fn declared(&self) -> Option<Millis> {
        self.is_declared.then_some(self.runtime)
    }
}

/// A job's groups of equal tasks. Those of one set whose run times are nearly the same form a band.
#[derive(Clone, Debug)]
pub struct Groups(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    groups: Vec<TaskGroup>,
    /// The groups by band, each band's longest first, and where each band begins.
    members: Vec<usize>,
    starts: Vec<usize>,
    typical: Option<f64>,
    longest_declared: Option<Millis>,
    are_varied: bool,
}

impl Groups {
    /// From each group's count and declared time, all in one set.
    pub fn new(given: impl Iterator<Item = (u32, Option<Millis>)> + Clone) -> Self {
        Self::in_sets(given.map(|(count, runtime)| (count, runtime, 0)))
    }

    pub fn in_sets(given: impl Iterator<Item = (u32, Option<Millis>, usize)> + Clone) -> Self {
        let declared = given.clone().filter_map(|(count, runtime, _)| Some((f64::from(count), to_scale(runtime?))));
        let (tasks, sum) = declared.fold((0.0, 0.0), |(tasks, sum), (count, time)| (tasks + count, sum + count * time));
        let typical = (tasks > 0.0).then(|| sum / tasks);
        let group = |(count, runtime, set): (u32, Option<Millis>, usize)| TaskGroup {
            count,
            runtime: runtime.unwrap_or_else(|| typical.map_or(FIRST_GUESS, from_scale)),
            set,
            band: 0,
            is_declared: runtime.is_some(),
        };
        let mut groups: Vec<TaskGroup> = given.map(group).collect();
        let (mut members, mut starts) = (Vec::from_iter(0..groups.len()), Vec::<usize>::new());
        let has_bands = groups.len() > MOST_PLAIN_GROUPS;
        if has_bands {
            members.sort_by_key(|at| (groups[*at].set, std::cmp::Reverse(groups[*at].runtime)));
        }
        for (rank, &at) in members.iter().enumerate() {
            let is_alike = |first: &TaskGroup| {
                first.set == groups[at].set && first.runtime as f64 <= groups[at].runtime as f64 * (1.0 + BAND_WIDTH)
            };
            if !(has_bands && starts.last().is_some_and(|start| is_alike(&groups[members[*start]]))) {
                starts.push(rank);
            }
            groups[at].band = starts.len() as u32 - 1;
        }
        let longest_declared = groups.iter().filter_map(TaskGroup::declared).max();
        let are_varied = groups.iter().any(|group| group.runtime != groups[0].runtime);
        Self(Arc::new(Shared { groups, members, starts, typical, longest_declared, are_varied }))
    }

    pub fn bands(&self) -> usize {
        self.0.starts.len()
    }

    /// Longest first.
    pub fn members(&self, band: usize) -> &[usize] {
        &self.0.members[self.0.starts[band]..self.0.starts.get(band + 1).copied().unwrap_or(self.len())]
    }

    /// The run time of the shortest group in this one's band.
    pub fn shortest_like(&self, group: usize) -> Millis {
        self.members(self[group].band()).last().map_or(0, |last| self[*last].runtime)
    }

    /// The mean declared time, on the scale of run times.
    pub fn typical(&self) -> f64 {
        self.0.typical.unwrap_or_else(|| to_scale(FIRST_GUESS))
    }

    pub fn are_declared(&self) -> bool {
        self.0.typical.is_some()
    }

    /// Whether they declare different times.
    pub fn are_varied(&self) -> bool {
        self.0.are_varied
    }

    pub fn longest_declared(&self) -> Option<Millis> {
        self.0.longest_declared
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
    pub fn measure(&self, group: usize, took: Millis, speed: f64, (errors, times): (&mut Histogram, &mut Histogram)) {
        let work = (took as f64 * speed) as Millis;
        errors.add(error_of(self[group].runtime, work), 1.0);
        if self.are_varied() {
            times.add(to_scale(work), 1.0);
        }
    }
}

impl std::ops::Deref for Groups {
    type Target = [TaskGroup];

    fn deref(&self) -> &[TaskGroup] {
        &self.0.groups
    }
}
