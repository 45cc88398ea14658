//! A job and its pods as the policy sees them.

use std::collections::BTreeSet;

use super::job::{Job, MOST_RETRIES};
use crate::api::record::Pace;
use crate::controller::pod::Progress;
use crate::planner::{Millis, Resources};
use crate::policy::{self, JobId, Run, TaskSet, Waiting};
use crate::snapshot::Request;

impl Job {
    fn waiting(&self, now: Millis) -> Vec<u32> {
        let mut waiting = vec![0; self.groups.len()];
        if self.is_stopped() || !self.may_be_planned() || !self.may_start_pods(now) {
            return waiting;
        }
        let taken = self.runs.as_ref().map(|runs| &runs.taken);
        let is_taken = |index: u32| taken.map_or(self.record.is_settled(index), |taken| taken.contains(index as usize));
        if self.record.retries.len() >= MOST_RETRIES {
            self.record
                .retries
                .keys()
                .filter(|index| !is_taken(**index) && self.can_start(**index, now))
                .for_each(|index| waiting[self.group_of(*index)] += 1);
            return waiting;
        }
        for (count, bounds) in waiting.iter_mut().zip(self.offsets.windows(2)) {
            let tasks = bounds[0] as usize..bounds[1] as usize;
            let settled =
                || self.record.succeeded.count_ones(tasks.clone()) + self.record.failed.count_ones(tasks.clone());
            *count =
                tasks.len().saturating_sub(taken.map_or_else(settled, |taken| taken.count_ones(tasks.clone()))) as u32;
        }
        let tried: BTreeSet<u32> =
            self.pods.keys().map(|(index, _)| *index).chain(self.record.retries.keys().copied()).collect();
        for index in tried.into_iter().filter(|index| !is_taken(*index) && !self.can_start(*index, now)) {
            waiting[self.group_of(index)] -= 1;
        }
        waiting
    }

    /// By node. A pod that is being stopped belongs to no job: it only holds its resources.
    pub fn runs(&self, demand: Resources, now: Millis) -> impl Iterator<Item = (&str, Run)> {
        self.live_pods().filter_map(move |((index, _), pod)| {
            let job = if pod.is_unwanted || pod.is_deleting { JobId::MAX } else { self.id };
            // A pod that has not begun has all its work ahead of it.
            let started = if pod.progress == Progress::Running { pod.started } else { pod.started.max(now - 5_000) };
            let (group, pace) = (self.group_of(*index), self.record.pace.map_or(1.0, Pace::ratio));
            let (group, runtime) = match &self.runs {
                Some(runs) => (runs.classes.of_group[group], Some(((pod.work as f64 * pace) as Millis).max(1))),
                None => (group, None),
            };
            Some((pod.place()?, Run { job, group, started, demand, runtime }))
        })
    }

    pub fn request(&self) -> Request<'_> {
        let has_or_wants_pods = !self.is_stopped() || self.live_pods().next().is_some();
        Request {
            namespace: &self.namespace,
            amounts: &self.demand,
            placement: self.placement.clone(),
            preempts_below: has_or_wants_pods.then(|| self.profile.preempts_below()),
        }
    }

    pub fn for_policy(&self, set: TaskSet, unstored_cost: f64, now: Millis) -> policy::Job {
        let mut waiting = self.waiting(now);
        (0..waiting.len()).filter(|group| self.blockers.groups.is_refused(*group)).for_each(|group| waiting[group] = 0);
        policy::Job {
            submitted: self.created,
            deadline: self.deadline,
            workload: self.workload.clone(),
            groups: self.groups.clone(),
            waiting: Waiting::new(&self.groups, waiting),
            sets: vec![set],
            max_cost: self.spec.max_cost,
            cost: self.record.cost() + unstored_cost,
            hope: self.record.hope,
            start_limit: self.blockers.most_pods().map(|most| most.saturating_sub(self.live_pods().count() as u32)),
            awaits_proof: self.proof.is_awaited,
            extra_startup: self.extra_startup.mean(),
            errors: self.record.errors.clone(),
            times: self.record.times.clone(),
        }
    }
}
