//! Follows task pods, and enters their results in the record.

use std::sync::Arc;

use kube::ResourceExt;

use super::faults::BadEnd;
use super::job::{Job, TaskPod, Witness};
use crate::api::job_rules::JobRules;
use crate::api::record::Retry;
use crate::api::timestamp;
use crate::controller::change::is_newer;
use crate::controller::effects::PodKey;
use crate::controller::pod::{AWAITS_VOLUME, CANNOT_PULL, CANNOT_START, GATED, Outcome, Pod, Progress};
use crate::controller::reports::{Measurement, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

/// Where news of a pod comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// Only this is prompt enough to time a task by. It has the speed of the pod's node, if that is known, and what
    /// pods usually take to begin.
    Watch {
        speed: Option<f64>,
        startup: Millis,
    },
    Lookup,
    OwnWrite,
}

impl Job {
    /// For a pod with the task's name, in the job's namespace. One that is known stays ours, whatever is edited.
    pub(super) fn owns(&self, key: PodKey, pod: &Pod) -> bool {
        pod.owner() == Some(&self.uid)
            || self.pods.get(&key).is_some_and(|known| known.uid.is_some() && known.uid == pod.metadata.uid)
    }

    /// Moves on to the next attempt, and so to another name.
    pub(super) fn give_up_name(&mut self, key: PodKey, now: Millis) {
        self.forget_pod(key);
        self.enter(key, Outcome::Lost, now);
    }

    pub(super) fn observe_pod(&mut self, key: PodKey, pod: &Pod, source: Source, step: &mut Step) {
        let now = step.now;
        let is_replaced = |known: &TaskPod| {
            known.uid.is_some()
                && known.uid != pod.metadata.uid
                && is_newer(&pod.metadata.resource_version, &known.version)
        };
        if self.pods.get(&key).is_some_and(is_replaced) {
            self.forget_pod(key);
        }
        let created = pod.creation_timestamp().map_or(now, |time| time.0.as_millisecond());
        let is_new = !self.pods.contains_key(&key);
        let known = self.pods.entry(key).or_insert_with(|| TaskPod { since: now, ..TaskPod::new(None, created) });
        if known.uid.is_none() && self.runs.is_some() {
            self.adopt_tasks(key, pod);
        }
        let Some(known) = self.pods.get_mut(&key) else { return };
        known.is_seen |= source != Source::OwnWrite;
        if !is_newer(&pod.metadata.resource_version, &known.version) {
            return;
        }
        (known.uid, known.version) = (pod.uid(), pod.resource_version());
        known.is_deleting |= pod.metadata.deletion_timestamp.is_some();
        // An earlier leader may have stopped it.
        known.is_unwanted |= is_new && known.is_deleting;
        (known.is_ready, known.restarts) = (pod.is_ready(), pod.restarts());
        if let Some(node) = pod.node() {
            known.node = Some(node.clone());
        }
        // A Job takes a pod's word for its success, even in the middle of an eviction.
        let is_believed = |rules: &Arc<JobRules>| !(known.is_unwanted || (known.is_deleting && rules.counts_deletions));
        let has_succeeded = pod.has_succeeded() && self.spec.plain.as_ref().is_some_and(is_believed);
        let progress = if has_succeeded { Progress::Ended(Outcome::Succeeded) } else { pod.progress() };
        // An ending stands, except that a task given up with its node may turn out to have succeeded.
        if progress == known.progress || (!known.is_live() && progress != Progress::Ended(Outcome::Succeeded)) {
            return;
        }
        let before = std::mem::replace(&mut known.progress, progress.clone());
        let is_same_wait = match (&before, &progress) {
            (Progress::Stuck(CANNOT_PULL | CANNOT_START, _), Progress::Stuck(CANNOT_PULL | CANNOT_START, _)) => true,
            (Progress::Stuck(was, _), Progress::Stuck(is, _)) => was == is,
            _ => false,
        };
        if !is_same_wait {
            let was_for_others = matches!(before, Progress::Queued | Progress::Stuck(GATED | AWAITS_VOLUME, _));
            if was_for_others && known.is_live() {
                self.proof.note_wait(now - known.since);
            }
            // Its VM may be gone, so that it is let through is all that it can show.
            if known.witness.take() == Some(Witness::Parked) && known.is_live() {
                self.blockers.note_cause_gone();
            }
            known.since = now;
        }
        let has_run = matches!(progress, Progress::Running | Progress::Ended(Outcome::Succeeded));
        let (started, running_at, node) = (known.started, known.running_at, known.node.clone());
        let is_our_doing = known.is_unwanted;
        if progress == Progress::Running && !is_new {
            known.running_at = Some(now);
        }
        if (has_run || progress == Progress::Ended(Outcome::Failed)) && before != Progress::Running && !is_new {
            self.proof.note_start(known.is_on_vm, now);
            self.blockers.note_pod_ran(node.as_deref().unwrap_or_default(), known.is_on_vm);
        }
        let mut timing = (None, 1.0);
        if let (Source::Watch { speed: Some(speed), startup }, false) = (source, is_new) {
            let took = now - running_at.unwrap_or(started + startup);
            timing = (Some(took.max(0)), speed);
            if progress == Progress::Running && running_at.is_none() {
                self.extra_startup.learn(now - started);
                step.report(Report::Measured(Measurement::PodStarted { took: now - started }));
            } else if progress == Progress::Ended(Outcome::Succeeded)
                && !self.record.is_settled(key.0)
                && self.runs.is_none()
            {
                self.groups.measure(
                    self.group_of(key.0),
                    took,
                    speed,
                    (&mut self.record.errors, &mut self.record.times),
                );
            }
        }
        if let Progress::Ended(outcome) = progress {
            if let Some(node) = node.filter(|_| outcome == Outcome::Rejected && !self.record.covers(key.0, key.1)) {
                self.blockers.note_rejection(&node, pod.cause(), self.record.cost() > 0.0, now);
            }
            let at = pod.finished_at().filter(|_| is_new).unwrap_or(now);
            match outcome {
                _ if self.runs.is_some() => self.enter_run(key, pod, outcome, timing, at),
                Outcome::Succeeded => self.enter(key, outcome, at),
                _ => self.enter_bad_end(key, BadEnd::of(pod, outcome), is_our_doing, at),
            }
        }
    }

