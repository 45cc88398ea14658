//! The tasks that have no pod, as the gate and the policy see them.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;

use super::known::Pods;
use crate::controller::jobs::gate::Work;
use crate::controller::jobs::tasks::{MOST_RETRIES, Tasks};
use crate::controller::pod::Progress;
use crate::planner::Millis;

pub struct Backlog<'a> {
    pub tasks: &'a Tasks,
    pub pods: &'a Pods,
}

impl Backlog<'_> {
    /// It counts each group's tasks that could start now. A job with batches says which tasks are `taken`.
    pub fn waiting(&self, taken: Option<&FixedBitSet>, now: Millis) -> Vec<u32> {
        let (list, record) = (self.tasks.list(), self.tasks.record());
        let is_taken = |task: u32| taken.map_or(record.is_settled(task), |taken| taken.contains(task as usize));
        let can_start = |task: u32| self.pods.can_start(task, self.tasks, now);
        if record.retries.len() >= MOST_RETRIES {
            let mut waiting = vec![0; list.groups().len()];
            let due = record.retries.keys().filter(|task| !is_taken(**task) && can_start(**task));
            due.for_each(|task| waiting[list.group_of(*task)] += 1);
            return waiting;
        }
        let untaken = |group: usize| {
            let range = list.tasks_of(group);
            let bits = range.start as usize..range.end as usize;
            let settled = || record.succeeded.count_ones(bits.clone()) + record.failed.count_ones(bits.clone());
            bits.len().saturating_sub(taken.map_or_else(settled, |taken| taken.count_ones(bits.clone()))) as u32
        };
        let mut waiting: Vec<u32> = (0..list.groups().len()).map(untaken).collect();
        let tried: BTreeSet<u32> =
            self.pods.iter().map(|(key, _)| key.0).chain(record.retries.keys().copied()).collect();
        for task in tried.into_iter().filter(|task| !is_taken(*task) && !can_start(*task)) {
            waiting[list.group_of(task)] -= 1;
        }
        waiting
    }
}

impl Work for Backlog<'_> {
    fn group_of(&self, task: u32) -> usize {
        self.tasks.list().group_of(task)
    }

    fn any_unstarted(&self, is_wanted: impl Fn(usize) -> bool) -> Option<u32> {
        let (list, record) = (self.tasks.list(), self.tasks.record());
        let tasks = (0..list.groups().len()).filter(|group| is_wanted(*group)).flat_map(|group| list.tasks_of(group));
        tasks.rev().find(|task| !record.is_settled(*task) && self.pods.get((*task, record.attempt(*task))).is_none())
    }

    fn is_creating(&self, decided_by: Millis) -> bool {
        self.pods.any_live(|pod| pod.uid().is_none() && pod.started() <= decided_by)
    }

    fn has_created_pod(&self) -> bool {
        self.pods.any_live(|pod| pod.uid().is_some())
    }

    fn admitted_pods(&self) -> u32 {
        self.pods.live().filter(|(_, pod)| *pod.progress() != Progress::Gated).count() as u32
    }

    fn has_spent(&self) -> bool {
        self.tasks.has_spent()
    }
}
