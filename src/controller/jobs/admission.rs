//! Asks admission whether it would take a job's pods, and acts on its refusals.

use super::blockers::{QUOTA, REFUSED};
use super::job::Job;
use super::manifest;
use crate::controller::effects::JobCall;
use crate::controller::pod::{Pod, Progress};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};
use crate::policy::Limit;

/// No real pod gets this far, so a dry run's name is never taken.
const DRY_RUN_ATTEMPT: u32 = u32::MAX >> 12;
/// A quota's status takes a moment to show that a pod has ended. Past this, it counts something that the plan does not.
const QUOTA_LAG: Millis = 15 * SECOND;
const EXCEEDED: &str = "exceeded quota";

impl Job {
    /// A dry run shows a pod's admitted size, or why it would be refused, before a core or money is set aside.
    pub(super) fn dry_run_if_due(&mut self, step: &mut Step) {
        // It would not count the pods that are still being created against a quota.
        let is_settling =
            || self.live_pods().any(|(_, pod)| pod.uid.is_none() && pod.started <= self.blockers.wanted_after);
        let groups = &self.blockers.groups;
        let is_wanted = self.blockers.wants_dry_run()
            || !groups.unasked.is_empty()
            || (groups.first().is_some() && step.is_due(groups.retry_at));
        if self.is_stopped() || !is_wanted || is_settling() || !self.blockers.dry_run.is_free(step) {
            return;
        }
        let Some(index) = self.task_to_ask_about() else { return self.blockers.note_admitted(step.now) };
        self.blockers.dry_run.begin();
        self.sent_dry_run = Some((index, step.now));
        self.call(
            JobCall::DryRun(manifest::gated(manifest::pod(self, (index, DRY_RUN_ATTEMPT), &[index])).into()),
            step,
        );
    }

    /// Its deadline, if it is new and admission has yet to answer.
    pub(super) fn awaited_deadline(&mut self, step: &mut Step) -> Option<Millis> {
        let is_awaited = !self.is_stopped() && !self.blockers.has_answer() && self.arrival.is_recent(step);
        is_awaited.then_some(self.deadline)
    }

    /// `awaited` is the earliest of those deadlines.
    pub(super) fn take_turn(&mut self, awaited: Option<Millis>, step: &mut Step) {
        if self.blockers.has_answer() {
            self.arrival.take_turn(awaited.is_some_and(|deadline| deadline < self.deadline), step);
        }
    }

    pub(super) fn may_be_planned(&self) -> bool {
        self.arrival.has_turn() && self.blockers.has_answer()
    }

    fn task_to_ask_about(&mut self) -> Option<u32> {
        loop {
            let groups = &self.blockers.groups;
            if groups.unasked.is_empty() && self.blockers.wants_dry_run() {
                let refused = self.blockers.current.as_ref().and_then(|blocker| blocker.index);
                if let Some(index) = refused.or_else(|| self.any_open()) {
                    return Some(index);
                }
            }
            let kind = groups.unasked.last().copied().or(groups.next_to_retry())?;
            match self.any_unsettled(|group| groups.kind_of(group) == kind) {
                Some(index) => return Some(index),
                None => self.blockers.groups.clear(kind),
            }
        }
    }

    fn any_open(&self) -> Option<u32> {
        self.any_unsettled(|group| !self.blockers.groups.is_refused(group))
    }

    pub(super) fn note_dry_run(&mut self, admitted: Result<Box<Pod>, Failure>, step: &mut Step) {
        let Some((index, sent)) = self.sent_dry_run.take() else { return };
        match admitted {
            Ok(pod) => {
                self.adopt_shape(&pod, true);
                self.blockers.quota_lag = None;
            }
            // Quotas come last in admission, so all else has passed. The plan keeps within this one.
            Err(failure) if self.is_planned_for(&failure) && !self.is_quota_at_odds() => {}
            Err(failure) => {
                if failure.is_refusal() {
                    self.note_refusal(&failure, index, step.now);
                }
                // With only refused groups left to ask about, asking again at once would spin.
                let is_about_group =
                    failure.is_refusal() && self.blockers.current.is_none() && self.any_open().is_some();
                return if is_about_group {
                    self.blockers.dry_run.succeed(0)
                } else {
                    self.blockers.dry_run.fail(step)
                };
            }
        }
        self.blockers.groups.clear(self.group_of(index));
        self.blockers.note_admitted(sent);
        self.blockers.dry_run.succeed(if self.blockers.current.is_some() { sent + 2 * SECOND } else { 0 });
    }

    /// Whether a refusal is by a quota that is among the job's limits.
    fn is_planned_for(&self, failure: &Failure) -> bool {
        let quota = failure.message.split_once(EXCEEDED).and_then(|(_, rest)| rest.split([':', ',']).nth(1));
        quota.is_some_and(|quota| {
            let name = format!("{} {}/{} ", Limit::QUOTA, self.namespace, quota.trim());
            self.placement.limits.iter().any(|limit| limit.name.starts_with(&name))
        })
    }

    fn is_quota_at_odds(&self) -> bool {
        self.blockers.quota_lag.is_some_and(|(since, last)| last - since > QUOTA_LAG)
    }

    /// Takes in the refusal of a real pod, and says whether it is worth another try in a moment.
    pub(super) fn is_quota_lag(&mut self, failure: &Failure, now: Millis) -> bool {
        if !self.is_planned_for(failure) {
            return false;
        }
        let running = self.blockers.quota_lag.filter(|(_, last)| now - last <= QUOTA_LAG);
        self.blockers.quota_lag = Some((running.map_or(now, |(since, _)| since), now));
        !self.is_quota_at_odds()
    }

    /// It holds up the whole job only if none of its other groups is left to try.
    pub(super) fn note_refusal(&mut self, failure: &Failure, index: u32, now: Millis) {
        let group = self.group_of(index);
        if failure.message.contains(EXCEEDED) || !self.blockers.groups.refuse(group, &failure.message, now) {
            return self.block_for(failure, Some(index), now);
        }
        let is_hopeful = self.blockers.admitted_at.is_some() || !self.blockers.groups.unasked.is_empty();
        if !is_hopeful || (self.any_open().is_none() && self.live_pods().all(|(_, pod)| pod.uid.is_none())) {
            self.block_for(failure, None, now);
        }
    }

    /// `index` is the task to ask about again.
    pub(super) fn block_for(&mut self, failure: &Failure, index: Option<u32>, now: Millis) {
        let reason = if failure.message.contains(EXCEEDED) { QUOTA } else { REFUSED };
        let admitted = self.live_pods().filter(|(_, pod)| pod.progress != Progress::Gated).count() as u32;
        let has_spent = self.record.cost() > 0.0;
        self.blockers.block(reason, failure.message.clone(), admitted, has_spent, now);
        self.blockers.current.iter_mut().for_each(|blocker| blocker.index = index);
    }
}
