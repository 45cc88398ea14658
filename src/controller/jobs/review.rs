//! Each pass: ends jobs, gives up pods that will not run, and deletes those that are done with.

use kube::Api;
use kube::api::{DeleteParams, Preconditions};
use tracing::warn;

use super::job::{Ending, PodKey};
use super::{Job, manifest};
use crate::api::VM_TYPE_LABEL;
use crate::api::job::{BagOfTasksJob, WhenLate};
use crate::api::quantity::Layout;
use crate::controller::cluster::Cluster;
use crate::controller::now;
use crate::controller::pass::Controller;
use crate::controller::pod::{CANNOT_PULL, CANNOT_START, Outcome, Pod, Progress, UNSCHEDULABLE};
use crate::controller::writer::{Queue, is_due};
use crate::planner::{DAY, HOUR, MINUTE, Millis, SECOND};
use crate::policy::{HostId, JobId};

/// A kubelet that restarts is unready for a moment while its containers run on.
pub const NODE_GRACE: Millis = 15 * SECOND;
/// The scheduler's cache may lag behind a pod that has just ended, and it backs off for up to ten seconds.
const SCHEDULING_GRACE: Millis = 12 * SECOND;
const PULL_GRACE: Millis = 30 * SECOND;
/// Large images take minutes.
const START_GRACE: Millis = 15 * MINUTE;
/// A pod that the watch has not shown by then is looked for.
const WATCH_GRACE: Millis = 30 * SECOND;
/// Pods kept for their logs.
const KEPT_SUCCEEDED: usize = 3;
const KEPT_FAILED: usize = 5;
/// Deletions queued for one job. The rest wait for a later pass.
const MOST_DELETIONS: usize = 64;

enum Chore {
    Delete(Queue),
    LookFor,
}

