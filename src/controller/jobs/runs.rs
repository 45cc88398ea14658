//! Pods that run several tasks: which tasks each gets, and how the policy sees them.
//!
//! Such a pod is named for its first task, as a pod of one would be. The others ride with it.

use super::Jobs;
use super::job::{Job, TaskPod};
use super::per_pod::Runs;
use crate::api::indexes;
use crate::api::tasks::MOST_TASKS;
use crate::controller::effects::PodKey;
use crate::controller::pod::Pod;
use crate::planner::Millis;
use crate::policy::{self, Bounds, Groups, PerPod, Snapshot};

/// What a run's items, args and variables may add to its pod.
const MOST_BYTES: usize = 128 << 10;

impl TaskPod {
    pub fn tasks(&self, first: u32) -> impl Iterator<Item = u32> + Clone {
        std::iter::once(first).chain(self.later_tasks.iter().cloned().flatten())
    }
}

impl Job {
    /// `tasks` are in order, from the one that the pod is named for.
    pub(super) fn assign(&mut self, key: PodKey, tasks: &[u32]) {
        let (work, later_tasks) = (self.work_of(tasks.iter().copied()), tasks.get(1..).unwrap_or_default());
        let Some((runs, pod)) = self.runs.as_mut().zip(self.pods.get_mut(&key)) else { return };
        let later_tasks = later_tasks.chunk_by(|a, b| a + 1 == *b).map(|range| range[0]..range[range.len() - 1] + 1);
        (pod.later_tasks, pod.work) = (later_tasks.collect(), work);
        runs.taken.extend(tasks.iter().skip(1).map(|task| *task as usize));
    }

    /// A pod that an earlier call or leader made may have other tasks than this one meant it to.
    pub(super) fn adopt_tasks(&mut self, key: PodKey, pod: &Pod) {
        let listed = pod.tasks().and_then(|list| indexes::parse(list, 2 * MOST_TASKS));
        let numbers = listed.into_iter().flatten().flatten().take(policy::MOST_PER_POD as usize);
        let later_tasks = numbers.filter_map(|number| self.numbering.position_of(number)).filter(|task| *task > key.0);
        self.assign(key, &Vec::from_iter(std::iter::once(key.0).chain(later_tasks)));
    }

    pub(super) fn mark_taken(&mut self) {
        let Some(mut runs) = self.runs.take_if(|_| self.ending.is_none()) else { return };
        runs.taken.clone_from(&self.record.succeeded);
        runs.taken.union_with(&self.record.failed);
        let holding = self.pods.iter().filter(|(key, pod)| pod.is_live() || !self.is_recorded(**key));
        for later_tasks in holding.flat_map(|(_, pod)| &pod.later_tasks) {
            runs.taken.insert_range(later_tasks.start as usize..later_tasks.end as usize);
        }
        self.runs = Some(runs);
    }

    /// The tasks for the next pod of this class, in order.
    pub(super) fn next_run(&self, runs: &Runs, class: usize, now: Millis) -> Vec<u32> {
        let groups = (0..self.groups.len()).filter(|group| runs.classes.of_group[*group] == class);
        let groups = groups.filter(|group| !self.blockers.groups.is_refused(*group));
        let tasks =
            groups.flat_map(|group| (self.offsets[group]..self.offsets[group + 1]).map(move |task| (group, task)));
        let mut waiting =
            tasks.filter(|(_, task)| !runs.taken.contains(*task as usize) && self.can_start(*task, now)).peekable();
        // A run that is lost again and again shrinks, until the task at fault stands alone.
        let retry = waiting.peek().and_then(|(_, task)| self.record.retries.get(task));
        let losses = retry.map_or(0, |retry| retry.attempt.saturating_sub(retry.failures));
        let size = runs.sizes.get(class).map_or(1, |size| size >> (losses.saturating_sub(1).min(8) * 2)).max(1);
        let (mut bytes, mut last_group, mut run) = (0, None, Vec::new());
        for (group, task) in waiting.take(size as usize) {
            if last_group.replace(group) != Some(group) {
                bytes += self.spec.tasks[group].override_bytes() + self.spec.template.text().len().min(1024);
            }
            bytes += self.item_of(task).map_or(0, |item| item.len() + 3);
            if bytes > MOST_BYTES && !run.is_empty() {
                break;
            }
            run.push(task);
        }
        run
    }

    /// What these tasks declare together, where a group that declares nothing counts as the job's typical one.
    pub(super) fn work_of(&self, tasks: impl Iterator<Item = u32>) -> Millis {
        tasks.map(|task| self.groups[self.group_of(task)].runtime).fold(0, Millis::saturating_add)
    }

    /// Turns the policy's view of its tasks into one of its runs.
    fn pack(&mut self, job: &mut policy::Job, bounds: &Bounds) {
        let (pace, Some(runs)) = (self.record.pace, &mut self.runs) else { return };
        let (mut waiting, mut unfinished) = (vec![0; runs.sizes.len()], vec![0; runs.sizes.len()]);
        for (group, class) in runs.classes.of_group.iter().enumerate() {
            let tasks = self.offsets[group] as usize..self.offsets[group + 1] as usize;
            waiting[*class] += job.waiting.of(group);
            unfinished[*class] += self.record.succeeded.count_zeroes(tasks) as u32;
        }
        let mut groups = Vec::new();
        for (at, class) in runs.classes.all.iter().enumerate() {
            let each = class.runtime as f64 * pace.map_or(1.0, |pace| pace.ratio());
            let (size, wanted) = (&mut runs.sizes[at], bounds.size(runs.per_pod, each, class.count, unfinished[at]));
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
        runs.mean_size =
            f64::from(self.offsets[self.groups.len()]) / groups.iter().map(|(pods, _)| f64::from(*pods)).sum::<f64>();
        runs.stop_after = (runs.per_pod == PerPod::Auto).then_some(2 * bounds.target);
        job.groups = Groups::new(groups.into_iter());
        job.waiting = policy::Waiting::new(&job.groups, waiting);
    }
}

impl Jobs {
    /// For the jobs that have several tasks to a pod, once the snapshot has its hosts.
    pub fn pack_runs(&mut self, snapshot: &mut Snapshot, now: Millis) {
        for (id, job) in self.by_id.iter_mut().filter(|(_, job)| job.runs.is_some()) {
            let Some(bounds) = snapshot.jobs.get(id).map(|planned| Bounds::of(snapshot, planned, now)) else {
                continue;
            };
            snapshot.jobs.entry(*id).and_modify(|planned| job.pack(planned, &bounds));
        }
    }
}
