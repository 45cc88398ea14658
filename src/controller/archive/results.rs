//! The results that have their logs, and wait to be written.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::logs::{Finished, weight};
use crate::controller::backoff::Backoff;
use crate::controller::effects::{ArchiveCall, Effect};
use crate::controller::reports::{Loss, PodRun, Report};
use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::store::JobKey;
use crate::store::results::{MERGE_AT, shard_of};

/// A job's results are written at once, and then at most this often, so that a busy one makes few objects.
const PAUSE: Millis = SECOND;
const LARGEST_WRITE: usize = 8 << 20;
const WRITES_AT_ONCE: usize = 8;
/// A job's count of writes is forgotten after this long without one.
const FORGET: Millis = 10 * MINUTE;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Finished>,
    /// The write in flight holds so many from the front.
    sent: usize,
    sent_at: Millis,
    backoff: Backoff,
    /// So many objects have been added around each task since the last merge there.
    unmerged: BTreeMap<u32, usize>,
}

#[derive(Default)]
pub struct Results {
    by_job: BTreeMap<JobKey, Queue>,
    result_bytes: usize,
    log_bytes: usize,
}

/// It gives the size of the results, and that of their logs.
fn bytes_of(pod: &Finished) -> (usize, usize) {
    let logs = pod.entries.iter().filter_map(|(_, log)| log.as_ref().ok()).map(bytes::Bytes::len);
    (pod.entries.iter().map(|(attempt, _)| weight(attempt)).sum(), logs.sum())
}

/// There is no room for the pod's results.
pub fn give_up(run: &PodRun, cause: &str, step: &mut Step) {
    let count = run.attempts.len() as u32;
    let loss = Loss { logs: count, results: count, cause: cause.into() };
    step.report(Report::PodArchived { job: run.job.uid.clone(), key: run.key, loss: Some(loss) });
}

impl Results {
    pub fn len(&self) -> usize {
        self.by_job.values().map(|queue| queue.waiting.len()).sum()
    }

    pub fn result_bytes(&self) -> usize {
        self.result_bytes
    }

    pub fn log_bytes(&self) -> usize {
        self.log_bytes
    }

    pub fn has(&self, job: &JobKey) -> bool {
        self.by_job.get(job).is_some_and(|queue| !queue.waiting.is_empty())
    }

    pub fn add(&mut self, pod: Finished) {
        let (results, logs) = bytes_of(&pod);
        (self.result_bytes, self.log_bytes) = (self.result_bytes + results, self.log_bytes + logs);
        self.by_job.entry(pod.job.clone()).or_default().waiting.push_back(pod);
    }

    pub fn write(&mut self, step: &mut Step) {
        self.by_job.retain(|_, queue| !queue.waiting.is_empty() || step.now < queue.sent_at + FORGET);
        let free = WRITES_AT_ONCE.saturating_sub(self.by_job.values().filter(|queue| queue.backoff.is_busy()).count());
        let due = self.by_job.iter_mut().filter(|(_, queue)| !queue.waiting.is_empty() && queue.backoff.is_free(step));
        let mut due: Vec<_> = due.collect();
        due.sort_by_key(|(_, queue)| queue.sent_at);
        for (job, queue) in due.into_iter().take(free) {
            let mut bytes = 0;
            let fit = queue.waiting.iter().take_while(|pod| {
                let ((results, logs), has_room) = (bytes_of(pod), bytes < LARGEST_WRITE);
                bytes += results + logs;
                has_room
            });
            (queue.sent, queue.sent_at) = (fit.count(), step.now);
            queue.backoff.begin();
            let entries = queue.waiting.iter().take(queue.sent).flat_map(|pod| pod.entries.iter().cloned()).collect();
            step.emit(Effect::Archive(ArchiveCall::AddResults { job: job.clone(), entries, now: step.now }));
        }
    }

    /// It returns the tasks around which objects are now worth merging.
    pub fn take_reply(&mut self, job: &JobKey, is_written: bool, step: &mut Step) -> Vec<u32> {
        let Some(queue) = self.by_job.get_mut(job) else { return Vec::new() };
        if !is_written {
            queue.backoff.fail(step);
            return Vec::new();
        }
        let (mut shards, mut bytes) = (BTreeSet::new(), 0);
        for pod in queue.waiting.drain(..queue.sent) {
            let (results, logs) = bytes_of(&pod);
            (self.result_bytes, self.log_bytes) = (self.result_bytes - results, self.log_bytes - logs);
            bytes += results + logs;
            shards.extend(pod.entries.iter().map(|(attempt, _)| shard_of(attempt.task)));
            let mut lost = pod.entries.iter().filter_map(|(_, log)| log.as_ref().err());
            let loss =
                lost.next().map(|cause| Loss { logs: lost.count() as u32 + 1, results: 0, cause: cause.clone() });
            step.report(Report::PodArchived { job: job.uid.clone(), key: pod.key, loss });
        }
        queue.backoff.succeed(if bytes < LARGEST_WRITE { queue.sent_at + PAUSE } else { 0 });
        shards.into_iter().for_each(|shard| *queue.unmerged.entry(shard).or_default() += 1);
        queue.unmerged.extract_if(.., |_, count| *count >= MERGE_AT).map(|(shard, _)| shard).collect()
    }
}
