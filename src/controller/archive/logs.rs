//! The pods whose logs have yet to be read.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use crate::controller::backoff::Backoff;
use crate::controller::effects::{ArchiveCall, Effect, PodKey};
use crate::controller::replies::{Failure, FetchedLogs};
use crate::controller::reports::{PodRun, RunStage};
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};
use crate::store::JobKey;
use crate::store::attempt::{Attempt, Log, State};

/// So many logs are read at once. That bounds their memory, so a pod of several tasks counts for more.
const SLOTS: usize = 32;
const SLOTS_PER_BATCH: usize = 8;
/// A kubelet that hangs gets no more than this, and neither do all the pods that are slow to stop.
const SLOTS_PER_NODE: usize = 16;
const SLOTS_FOR_STOPPING: usize = 24;
/// A kubelet's error is tried again this often. When the API server does not answer, that goes on for half a minute.
const TRIES: (u32, u32) = (3, 8);
/// A stopping pod's log waits this long to hear how the pod ended.
const END_PATIENCE: Millis = 10 * SECOND;
/// A failed task that has left no termination message gets this much of the end of its log.
const LAST_WORDS: usize = 300;

/// A pod's attempts have their logs, or the reasons why not.
pub struct Finished {
    pub job: JobKey,
    pub key: PodKey,
    pub entries: Vec<(Attempt, Log)>,
}

/// This is about what an attempt takes in memory, without its log.
pub fn weight(attempt: &Attempt) -> usize {
    500 + [&attempt.item, &attempt.message].into_iter().flatten().map(String::len).sum::<usize>()
}

struct Pending {
    run: PodRun,
    /// The oldest is read first.
    since: Millis,
    backoff: Backoff,
    /// The call in flight was made while the pod was still running, and perhaps follows its log.
    is_early: bool,
    is_following: bool,
    logs: Option<FetchedLogs>,
    fault: Option<String>,
    /// No more is to be had since then.
    done_at: Option<Millis>,
}

impl Pending {
    fn slots(&self) -> usize {
        if self.run.source.tasks.len() > 1 { SLOTS_PER_BATCH } else { 1 }
    }

    fn is_running(&self) -> bool {
        matches!(self.run.stage, RunStage::Stopping { .. })
    }

    fn log_bytes(&self) -> usize {
        self.logs.iter().flat_map(|logs| logs.by_task.values()).map(Bytes::len).sum()
    }

    fn finish(self) -> Finished {
        let (PodRun { job, key, mut attempts, stage, .. }, fault) = (self.run, self.fault);
        let Some(FetchedLogs { mut by_task, is_whole }) = self.logs else {
            let cause = if let RunStage::Gone(cause) = stage { Some(cause.into()) } else { None };
            let lost = Err(fault.or(cause).unwrap_or_default());
            return Finished {
                job,
                key,
                entries: attempts.into_iter().map(|attempt| (attempt, lost.clone())).collect(),
            };
        };
        // A launcher that has left no report shows by its log which tasks it began.
        if let Some(last) = attempts.last().cloned() {
            let unreported = Attempt { state: State::Stopped, item: None, exit_code: None, message: None, ..last };
            let later = by_task.keys().filter(|task| **task > unreported.task);
            attempts.extend(later.map(|task| Attempt { task: *task, ..unreported.clone() }));
        }
        let entry = |mut attempt: Attempt| {
            let mut log = by_task.remove(&attempt.task).unwrap_or_default();
            if attempt.state == State::Failed && attempt.message.is_none() {
                let words = String::from_utf8_lossy(&log[log.len().saturating_sub(LAST_WORDS)..]).trim().to_owned();
                attempt.message = Some(words).filter(|words| !words.is_empty());
            }
            // A task's log is whole if that of a later one has begun.
            if !is_whole && attempt.state == State::Stopped && by_task.range(attempt.task..).next().is_none() {
                log = [&log[..], b"\n[burstline could not read the rest of this log]\n"].concat().into();
            }
            (attempt, Ok(log))
        };
        Finished { job, key, entries: attempts.into_iter().map(entry).collect() }
    }
}

#[derive(Default)]
pub struct Logs {
    /// The key is the pod's UID.
    pods: BTreeMap<String, Pending>,
    result_bytes: usize,
}

fn weight_of(run: &PodRun) -> usize {
    run.attempts.iter().map(weight).sum()
}

impl Logs {
    pub fn len(&self) -> usize {
        self.pods.len()
    }

