//! Ends jobs, and gives up the pods that will not run or must leave their node.

use super::job::{Ending, Job};
use crate::api::VM_TYPE_LABEL;
use crate::api::job::WhenLate;
use crate::api::quantity::Layout;
use crate::api::vm_type::Catalogued;
use crate::controller::cluster::Cluster;
use crate::controller::pod::{CANNOT_PULL, CANNOT_START, Outcome, Progress, UNSCHEDULABLE};
use crate::controller::reports::{Measurement, Report};
use crate::controller::step::Step;
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};

/// The scheduler's cache may lag behind a pod that has just ended, and it backs off for up to ten seconds.
const SCHEDULING_GRACE: Millis = 12 * SECOND;
const PULL_GRACE: Millis = 30 * SECOND;
/// Large images take minutes.
const START_GRACE: Millis = 15 * MINUTE;

impl Job {
    pub(super) fn end_if_due(&mut self, step: &mut Step) {
        if self.has_ended() {
            return;
        }
        self.ending = self.judge_ending(step);
        let Some(ending) = &self.ending else { return };
        step.report(Report::Measured(Measurement::JobEnded {
            job: Box::new(self.for_policy(Layout::default().vector(&self.demand), 0.0, step.now)),
            completed_at: (ending.is_complete && self.generation == Some(1)).then_some(ending.at),
        }));
        self.is_dirty = true;
        self.backoff.hurry();
    }

    fn judge_ending(&self, step: &mut Step) -> Option<Ending> {
        let now = step.now;
        let ([waiting, active, _, failed], total) = (self.counts(), self.total());
        let ending = |reason: &str, message: String, at: Millis| {
            Some(Ending { is_complete: reason == "Completed", reason: reason.into(), message, at })
        };
        let fault = self.record.last_fault.as_ref().map(|fault| format!(" {fault}")).unwrap_or_default();
        let last_result = self.last_result.unwrap_or(now);
        if let Some(most) = self.spec.max_failed_tasks.filter(|most| failed > *most) {
            ending(
                "TooManyFailedTasks",
                format!("{failed} tasks failed, and maxFailedTasks is {most}.{fault}"),
                last_result,
            )
        } else if waiting + active == 0 && failed > 0 {
            ending(
                "TasksFailed",
                format!("{failed} of {total} tasks failed; see status.failedIndexes.{fault}"),
                last_result,
            )
        } else if waiting + active == 0 {
            ending("Completed", format!("All {total} tasks succeeded."), last_result)
        } else if self.spec.when_late == WhenLate::Fail && step.is_due(self.deadline) {
            ending(
                "DeadlineExceeded",
                format!("{} of {total} tasks were unfinished at the deadline.", waiting + active),
                now,
            )
        } else {
            None
        }
    }

    /// Gives up the pods that are on lost nodes, cannot start, or are no longer wanted.
    pub(super) fn review_live_pods(&mut self, cluster: &Cluster, step: &mut Step) {
        let now = step.now;
        let is_running = self.live_pods().any(|(_, pod)| pod.progress == Progress::Running);
        let (has_run, has_spent) = (is_running || !self.record.succeeded.is_clear(), self.record.cost() > 0.0);
        let is_stopped = self.is_stopped();
        let (mut given_up, mut is_one_kept) = (Vec::new(), false);
        for (key, pod) in self.pods.iter_mut().filter(|(_, pod)| pod.is_live() && !pod.backoff.is_busy()) {
            pod.is_unwanted |= is_stopped || self.record.covers(key.0, key.1);
            let Some(name) = pod.node.as_ref().filter(|_| pod.progress != Progress::Gated) else { continue };
            let Some(node) = cluster.node(name).filter(|node| !node.is_lost(step)) else {
                pod.progress = Progress::Ended(Outcome::Lost);
                given_up.push((*key, Outcome::Lost));
                continue;
            };
            let (reason, cause, grace) = match &pod.progress {
                _ if pod.is_unwanted || pod.is_deleting => continue,
                Progress::Stuck(UNSCHEDULABLE, cause) => (UNSCHEDULABLE, cause.as_str(), SCHEDULING_GRACE),
                Progress::Stuck(reason, cause) => (*reason, cause.as_str(), PULL_GRACE),
                Progress::Starting => {
                    (CANNOT_START, "a pod did not start within 15 minutes; see its events", START_GRACE)
                }
                _ => continue,
            };
            let is_overdue = step.is_due(pod.since + grace);
            // Where other pods run, one that is stuck says more of its node or its task than of its job.
            let is_blocker = match reason {
                UNSCHEDULABLE => is_overdue && !has_run,
                _ => is_overdue || (grace == PULL_GRACE && !has_run),
            };
            if is_blocker {
                self.is_dirty |= self.blockers.current.is_none();
                self.blockers.block(reason, cause.to_owned(), if has_run { u32::MAX } else { 1 }, has_spent, now);
            }
            let vm_type = node.view.labels.get(VM_TYPE_LABEL);
            // One pod stays on an own node, for the kubelet to keep trying and for the user to look at.
            let may_stay = grace == PULL_GRACE && !has_run && vm_type.is_none();
            if !is_overdue || (may_stay && !std::mem::replace(&mut is_one_kept, true)) {
                continue;
            }
            pod.is_unwanted = true;
            given_up.push((*key, Outcome::Rejected));
            if reason == UNSCHEDULABLE || (reason == CANNOT_PULL && has_run) {
                // One VM may be at fault by itself. A second shows that renting more would not help.
                if let Some(vm_type) = vm_type.filter(|_| self.blockers.has_avoided_other_than(name)) {
                    self.blockers.avoid_type(vm_type, now + HOUR);
                }
                self.blockers.avoid_node(name, now);
                self.placed_at = None;
            }
        }
        given_up.into_iter().for_each(|(key, outcome)| self.enter(key, outcome, now));
        if self.blockers.expire(has_run, step) {
            (self.placed_at, self.is_dirty) = (None, true);
        }
    }

    pub(super) fn evict(&mut self, node: Option<&str>, terms: &Catalogued, step: &mut Step) {
        for pod in self.pods.values_mut().filter(|pod| pod.is_live() && pod.node.as_deref() == node) {
            pod.is_unwanted = true;
            // Another VM of the type would expire under this task too, and so on for ever.
            if step.now - pod.started > terms.lifetime / 2 {
                self.blockers.avoid_type(&terms.name, step.now + 30 * DAY);
                self.placed_at = None;
            }
        }
        step.wake_now();
    }

    pub(super) fn is_clear_of(&self, node: &str) -> bool {
        let mut pods = self.pods.iter().filter(|(_, pod)| pod.node.as_deref() == Some(node));
        pods.all(|(key, pod)| if pod.is_live() { pod.is_deleting } else { self.is_recorded(*key) })
    }

    pub(super) fn clear(&mut self, node: &str, step: &mut Step) {
        let mut ended = Vec::new();
        for (key, pod) in self.pods.iter_mut().filter(|(_, pod)| pod.node.as_deref() == Some(node)) {
            if !pod.is_live() {
                ended.push(*key);
            } else if !pod.is_deleting && !std::mem::replace(&mut pod.is_unwanted, true) {
                step.wake_now();
            }
        }
        if !ended.into_iter().all(|key| self.is_recorded(key)) {
            self.backoff.hurry();
        }
    }
}
