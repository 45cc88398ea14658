//! Deletes the pods that are done with, and looks for those that the watch has not shown.

use tracing::{debug, warn};

use super::Parts;
use super::results::{self, Source};
use super::task_pod::Stage;
use crate::controller::cluster::Cluster;
use crate::controller::effects::{JobCall, PodKey};
use crate::controller::pod::{Outcome, Pod, Progress};
use crate::controller::replies::Failure;
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// A pod that the watch has not shown by then is looked for.
const WATCH_GRACE: Millis = 30 * SECOND;
/// So many deletions are queued for one job. The rest wait for a later pass.
const MOST_DELETIONS: usize = 64;
/// A deletion costs the API server about as much as a start. So while this many of a job's pods are this new, or wait
/// for the API server or the scheduler, up to this many finished ones stay.
const BACKLOG: usize = 32;
const NEW_FOR: Millis = 3 * SECOND;
const MOST_PUT_OFF: usize = 5_000;

enum Cleanup {
    Delete,
    LookFor,
}

pub fn review(parts: &mut Parts, cluster: &Cluster, step: &mut Step) {
    let may_keep = !cluster.quotas().any(|quota| quota.counts_ended(&parts.shape.profile().pod));
    for (key, cleanup) in due(parts, may_keep, step) {
        let (name, Some(pod)) = (parts.job.pod_name(key), parts.pods.get_mut(key)) else { continue };
        if let Stage::Stopping(reason) = pod.stage() {
            debug!(pod = name, ?reason, "stopping");
        }
        pod.begin_cleanup();
        let call = match cleanup {
            Cleanup::LookFor => JobCall::GetPod(key, pod.name_or(name)),
            Cleanup::Delete => JobCall::DeletePod { key, pod: pod.as_seen(name), is_live: pod.is_live() },
        };
        parts.job.call(call, step);
    }
}

fn due(Parts { job, tasks, pods, outbox, .. }: &Parts, may_keep: bool, step: &mut Step) -> Vec<(PodKey, Cleanup)> {
    let (mut due, mut done) = (Vec::new(), Vec::new());
    for (key, pod) in pods.iter() {
        if !pod.may_be_called(step) {
            continue;
        }
        if pod.uid().is_none() || (!pod.is_watched() && step.is_due(pod.since() + WATCH_GRACE)) {
            due.push((key, Cleanup::LookFor));
            continue;
        }
        match (pod.stage(), pod.progress()) {
            (Stage::Deleting(_), _) => {}
            (_, Progress::Ended(outcome)) => {
                done.extend(tasks.is_recorded(key).then_some((pod.since(), key, *outcome)))
            }
            (Stage::Stopping(_), _) | (_, Progress::Gated) => due.push((key, Cleanup::Delete)),
            _ => {}
        }
    }
    let backlog = pods.iter().filter(|(_, pod)| {
        matches!(pod.progress(), Progress::Gated | Progress::Queued) || !step.is_due(pod.started() + NEW_FOR)
    });
    if done.is_empty() || (may_keep && done.len() <= MOST_PUT_OFF && backlog.count() >= BACKLOG) {
        return due;
    }
    done.sort_unstable_by_key(|(since, key, _)| std::cmp::Reverse((*since, *key)));
    let (succeeded, failed) = job.conventions().kept_pods;
    let (mut succeeded, mut failed) = (0..succeeded, 0..failed);
    done.retain(|(.., outcome)| match outcome {
        _ if !may_keep => true,
        Outcome::Succeeded => succeeded.next().is_none(),
        Outcome::Failed => failed.next().is_none(),
        Outcome::Lost | Outcome::Rejected => true,
    });
    if let Some(outbox) = outbox {
        // A pod outlasts an outage of the store and a kill, and so waits for as long as it is in no one's way.
        let may_wait = may_keep && done.len() <= MOST_PUT_OFF;
        done.retain(|(_, key, outcome)| match outcome {
            Outcome::Lost | Outcome::Rejected => true,
            _ if may_wait => !outbox.needs(*key),
            _ => !outbox.holds(*key, step),
        });
    }
    let queued = pods.iter().filter(|(_, pod)| !pod.is_live() && pod.is_in_a_call()).count();
    let oldest = done.iter().rev().take(MOST_DELETIONS.saturating_sub(queued));
    due.extend(oldest.map(|(_, key, _)| (*key, Cleanup::Delete)));
    due
}

/// `outcome` has the pod that was looked for, or none if it was deleted.
pub fn note_outcome(parts: &mut Parts, key: PodKey, outcome: Result<Option<Box<Pod>>, Failure>, step: &mut Step) {
    let is_someone_elses = matches!(&outcome, Ok(Some(found)) if !parts.pods.include(key, found, parts.job.uid()));
    let Some(pod) = parts.pods.get_mut(key) else { return };
    if !pod.end_cleanup() {
        return;
    }
    match outcome {
        Ok(_) if is_someone_elses => results::give_up_name(parts, key, step.now),
        Ok(None) => pod.note_deleted(),
        Ok(Some(found)) => {
            pod.note_answer();
            results::observe(parts, key, &found, Source::Lookup, step);
        }
        Err(failure) if failure.is_not_found() && !pod.is_watched() => parts.pods.forget(key, parts.tasks),
        Err(failure) => {
            if !failure.is_race() {
                let (namespace, job) = (parts.job.namespace(), parts.job.name());
                warn!(namespace, job, task = key.0, %failure, "cannot read or delete a pod");
            }
            pod.back_off(step);
        }
    }
}
