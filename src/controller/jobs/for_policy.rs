//! A job and its pods as the policy sees them.

use super::pods::{Backlog, Batches, TaskPod};
use super::status::Facts;
use crate::api::record::Pace;
use crate::controller::effects::PodKey;
use crate::controller::pod::Progress;
use crate::planner::{MINUTE, Millis, NEVER, Resources};
use crate::policy::{self, Run, TaskSet, Waiting};

/// A pod that has long been starting may well take as long again, and other jobs must not count on its core.
pub fn stalled_runtime(progress: &Progress, age: Millis, declared: impl FnOnce() -> Millis) -> Option<Millis> {
    (age > MINUTE && *progress != Progress::Running).then(|| declared() + 2 * age)
}

/// Each comes with its node. A pod that is being stopped belongs to no job: it only holds its resources.
pub fn runs<'a>(facts: Facts<'a>, demand: Resources, now: Millis) -> impl Iterator<Item = (&'a str, Run)> {
    let Facts { job, tasks, pods, batches, .. } = facts;
    pods.live().filter_map(move |((task, _), pod): (PodKey, &TaskPod)| {
        if !pod.is_wanted() {
            let (since, takes) = pod.preempted_at().map_or((now, None), |at| (at, Some(job.time_to_stop())));
            return Some((pod.place()?, Run::stopping(demand, since, takes)));
        }
        // A pod that has not begun has all its work ahead of it.
        let started = if *pod.progress() == Progress::Running { pod.started() } else { pod.started().max(now - 5_000) };
        let (group, pace) = (tasks.list().group_of(task), tasks.record().pace.map_or(1.0, Pace::ratio));
        let (group, runtime) = match batches {
            Some(batches) => (batches.class_of(group), Some(((pod.work() as f64 * pace) as Millis).max(1))),
            None => (group, None),
        };
        let declared = || runtime.unwrap_or_else(|| tasks.list().work_of(&[task]));
        let runtime = stalled_runtime(pod.progress(), now - pod.started(), declared).or(runtime);
        Some((
            pod.place()?,
            Run { job: job.id(), group, started, demand, runtime, is_protected: tasks.is_protected(task) },
        ))
    })
}

/// None of its tasks wait unless it `may_start` pods.
pub fn job(facts: &Facts, set: TaskSet, may_start: bool, now: Millis) -> policy::Job {
    let Facts { job, tasks, pods, gate, turn, .. } = facts;
    let (groups, record) = (tasks.list().groups(), tasks.record());
    let mut waiting = match may_start {
        true => Backlog { tasks, pods }.waiting(facts.batches.map(Batches::taken), now),
        false => vec![0; groups.len()],
    };
    (0..waiting.len()).filter(|group| gate.refusals().is_refused(*group)).for_each(|group| waiting[group] = 0);
    policy::Job {
        submitted: job.created(),
        deadline: job.deadline(),
        handover: NEVER,
        cut_off: job.cut_off().unwrap_or(NEVER),
        workload: job.workload().clone(),
        groups: groups.clone(),
        waiting: Waiting::new(groups, waiting),
        sets: vec![set],
        max_cost: job.spec().max_cost,
        cost: record.cost(),
        hope: record.hope,
        start_limit: gate.most_pods().map(|most| most.saturating_sub(pods.live().count() as u32)),
        is_paused: gate.outage().is_some(),
        awaits_proof: gate.holds_up_launches(),
        most_vms: gate.proof().most_vms(),
        after: turn.awaited().filter(|_| may_start).collect(),
        stops_within: job.is_preemptible().then(|| job.time_to_stop()),
        extra_startup: 0,
        errors: record.errors.clone(),
        times: record.times.clone(),
    }
}