    /// To a Job, a pod that others take away has failed.
    pub(super) fn note_deleted_pod(&mut self, key: PodKey, last: &Pod, now: Millis) {
        let was_taken = |pod: &TaskPod| pod.is_live() && !pod.is_unwanted && pod.progress != Progress::Gated;
        if self.spec.plain.is_some() && self.pods.get(&key).is_some_and(was_taken) {
            self.enter_bad_end(key, BadEnd::of(last, Outcome::Lost), false, now);
        }
        self.forget_pod(key);
    }

    pub(super) fn enter(&mut self, (index, attempt): PodKey, outcome: Outcome, at: Millis) {
        if self.record.is_settled(index)
            || self.ending.is_some()
            || (outcome != Outcome::Succeeded && self.record.covers(index, attempt))
        {
            return;
        }
        self.last_result = self.last_result.max(Some(at));
        let earlier = self.record.retries.remove(&index);
        let (failures, suspicion) = earlier.map_or((0, 0), |retry| (retry.failures, retry.suspicion));
        let failures = failures.saturating_add(u32::from(outcome == Outcome::Failed));
        let doubled = |times: u32| (SECOND << times.min(10)).min(5 * MINUTE);
        let pause = match outcome {
            Outcome::Succeeded => {
                self.end_backoff(at);
                return self.record.succeeded.insert(index as usize);
            }
            Outcome::Failed => self.count_failed_pod(failures, at).unwrap_or(doubled(failures)),
            // Only a task that keeps being lost waits, so that it cannot spin.
            Outcome::Lost | Outcome::Rejected => attempt.saturating_sub(failures).checked_sub(3).map_or(0, doubled),
        };
        if outcome == Outcome::Failed && failures > self.spec.backoff_limit_per_task {
            return self.record.failed.insert(index as usize);
        }
        self.record.retries.insert(
            index,
            Retry { index, attempt: attempt.saturating_add(1), failures, suspicion, not_before: timestamp(at + pause) },
        );
    }

    pub(super) fn wake_for_retries(&self, step: &mut Step) {
        for retry in self.record.retries.values().filter(|_| !self.is_stopped()) {
            step.is_due(retry.not_before.as_millisecond());
        }
    }
}
