//! Ends jobs, and gives up the pods that are lost or must leave their node.

use super::faults::BadEnd;
use super::job::{Ending, Job};
use crate::api::job::WhenLate;
use crate::api::quantity::Layout;
use crate::api::vm_type::Catalogued;
use crate::controller::cluster::Cluster;
use crate::controller::pod::{Blame, Outcome, Progress};
use crate::controller::reports::{Measurement, Report};
use crate::controller::step::Step;
use crate::planner::{DAY, Millis};
use crate::policy::TaskSet;

impl Job {
    pub(super) fn end_if_due(&mut self, step: &mut Step) {
        if self.has_ended() {
            return;
        }
        self.ending = match &self.spec.plain {
            Some(rules) => self.judge_as_a_job(rules, step),
            None => self.judge_ending(step),
        };
        let Some(ending) = &self.ending else { return };
        if self.spec.plain.is_some() && !ending.is_complete {
            // As Kubernetes counts those that a Job's failure cuts short.
            let cut_short = self.pods.values().filter(|pod| pod.is_wanted()).count() as u32;
            self.record.failed_pods = self.record.failed_pods.saturating_add(cut_short);
        }
        let fit = TaskSet { demand: Layout::default().vector(&self.demand), placement: self.placement.clone() };
        let mut job = self.for_policy(fit, 0.0, step.now);
        if self.runs.is_some() {
            // They are the errors of runs, and say nothing of what tasks declare.
            job.errors = Default::default();
        }
        step.report(Report::Measured(Measurement::JobEnded {
            job: Box::new(job),
            completed_at: (ending.is_complete && !self.is_edited && self.spec.has_deadline()).then_some(ending.at),
        }));
    }

    fn judge_ending(&self, step: &mut Step) -> Option<Ending> {
        let now = step.now;
        let ([waiting, active, _, failed], total) = (self.counts(), self.total());
        let ending = |reason: &str, message: String, at: Millis| {
            Some(Ending { is_complete: reason == "Completed", reason: reason.into(), message, at })
        };
        let fault = self.record.last_fault.as_ref().map(|fault| format!(" {fault}")).unwrap_or_default();
        let last_result = self.last_result.unwrap_or(now);
        if let Some(cause) = &self.fatal {
            ending("PodFailurePolicy", cause.clone(), last_result)
        } else if let Some(most) = self.spec.max_failed_tasks.filter(|most| failed > *most) {
            ending(
                "TooManyFailedTasks",
                format!("{failed} tasks failed, and maxFailedTasks is {most}.{fault}"),
                last_result,
            )
        } else if waiting + active == 0 && failed > 0 {
            ending("TasksFailed", format!("{failed} of {total} tasks failed; see status.failures.{fault}"), last_result)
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

    /// Gives up the pods that are on lost nodes, or are no longer wanted.
    pub(super) fn review_live_pods(&mut self, cluster: &Cluster, step: &mut Step) {
        let (is_stopped, mut lost) = (self.is_stopped(), Vec::new());
        for (key, pod) in self.pods.iter_mut().filter(|(_, pod)| pod.is_live() && !pod.backoff.is_busy()) {
            pod.is_unwanted |= is_stopped || self.record.covers(key.0, key.1);
            let Some(name) = pod.place().filter(|_| pod.progress != Progress::Gated) else { continue };
            let node = cluster.node(name);
            if let Some(node) = node.filter(|node| !node.is_lost(step)) {
                pod.is_on_vm = !node.is_own();
                continue;
            }
            // A task can bring its node down. One that is deleted was taken away, as spot VMs are.
            let is_suspect = node.is_some() && pod.progress == Progress::Running && pod.later_tasks.is_empty();
            let cause = format!("Its node {name} stopped answering.");
            let blame = if is_suspect { Blame::Possible } else { Blame::None };
            lost.push((*key, BadEnd::loss("NodeLost", cause, blame), pod.is_unwanted));
            pod.progress = Progress::Ended(Outcome::Lost);
        }
        for (key, end, is_our_doing) in lost {
            self.enter_bad_end(key, end, is_our_doing, step.now);
            // That may be the end of the job.
            step.wake_now();
        }
    }

    pub(super) fn evict(&mut self, node: Option<&str>, terms: &Catalogued, step: &mut Step) {
        for pod in self.pods.values_mut().filter(|pod| pod.is_live() && pod.place() == node) {
            pod.is_unwanted = true;
            // Another VM of the type would expire under this task too, and so on for ever.
            if step.now - pod.started > terms.lifetime / 2 {
                self.blockers.avoid_type(&terms.name, step.now + 30 * DAY);
            }
        }
        step.wake_now();
    }

    pub(super) fn is_clear_of(&self, node: &str) -> bool {
        let mut pods = self.pods.iter().filter(|(_, pod)| pod.place() == Some(node));
        pods.all(|(key, pod)| if pod.is_live() { pod.is_deleting } else { self.is_recorded(*key) })
    }

    pub(super) fn clear(&mut self, node: &str, step: &mut Step) {
        let mut ended = Vec::new();
        for (key, pod) in self.pods.iter_mut().filter(|(_, pod)| pod.place() == Some(node)) {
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
