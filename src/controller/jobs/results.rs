//! Follows task pods, and enters their results in the record.

use kube::ResourceExt;

use super::Job;
use super::job::{PodKey, TaskPod};
use crate::api::record::Retry;
use crate::api::timestamp;
use crate::controller::cluster::Usage;
use crate::controller::pass::Controller;
use crate::controller::pod::{Outcome, Pod, Progress};
use crate::controller::watches::Change;
use crate::controller::writer::is_newer;
use crate::planner::{MINUTE, Millis, SECOND, run_time};
use crate::policy::{Errors, Experience};

/// What a change in a pod can teach: where to note it, and the speed of the pod's node.
type Lesson<'a> = Option<(&'a mut Experience, f64)>;

impl Job {
    pub(super) fn observe(&mut self, key: PodKey, pod: &Pod, is_from_watch: bool, lesson: Lesson, now: Millis) {
        let created = pod.creation_timestamp().map_or(now, |time| time.0.as_millisecond());
        let is_new = !self.pods.contains_key(&key);
        let known = self.pods.entry(key).or_insert_with(|| TaskPod { since: now, ..TaskPod::new(None, created) });
        known.is_seen |= is_from_watch;
        if !is_newer(&pod.metadata.resource_version, &known.version) {
            return;
        }
        (known.uid, known.version) = (pod.uid(), pod.resource_version());
        known.is_deleting |= pod.metadata.deletion_timestamp.is_some();
        if let Some(node) = pod.node() {
            known.node = Some(node.clone());
        }
        let progress = pod.progress();
        // An ending stands, except that a task given up with its node may turn out to have succeeded.
        if progress == known.progress || (!known.is_live() && progress != Progress::Ended(Outcome::Succeeded)) {
            return;
        }
        let before = std::mem::replace(&mut known.progress, progress.clone());
        if !matches!((&before, &progress), (Progress::Stuck(..), Progress::Stuck(..))) {
            known.since = now;
        }
        let has_run = matches!(progress, Progress::Running | Progress::Ended(Outcome::Succeeded));
        let (started, running_at, node) = (known.started, known.running_at, known.node.clone());
        if progress == Progress::Running && !is_new {
            known.running_at = Some(now);
        }
        if has_run && before != Progress::Running && !is_new {
            self.is_dirty |= self.blockers.current.is_some();
            self.blockers.note_pod_ran();
        }
        match (&progress, lesson.filter(|_| !is_new)) {
            (Progress::Running, Some((experience, _))) if running_at.is_none() => {
                experience.learn_startup(now - started)
            }
            (Progress::Ended(Outcome::Succeeded), Some((experience, speed))) if !self.record.is_settled(key.0) => {
                let declared = run_time(self.groups[self.group_of(key.0)].runtime, speed);
                self.record
                    .errors
                    .add(Errors::of(declared, now - running_at.unwrap_or(started + experience.startup())));
            }
            _ => {}
        }
        if let Progress::Ended(outcome) = progress {
            if let Some(node) = node.filter(|_| outcome == Outcome::Rejected && !self.record.covers(key.0, key.1)) {
                self.blockers.note_rejection(&node, pod.cause(), self.record.cost() > 0.0, now);
                self.placed_at = None;
            }
            self.enter(key, outcome, pod.finished_at().filter(|_| is_new).unwrap_or(now));
        }
    }

    pub(super) fn enter(&mut self, (index, attempt): PodKey, outcome: Outcome, at: Millis) {
        let record = &mut self.record;
        if record.is_settled(index)
            || self.ending.is_some()
            || (outcome != Outcome::Succeeded && record.covers(index, attempt))
        {
            return;
        }
        self.is_dirty = true;
        self.last_result = self.last_result.max(Some(at));
        let failures =
            record.retries.remove(&index).map_or(0, |retry| retry.failures) + u32::from(outcome == Outcome::Failed);
        let doubled = |times: u32| (SECOND << times.min(10)).min(5 * MINUTE);
        let pause = match outcome {
            Outcome::Succeeded => return record.succeeded.insert(index as usize),
            Outcome::Failed if failures > self.spec.backoff_limit_per_task => {
                return record.failed.insert(index as usize);
            }
            Outcome::Failed => doubled(failures),
            // Only a task that keeps being lost waits, so that it cannot spin.
            Outcome::Lost | Outcome::Rejected => attempt.saturating_sub(failures).checked_sub(3).map_or(0, doubled),
        };
        record.retries.insert(
            index,
            Retry { index, attempt: attempt.saturating_add(1), failures, not_before: timestamp(at + pause) },
        );
        self.backoff.hurry();
    }
}

impl Controller {
    pub fn observe_pod(&mut self, change: Change<Pod>) {
        let Change::Applied(pod) = &change else { return self.forget_pods(&change) };
        let owned = pod.task().and_then(|(owner, index, attempt)| Some((self.jobs.by_uid(owner)?, (index, attempt))));
        match owned.filter(|(job, (index, _))| *index < job.total()) {
            Some((job, key)) => {
                let speed = pod.node().and_then(|node| self.cluster.nodes.get(node)).map(|node| node.speed);
                job.observe(
                    key,
                    pod,
                    true,
                    speed.map(|speed| (&mut self.accounting.ledger.experience, speed)),
                    self.event_time,
                );
            }
            None => {
                let usage = pod.spec.node_name.clone().filter(|_| !pod.has_ended());
                let usage = usage.map(|node| Usage {
                    node,
                    requests: pod.spec.requests().unwrap_or_default(),
                    is_daemon: pod.is_daemon(),
                });
                self.cluster.set_usage(&pod.uid().unwrap_or_default(), usage);
            }
        }
    }

    fn forget_pods(&mut self, change: &Change<Pod>) {
        if let Change::Deleted { uid, last } = change {
            self.cluster.set_usage(uid, None);
            if let Some((owner, index, attempt)) = last.as_ref().and_then(Pod::task)
                && let Some(job) = self.jobs.by_uid(owner)
                && job.pods.get(&(index, attempt)).is_some_and(|known| known.uid.as_ref() == Some(uid))
            {
                job.forget_pod((index, attempt));
            }
            return;
        }
        self.cluster.forget_pods(|uid| change.removes(uid));
        for job in self.jobs.by_id.values_mut() {
            // A pod that the watch has never shown may be newer than the list.
            let gone = job
                .pods
                .iter()
                .filter(|(_, pod)| pod.is_seen && pod.uid.as_ref().is_some_and(|uid| change.removes(uid)));
            gone.map(|(key, _)| *key).collect::<Vec<_>>().into_iter().for_each(|key| job.forget_pod(key));
        }
    }
}
