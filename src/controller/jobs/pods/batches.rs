//! With `tasksPerPod`, a pod runs a batch of tasks: which tasks each gets, and how the policy sees them.
//!
//! Such a pod is named for its first task, as a pod of one would be.

use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::backlog::Backlog;
use super::launcher_image::LauncherImage;
use super::task_pod::TaskPod;
use crate::api::job::JobSpec;
use crate::api::record::Pace;
use crate::controller::attempts;
use crate::controller::jobs::gate::Refusals;
use crate::controller::jobs::tasks::{TaskList, Tasks};
use crate::controller::pod::Pod;
use crate::planner::Millis;
use crate::policy::{self, Bounds, Classes, Groups, PerPod};

/// A batch's items, args and variables may add this much to its pod.
const MOST_BYTES: usize = 128 << 10;

pub struct Batches {
    per_pod: PerPod,
    image: Arc<LauncherImage>,
    classes: Classes,
    /// A batch of each class has so many tasks.
    sizes: Vec<u32>,
    /// With `Auto`, a pod hands back the tasks that it has not begun by then.
    stop_after: Option<Millis>,
    /// These tasks are settled, or follow the first in a pod whose end is not stored yet.
    taken: FixedBitSet,
    mean_size: f64,
}

/// These are the tasks that a pod says it has, from the one that it is named for.
pub fn batch_of(first: u32, pod: &Pod, list: &TaskList) -> Vec<u32> {
    let later = attempts::tasks_in(pod).into_iter().filter_map(|number| list.numbering().position_of(number));
    std::iter::once(first).chain(later.filter(|task| *task > first && pod.tasks().is_some())).collect()
}

impl Batches {
    pub fn new(per_pod: PerPod, image: Arc<LauncherImage>, list: &TaskList) -> Self {
        let classes = Classes::new(list.groups());
        let (sizes, taken) = (vec![0; classes.all.len()], FixedBitSet::with_capacity(list.total() as usize));
        Self { per_pod, image, classes, sizes, stop_after: None, taken, mean_size: 1.0 }
    }

    /// Groups have been added. The earlier ones keep their classes.
    pub fn grow(&mut self, list: &TaskList) {
        self.classes = Classes::new(list.groups());
        self.sizes.resize(self.classes.all.len(), 0);
        self.taken.grow(list.total() as usize);
    }

    pub fn image(&self) -> &LauncherImage {
        &self.image
    }

    pub fn stop_after(&self) -> Option<Millis> {
        self.stop_after
    }

    pub fn taken(&self) -> &FixedBitSet {
        &self.taken
    }

    pub fn mean_size(&self) -> f64 {
        self.mean_size
    }

    pub fn sizes(&self) -> &[u32] {
        &self.sizes
    }

    pub fn largest_size(&self) -> Option<u32> {
        self.sizes.iter().copied().max()
    }

    pub fn class_of(&self, group: usize) -> usize {
        self.classes.of_group[group]
    }

    /// `batch` is in order, from the task that the pod is named for.
    pub fn assign(&mut self, pod: &mut TaskPod, batch: &[u32], list: &TaskList) {
        let later_tasks = batch.get(1..).unwrap_or_default();
        pod.assign(later_tasks, list.work_of(batch));
        self.taken.extend(later_tasks.iter().map(|task| *task as usize));
    }

    /// A pod that an earlier call or leader made may have other tasks than this one meant it to.
    pub fn adopt(&mut self, known: &mut TaskPod, first: u32, pod: &Pod, list: &TaskList) {
        self.assign(known, &batch_of(first, pod, list), list);
    }

    pub fn mark_taken(&mut self, Backlog { tasks, pods }: &Backlog) {
        self.taken.clone_from(&tasks.record().succeeded);
        self.taken.union_with(&tasks.record().failed);
        let holding = pods.iter().filter(|(key, pod)| pod.is_live() || !tasks.is_recorded(*key));
        for range in holding.flat_map(|(_, pod)| pod.later_tasks()) {
            self.taken.insert_range(range.start as usize..range.end as usize);
        }
    }

    /// It returns the tasks for the next pod of this class, in order.
    pub fn next(
        &self,
        class: usize,
        spec: &JobSpec,
        backlog: &Backlog,
        refusals: &Refusals,
        is_fit: impl Fn(u32) -> bool,
        now: Millis,
    ) -> Vec<u32> {
        let (Backlog { tasks, pods }, list) = (backlog, backlog.tasks.list());
        let groups = (0..list.groups().len()).filter(|group| self.class_of(*group) == class);
        let groups = groups.filter(|group| !refusals.is_refused(*group));
        let is_waiting =
            |task: u32| !self.taken.contains(task as usize) && pods.can_start(task, tasks, now) && is_fit(task);
        let all = groups.flat_map(|group| list.tasks_of(group).map(move |task| (group, task)));
        let mut waiting = all.filter(|(_, task)| is_waiting(*task)).peekable();
        // A batch that is lost again and again shrinks, until the task at fault stands alone.
        let retry = waiting.peek().and_then(|(_, task)| tasks.record().retries.get(task));
        let losses = retry.map_or(0, |retry| retry.attempt.saturating_sub(retry.failures));
        let size = self.sizes.get(class).map_or(1, |size| size >> (losses.saturating_sub(1).min(8) * 2)).max(1);
        let (mut bytes, mut last_group, mut batch) = (0, None, Vec::new());
        for (group, task) in waiting.take(size as usize) {
            if last_group.replace(group) != Some(group) {
                bytes += spec.tasks[group].override_bytes() + spec.template.text().len().min(1024);
            }
            bytes += list.item_of(spec, task).map_or(0, |item| item.len() + 3);
            if bytes > MOST_BYTES && !batch.is_empty() {
                break;
            }
            batch.push(task);
        }
        batch
    }

    /// It turns the policy's view of the job's tasks into one of its batches.
    pub fn pack(&mut self, job: &mut policy::Job, bounds: &Bounds, tasks: &Tasks) {
        let (list, pace) = (tasks.list(), tasks.record().pace);
        let (mut waiting, mut unfinished) = (vec![0; self.sizes.len()], vec![0; self.sizes.len()]);
        for (group, class) in self.classes.of_group.iter().enumerate() {
            let range = list.tasks_of(group);
            waiting[*class] += job.waiting.of(group);
            unfinished[*class] +=
                tasks.record().succeeded.count_zeroes(range.start as usize..range.end as usize) as u32;
        }
        let mut groups = Vec::new();
        for (at, class) in self.classes.all.iter().enumerate() {
            let each = class.runtime as f64 * pace.map_or(1.0, Pace::ratio);
            let (size, wanted) = (&mut self.sizes[at], bounds.size(self.per_pod, each, class.count, unfinished[at]));
            // Each change makes a new plan.
            if size.abs_diff(wanted) > *size / 4 {
                *size = wanted;
            }
            let next = if waiting[at] > 0 { waiting[at].min(*size) } else { *size };
            let runtime =
                (class.declared().is_some() || pace.is_some()).then(|| ((each * f64::from(next)) as Millis).max(1));
            groups.push((class.count.div_ceil(next), runtime));
            waiting[at] = waiting[at].div_ceil(*size);
        }
        self.mean_size = f64::from(list.total()) / groups.iter().map(|(pods, _)| f64::from(*pods)).sum::<f64>();
        self.stop_after = (self.per_pod == PerPod::Auto).then_some(2 * bounds.target);
        job.groups = Groups::new(groups.into_iter());
        job.waiting = policy::Waiting::new(&job.groups, waiting);
    }
}
