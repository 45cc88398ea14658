//! A job's tasks by position: their groups, their numbers and what they declare.

use std::ops::Range;

use crate::api::indexes::Numbering;
use crate::api::job::JobSpec;
use crate::planner::Millis;
use crate::policy::Groups;

pub struct TaskList {
    groups: Groups,
    /// These are each group's first task, and last the number of tasks.
    offsets: Vec<u32>,
    numbering: Numbering,
}

impl TaskList {
    pub fn new(groups: Groups, numbering: Numbering) -> Self {
        let ends = groups.iter().scan(0, |end, group| {
            *end += group.count;
            Some(*end)
        });
        Self { offsets: std::iter::once(0).chain(ends).collect(), groups, numbering }
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    /// A task's number is what its user knows it by.
    pub fn numbering(&self) -> &Numbering {
        &self.numbering
    }

    pub fn total(&self) -> u32 {
        self.offsets[self.groups.len()]
    }

    pub fn group_of(&self, task: u32) -> usize {
        self.offsets.partition_point(|first| *first <= task) - 1
    }

    /// A group that does not exist has no tasks.
    pub fn tasks_of(&self, group: usize) -> Range<u32> {
        self.offsets.get(group..=group + 1).map_or(0..0, |bounds| bounds[0]..bounds[1])
    }

    pub fn item_of<'a>(&self, spec: &'a JobSpec, task: u32) -> Option<&'a str> {
        let group = self.group_of(task);
        spec.tasks.get(group)?.items().get((task - self.offsets[group]) as usize).map(String::as_str)
    }

    /// This is what the tasks declare together. A group that declares nothing counts as the job's typical one.
    pub fn work_of(&self, tasks: &[u32]) -> Millis {
        tasks.iter().map(|task| self.groups[self.group_of(*task)].runtime).fold(0, Millis::saturating_add)
    }
}