    pub fn result_bytes(&self) -> usize {
        self.result_bytes
    }

    pub fn has(&self, job: &JobKey) -> bool {
        self.pods.values().any(|pending| pending.run.job.uid == job.uid)
    }

    pub fn add(&mut self, run: PodRun, now: Millis) {
        self.result_bytes += weight_of(&run);
        let Some(pending) = self.pods.get_mut(&run.uid) else {
            let (backoff, uid) = (Backoff::default(), run.uid.clone());
            let pending = Pending {
                run,
                since: now,
                backoff,
                is_early: false,
                is_following: false,
                logs: None,
                fault: None,
                done_at: None,
            };
            self.pods.insert(uid, pending);
            return;
        };
        self.result_bytes -= weight_of(&std::mem::replace(&mut pending.run, run));
        // The rest of the log may be had now.
        pending.done_at.take_if(|_| !pending.logs.as_ref().is_some_and(|logs| logs.is_whole));
    }

    pub fn take_reply(&mut self, pod: &str, fetched: Result<FetchedLogs, Failure>, step: &mut Step) {
        let Some(pending) = self.pods.get_mut(pod) else { return };
        let is_outdated = pending.is_early && pending.run.stage == RunStage::Ended;
        let is_done = match fetched {
            Ok(mut logs) => {
                pending.backoff.succeed(0);
                logs.is_whole &= pending.is_following || !pending.is_early;
                pending.logs.insert(logs).is_whole || !is_outdated
            }
            Err(failure) => {
                pending.backoff.fail(step);
                let tries = if failure.code.is_some() { TRIES.0 } else { TRIES.1 };
                pending.fault = Some(failure.message.chars().take(300).collect());
                matches!(failure.code, Some(400..=404)) || pending.backoff.failures() >= tries
            }
        };
        pending.done_at = is_done.then_some(step.now);
    }

    pub fn take_finished(&mut self, step: &mut Step) -> Vec<Finished> {
        let is_finished = |_: &String, pending: &mut Pending| match pending.run.stage {
            _ if pending.backoff.is_busy() => false,
            RunStage::Stopping { is_job_gone: false } => {
                pending.done_at.is_some_and(|time| step.is_due(time + END_PATIENCE))
            }
            RunStage::Stopping { .. } | RunStage::Ended => pending.done_at.is_some(),
            RunStage::Gone(_) => true,
        };
        let finished: Vec<Pending> = self.pods.extract_if(.., is_finished).map(|(_, pending)| pending).collect();
        self.result_bytes -= finished.iter().map(|pending| weight_of(&pending.run)).sum::<usize>();
        finished.into_iter().map(Pending::finish).collect()
    }

    /// There is `room` for so many bytes of logs.
    pub fn fetch(&mut self, room: usize, step: &mut Step) {
        if self.pods.values().map(Pending::log_bytes).sum::<usize>() >= room {
            return;
        }
        let mut turns: Vec<&mut Pending> = self.pods.values_mut().filter(|pending| pending.done_at.is_none()).collect();
        // Those in flight are counted first. A log on a stopping pod or on a VM will not be there for long.
        turns.sort_by_key(|pending| {
            let is_on_vm = pending.run.attempts.first().is_some_and(|attempt| attempt.vm_type.is_some());
            (!pending.backoff.is_busy(), !pending.is_running(), !is_on_vm, pending.since)
        });
        let (mut taken, mut for_stopping, mut by_node) = (0, 0, HashMap::<String, usize>::new());
        for pending in turns {
            let slots = pending.slots();
            if !pending.backoff.is_busy() {
                if taken + slots > SLOTS {
                    return;
                }
                let is_crowded = by_node.get(&pending.run.node).is_some_and(|taken| taken + slots > SLOTS_PER_NODE);
                // With no slot to follow it in, what a pod has printed so far is still worth having.
                let follows = pending.is_running() && for_stopping + slots <= SLOTS_FOR_STOPPING;
                if (is_crowded && !follows) || !pending.backoff.is_free(step) {
                    continue;
                }
                pending.backoff.begin();
                (pending.is_early, pending.is_following) = (pending.is_running(), follows);
                let (pod, source) = (pending.run.uid.clone(), pending.run.source.clone());
                step.emit(Effect::Archive(ArchiveCall::ReadLogs { pod, source, follows }));
            }
            taken += slots;
            *if pending.is_following {
                &mut for_stopping
            } else {
                by_node.entry(pending.run.node.clone()).or_default()
            } += slots;
        }
    }
}
