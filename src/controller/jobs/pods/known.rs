//! A job's pods, and which of its tasks may have another.

use std::collections::BTreeMap;
use std::ops::Range;

use super::task_pod::TaskPod;
use crate::controller::effects::PodKey;
use crate::controller::jobs::kind::PodCounts;
use crate::controller::jobs::tasks::{TaskList, Tasks};
use crate::controller::pod::Pod;
use crate::planner::Millis;

pub struct Pods {
    by_key: BTreeMap<PodKey, TaskPod>,
    /// In each group, the tasks before this one have all had a pod.
    cursors: Vec<u32>,
}

fn first_tasks(list: &TaskList) -> Vec<u32> {
    (0..list.groups().len()).map(|group| list.tasks_of(group).start).collect()
}

impl Pods {
    pub fn new(list: &TaskList) -> Self {
        Self { by_key: BTreeMap::new(), cursors: first_tasks(list) }
    }

    pub fn get(&self, key: PodKey) -> Option<&TaskPod> {
        self.by_key.get(&key)
    }

    pub fn get_mut(&mut self, key: PodKey) -> Option<&mut TaskPod> {
        self.by_key.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PodKey, &TaskPod)> {
        self.by_key.iter().map(|(key, pod)| (*key, pod))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (PodKey, &mut TaskPod)> {
        self.by_key.iter_mut().map(|(key, pod)| (*key, pod))
    }

    pub fn live(&self) -> impl Iterator<Item = (PodKey, &TaskPod)> {
        self.iter().filter(|(_, pod)| pod.is_live())
    }

    pub fn any_live(&self, is_so: impl Fn(&TaskPod) -> bool) -> bool {
        self.live().any(|(_, pod)| is_so(pod))
    }

    pub fn insert(&mut self, key: PodKey, pod: TaskPod) {
        self.by_key.insert(key, pod);
    }

    /// The pod has a task's name, in the namespace of the job with this UID. One that is known stays the job's,
    /// whatever is edited.
    pub fn include(&self, key: PodKey, pod: &Pod, job: &str) -> bool {
        pod.owner() == Some(job)
            || self.get(key).and_then(TaskPod::uid).is_some_and(|uid| Some(uid) == pod.metadata.uid.as_ref())
    }

    pub fn forget(&mut self, key: PodKey, tasks: &Tasks) {
        if self.by_key.remove(&key).is_some() && !tasks.record().is_settled(key.0) {
            let cursor = &mut self.cursors[tasks.list().group_of(key.0)];
            *cursor = key.0.min(*cursor);
        }
    }

    /// A pod that the watch has never shown may be newer than the list that lacks it.
    pub fn forget_unlisted(&mut self, is_gone: impl Fn(&str) -> bool, tasks: &Tasks) {
        let gone = self.iter().filter(|(_, pod)| pod.is_watched() && pod.uid().is_some_and(|uid| is_gone(uid)));
        gone.map(|(key, _)| key).collect::<Vec<_>>().into_iter().for_each(|key| self.forget(key, tasks));
    }

    /// The job now has these tasks. It returns the pods of those that are no more.
    pub fn reshape(&mut self, list: &TaskList) -> BTreeMap<PodKey, TaskPod> {
        self.cursors = first_tasks(list);
        self.by_key.split_off(&(list.total(), 0))
    }

    /// It returns how many tasks are waiting, active, succeeded and failed.
    pub fn count_tasks(&self, tasks: &Tasks) -> [u32; 4] {
        let record = tasks.record();
        let (succeeded, failed) = (record.succeeded.count_ones(..) as u32, record.failed.count_ones(..) as u32);
        let unsettled = |range: &Range<u32>| record.succeeded.count_zeroes(range.start as usize..range.end as usize);
        let in_pod = |((first, _), pod): (PodKey, &TaskPod)| {
            usize::from(!record.is_settled(first)) + pod.later_tasks().iter().map(unsettled).sum::<usize>()
        };
        let active = self.live().map(in_pod).sum::<usize>() as u32;
        [tasks.list().total().saturating_sub(succeeded + failed + active), active, succeeded, failed]
    }

    /// A job that has ended also counts the pods that may yet be created.
    pub fn count(&self, has_ended: bool) -> PodCounts {
        let mut counts = PodCounts::default();
        for (_, pod) in self.live().filter(|(_, pod)| pod.uid().is_some() || has_ended) {
            counts.terminating += u32::from(pod.is_deleting());
            counts.active += u32::from(!pod.is_deleting());
            counts.ready += u32::from(!pod.is_deleting() && pod.is_ready());
        }
        counts
    }

    pub fn can_start(&self, task: u32, tasks: &Tasks, now: Millis) -> bool {
        let attempt = tasks.record().attempt(task);
        let is_in_the_way = |((_, tried), pod): (&PodKey, &TaskPod)| pod.is_live() || *tried >= attempt;
        tasks.is_due(task, now) && !self.by_key.range((task, 0)..=(task, u32::MAX)).any(is_in_the_way)
    }

    /// It returns a task that `is_fit` for the place. Retries go first, and preempted tasks last, so that it is
    /// others that give way next.
    pub fn next_task(&mut self, group: usize, tasks: &Tasks, is_fit: impl Fn(u32) -> bool, now: Millis) -> Option<u32> {
        let preempted = tasks.record().preempted.range(tasks.list().tasks_of(group)).map(|(task, _)| *task);
        let next = self.next_in_line(group, tasks, &is_fit, now);
        next.or_else(|| preempted.filter(|task| self.can_start(*task, tasks, now)).find(|task| is_fit(*task)))
    }

    fn next_in_line(&mut self, group: usize, tasks: &Tasks, is_fit: impl Fn(u32) -> bool, now: Millis) -> Option<u32> {
        let can_start = |task: &u32| self.can_start(*task, tasks, now) && !tasks.record().preempted.contains_key(task);
        let range = tasks.list().tasks_of(group);
        let retries = tasks.record().retries.range(range.clone()).map(|(task, _)| *task);
        if let Some(retry) = retries.filter(can_start).find(|task| is_fit(*task)) {
            return Some(retry);
        }
        let first = (*self.cursors.get(group)?..range.end).find(can_start)?;
        let fit = (first..range.end).filter(can_start).find(|task| is_fit(*task));
        self.cursors[group] = first;
        fit
    }
}