impl Job {
    fn judge_ending(&self, now: Millis, wake: &mut Millis) -> Option<Ending> {
        let ([waiting, active, _, failed], total) = (self.counts(), self.total());
        let ending = |reason: &str, message: String, at: Millis| {
            Some(Ending { is_complete: reason == "Completed", reason: reason.into(), message, at })
        };
        let last_result = self.last_result.unwrap_or(now);
        if let Some(most) = self.spec.max_failed_tasks.filter(|most| failed > *most) {
            ending("TooManyFailedTasks", format!("{failed} tasks failed, and maxFailedTasks is {most}."), last_result)
        } else if waiting + active == 0 && failed > 0 {
            ending("TasksFailed", format!("{failed} of {total} tasks failed; see status.failedIndexes."), last_result)
        } else if waiting + active == 0 {
            ending("Completed", format!("All {total} tasks succeeded."), last_result)
        } else if self.spec.when_late == WhenLate::Fail && is_due(self.deadline, now, wake) {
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
    fn review_live_pods(&mut self, cluster: &Cluster, now: Millis, wake: &mut Millis) {
        let is_running = self.live_pods().any(|(_, pod)| pod.progress == Progress::Running);
        let (has_run, has_spent) = (is_running || !self.record.succeeded.is_clear(), self.record.cost() > 0.0);
        let is_stopped = self.ending.is_some() || self.spec.suspend;
        let (mut given_up, mut is_one_kept) = (Vec::new(), false);
        for (key, pod) in self.pods.iter_mut().filter(|(_, pod)| pod.is_live() && !pod.backoff.is_busy()) {
            pod.is_unwanted |= is_stopped || self.record.covers(key.0, key.1);
            let Some(name) = pod.node.as_ref().filter(|_| pod.progress != Progress::Gated) else { continue };
            let Some(node) = cluster
                .nodes
                .get(name)
                .filter(|node| !node.unready_since.is_some_and(|since| is_due(since + NODE_GRACE, now, wake)))
            else {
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
            let is_overdue = is_due(pod.since + grace, now, wake);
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
        if self.blockers.expire(has_run, now, wake) {
            (self.placed_at, self.is_dirty) = (None, true);
        }
    }

    fn chores(&self, now: Millis, wake: &mut Millis) -> Vec<(PodKey, Chore)> {
        let (mut chores, mut done) = (Vec::new(), Vec::new());
        let is_recorded = |key: &PodKey| self.stored_record.covers(key.0, key.1) || self.stored.finish_time.is_some();
        for (key, pod) in &self.pods {
            if !pod.backoff.is_free(now, wake) {
                continue;
            }
            if pod.uid.is_none() || (!pod.is_seen && is_due(pod.since + WATCH_GRACE, now, wake)) {
                chores.push((*key, Chore::LookFor));
            } else if pod.is_deleting {
            } else if pod.is_live() && (pod.is_unwanted || pod.progress == Progress::Gated) {
                chores.push((*key, Chore::Delete(Queue::Start)));
            } else if let (Progress::Ended(outcome), true) = (&pod.progress, is_recorded(key)) {
                done.push((pod.since, *key, *outcome));
            }
        }
        done.sort_unstable_by_key(|(since, key, _)| std::cmp::Reverse((*since, *key)));
        let (mut succeeded, mut failed) = (0..KEPT_SUCCEEDED, 0..KEPT_FAILED);
        done.retain(|(.., outcome)| match outcome {
            Outcome::Succeeded => succeeded.next().is_none(),
            Outcome::Failed => failed.next().is_none(),
            Outcome::Lost | Outcome::Rejected => true,
        });
        let queued = self.pods.values().filter(|pod| !pod.is_live() && pod.backoff.is_busy()).count();
        chores.extend(
            done.iter()
                .rev()
                .take(MOST_DELETIONS.saturating_sub(queued))
                .map(|(_, key, _)| (*key, Chore::Delete(Queue::Cleanup))),
        );
        chores
    }
}

impl Controller {
    pub fn review_jobs(&mut self, now: Millis) {
        for id in self.jobs.by_id.keys().copied().collect::<Vec<_>>() {
            let Some(job) = self.jobs.by_id.get_mut(&id) else { continue };
            if job.ending.is_none() {
                job.ending = job.judge_ending(now, &mut self.wake);
                if let Some(ending) = &job.ending {
                    let experience = &mut self.accounting.ledger.experience;
                    experience.learn_from_job(&job.record.errors);
                    // A job that was edited or suspended, or that failed, says nothing of margins.
                    if let Some(risk) =
                        self.context.options.settings.risk.filter(|_| ending.is_complete && job.generation == Some(1))
                    {
                        experience.learn_from_deadline(
                            &job.for_policy(Layout::default().vector(&job.demand), 0.0, now),
                            ending.at,
                            risk,
                        );
                    }
                    (self.accounting.is_dirty, job.is_dirty) = (true, true);
                    job.backoff.hurry();
                }
            }
            job.review_live_pods(&self.cluster, now, &mut self.wake);
            // A dry run would not count the pods that are still being created against a quota.
            let is_settling =
                job.live_pods().any(|(_, pod)| pod.uid.is_none() && pod.started <= job.blockers.wanted_after);
            let is_live = job.ending.is_none() && !job.spec.suspend;
            let wants_dry_run = is_live
                && job.blockers.wants_dry_run()
                && !is_settling
                && job.blockers.dry_run.is_free(now, &mut self.wake);
            for retry in job.record.retries.values().filter(|_| is_live) {
                is_due(retry.not_before.as_millisecond(), now, &mut self.wake);
            }
            let expiry = job.stored.finish_time.zip(job.spec.ttl_seconds_after_finished);
            let has_expired = expiry.is_some_and(|(end, ttl)| {
                is_due(end.as_millisecond() + Millis::from(ttl) * SECOND, now, &mut self.wake)
            });
            let has_expired = has_expired && job.backoff.is_free(now, &mut self.wake);
            for (key, chore) in job.chores(now, &mut self.wake) {
                self.do_chore(id, key, chore);
            }
            if wants_dry_run {
                self.dry_run(id, now);
            }
            if has_expired {
                self.delete_job(id);
            }
        }
    }

    pub fn evict(&mut self, host: HostId, job: JobId, now: Millis) {
        let Some((vm, job)) = self.vms.get(&host).zip(self.jobs.by_id.get_mut(&job)) else { return };
        for pod in job.pods.values_mut().filter(|pod| pod.is_live() && pod.node == vm.status.node_name) {
            pod.is_unwanted = true;
            // Another VM of the type would expire under this task too, and so on for ever.
            if now - pod.started > vm.terms.lifetime / 2 {
                job.blockers.avoid_type(&vm.terms.name, now + 30 * DAY);
                job.placed_at = None;
            }
        }
        self.wake = 0;
    }

    /// Stops whatever has landed on a node that is leaving. Says whether all its pods are deleted or recorded.
    pub fn clear_node(&mut self, node: &str) -> bool {
        let mut is_clear = true;
        for job in self.jobs.by_id.values_mut() {
            for (key, pod) in job.pods.iter_mut().filter(|(_, pod)| pod.node.as_deref() == Some(node)) {
                if pod.is_live() && !pod.is_deleting {
                    self.wake = if std::mem::replace(&mut pod.is_unwanted, true) { self.wake } else { 0 };
                    is_clear = false;
                } else if !pod.is_live() && !job.stored_record.covers(key.0, key.1) && job.stored.finish_time.is_none()
                {
                    job.backoff.hurry();
                    is_clear = false;
                }
            }
        }
        is_clear
    }

    fn do_chore(&mut self, id: JobId, key: PodKey, chore: Chore) {
        let Some(job) = self.jobs.by_id.get_mut(&id) else { return };
        let (context, name) = (self.context.clone(), manifest::pod_name(job, key));
        let api = Api::<Pod>::namespaced(context.client.clone(), &job.namespace);
        let Some(pod) = job.pods.get_mut(&key) else { return };
        pod.backoff.begin();
        // A live pod is deleted only as it was last seen: it may have been pinned, or have succeeded, since.
        let as_seen =
            Preconditions { uid: pod.uid.clone(), resource_version: pod.version.clone().filter(|_| pod.is_live()) };
        let call = async move {
            match chore {
                Chore::LookFor => context.writer.call(Queue::Record, api.get(&name)).await.map(Some),
                Chore::Delete(queue) => context
                    .writer
                    .call(queue, api.delete(&name, &DeleteParams::default().preconditions(as_seen)))
                    .await
                    .map(|_| None),
            }
        };
        self.spawn(call, move |controller, outcome| {
            let Some(job) = controller.jobs.by_id.get_mut(&id) else { return };
            let Some(pod) = job.pods.get_mut(&key).filter(|pod| pod.backoff.is_busy()) else { return };
            match outcome {
                Ok(found) => {
                    pod.backoff.succeed(0);
                    pod.is_deleting |= found.is_none();
                    found.into_iter().for_each(|found| job.observe(key, &found, true, None, now()));
                }
                Err(failure) if failure.is_not_found() && !pod.is_seen => job.forget_pod(key),
                Err(failure) => {
                    if !failure.is_conflict() && !failure.is_not_found() {
                        warn!(namespace = job.namespace, job = job.name, task = key.0, %failure, "cannot read or delete a pod");
                    }
                    pod.backoff.fail(now());
                }
            }
        });
    }

    fn delete_job(&mut self, id: JobId) {
        let Some(job) = self.jobs.by_id.get_mut(&id) else { return };
        job.backoff.begin();
        let (context, name) = (self.context.clone(), job.name.clone());
        let api = Api::<BagOfTasksJob>::namespaced(context.client.clone(), &job.namespace);
        // The version keeps a TTL that was raised a moment ago from being missed.
        let params = DeleteParams::background()
            .preconditions(Preconditions { uid: Some(job.uid.clone()), resource_version: job.version.clone() });
        self.spawn(
            async move { context.writer.call(Queue::Cleanup, api.delete(&name, &params)).await.is_ok() },
            move |controller, is_deleted| {
                let Some(job) = controller.jobs.by_id.get_mut(&id) else { return };
                if is_deleted { job.backoff.succeed(now() + MINUTE) } else { job.backoff.fail(now()) }
            },
        );
    }
}
