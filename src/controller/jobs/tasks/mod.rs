//! What has become of a job's tasks: its record, its retries and failures, and its end.

mod bad_end;
mod list;
mod pauses;

pub use bad_end::BadEnd;
pub use list::TaskList;

use std::collections::BTreeSet;

use super::kind::{Ending, Retries};
use super::submission::Submission;
use crate::api::failure_policy::{Action, Fault};
use crate::api::failures::{self, FailureGroup};
use crate::api::job::JobStatus;
use crate::api::preemption::{self, LostWork};
use crate::api::record::{Pace, Record, Retry, Usage};
use crate::api::{Condition, Invalid, timestamp};
use crate::controller::effects::PodKey;
use crate::controller::pod::{NODE_LOST, Outcome, Suspicion};
use crate::planner::Millis;
use crate::policy::{Hope, MOST_STOPS, error_of};
use pauses::Pauses;

/// With this many tasks awaiting another try, no fresh task starts. That bounds the status when everything fails.
pub const MOST_RETRIES: usize = 2_000;
/// The record counts the stops of so many preempted tasks.
const MOST_PREEMPTED: usize = 10_000;
/// Three evictions for using more than was asked for are free, or nine losses whose cause is unknown.
const MOST_SUSPICION: u32 = 9;

pub struct Tasks {
    list: TaskList,
    record: Record,
    /// This part of the record is known to be in the API server. Only this lets a pod or a VM go.
    stored: Record,
    ending: Option<Ending>,
    is_ending_stored: bool,
    failures: Vec<FailureGroup>,
    lost_work: Vec<LostWork>,
    /// The job's `podFailurePolicy` ends it for this cause.
    fatal: Option<String>,
    last_result: Option<Millis>,
    pauses: Pauses,
}

fn record_in(status: &JobStatus, total: u32) -> Result<Record, Invalid> {
    Record::read(status.record.as_ref().unwrap_or(&Default::default()), total)
}

fn ending_in(status: &JobStatus) -> Option<Ending> {
    let holds = |kind| Condition::find(&status.conditions, kind).filter(|found| found.holds());
    let condition = ["Complete", "Failed"].into_iter().find_map(holds)?;
    Some(Ending {
        is_complete: condition.kind == "Complete",
        reason: condition.reason.clone(),
        message: condition.message.clone(),
        at: status.finish_time.unwrap_or(condition.last_transition_time).as_millisecond(),
    })
}

impl Tasks {
    pub fn resume(list: TaskList, status: &JobStatus, rule: Retries) -> Result<Self, Invalid> {
        let record = record_in(status, list.total())?;
        Ok(Self {
            list,
            pauses: Pauses::resume(&record, rule),
            stored: record.clone(),
            record,
            ending: ending_in(status),
            is_ending_stored: status.finish_time.is_some(),
            failures: status.failures.clone(),
            lost_work: status.preempted.clone(),
            fatal: None,
            last_result: None,
        })
    }

    pub fn list(&self) -> &TaskList {
        &self.list
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    pub fn stored(&self) -> &Record {
        &self.stored
    }

    pub fn ending(&self) -> Option<&Ending> {
        self.ending.as_ref()
    }

    pub fn stored_ending(&self) -> Option<&Ending> {
        self.ending().filter(|_| self.is_ending_stored)
    }

    pub fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// The job has ended, or may have no pod for now.
    pub fn are_stopped(&self, job: &Submission) -> bool {
        self.has_ended() || job.is_held()
    }

    pub fn failures(&self) -> &[FailureGroup] {
        &self.failures
    }

    pub fn lost_work(&self) -> &[LostWork] {
        &self.lost_work
    }

    /// It may not be preempted. That also holds for all others while the record has no room to count their stops.
    pub fn is_protected(&self, task: u32) -> bool {
        self.record
            .preempted
            .get(&task)
            .map_or(self.record.preempted.len() >= MOST_PREEMPTED, |stops| *stops >= MOST_STOPS)
    }

    pub fn note_preemption(&mut self, task: u32, loss: LostWork) {
        *self.record.preempted.entry(task).or_default() += 1;
        preemption::add(&mut self.lost_work, loss);
    }

    /// These have succeeded, of the jobs that it now comes `after`.
    pub fn note_predecessors(&mut self, succeeded: Vec<String>, after: &BTreeSet<String>) {
        self.record.predecessors.extend(succeeded);
        self.record.predecessors.retain(|name| after.contains(name));
    }

    pub fn fatal(&self) -> Option<&str> {
        self.fatal.as_deref()
    }

    pub fn last_result(&self) -> Option<Millis> {
        self.last_result
    }

    /// A job that backs off as a whole starts no pod until then.
    pub fn held_until(&self) -> Millis {
        self.pauses.held_until()
    }

    pub fn has_spent(&self) -> bool {
        self.record.cost() > 0.0
    }

    /// The API server has all that this pod can tell.
    pub fn is_recorded(&self, (index, attempt): PodKey) -> bool {
        self.stored.covers(index, attempt) || self.is_ending_stored
    }

    /// A retry waits for its back-off, and for the record of the last try, so that no failure can go uncounted.
    pub fn is_due(&self, task: u32, now: Millis) -> bool {
        !self.record.is_settled(task)
            && match self.record.retries.get(&task) {
                Some(retry) => retry.not_before.as_millisecond() <= now && self.stored.attempt(task) == retry.attempt,
                None => self.record.retries.len() < MOST_RETRIES,
            }
    }

    /// The job's end or beginning, or a task's next try, waits for the record to be stored.
    pub fn await_storing(&self) -> bool {
        self.has_ended() != self.is_ending_stored
            || self.record.predecessors != self.stored.predecessors
            || self.record.retries.values().any(|retry| retry.attempt != self.stored.attempt(retry.index))
    }

    pub fn note_stored(&mut self, record: Record, has_ended: bool) {
        (self.stored, self.is_ending_stored) = (record, has_ended);
    }

    /// It takes in a status that others have written, such as an earlier leader that was late.
    pub fn absorb(&mut self, status: &JobStatus) {
        if let Ok(found) = record_in(status, self.list.total()) {
            if !found.failed.is_subset(&self.record.failed) {
                self.failures = status.failures.clone();
            }
            self.record.absorb(&found);
            self.stored = found;
        }
        self.is_ending_stored = status.finish_time.is_some();
    }

    /// The job now has these tasks. Those that remain keep their results.
    pub fn reshape(&mut self, list: TaskList) {
        self.record.resize(list.total());
        self.stored.resize(list.total());
        if list.groups().longest_declared() != self.list.groups().longest_declared() {
            // They were measured against the earlier time.
            (self.record.errors, self.record.times) = Default::default();
        }
        self.list = list;
    }

    /// Groups have been added. A job that had only just run out of tasks goes on, and this says whether it had.
    pub fn grow(&mut self, list: TaskList) -> bool {
        let (was, is) = (self.list.groups(), list.groups());
        // Errors are measured against each group's time, which for one that declares none follows from the others'.
        if was.are_varied() != is.are_varied() || was.iter().zip(is.iter()).any(|(was, is)| was.runtime != is.runtime) {
            (self.record.errors, self.record.times, self.record.pace) = Default::default();
        }
        self.record.resize(list.total());
        self.stored.resize(list.total());
        self.list = list;
        let goes_on = self.ending.take_if(|ending| ["Completed", "TasksFailed"].contains(&&*ending.reason)).is_some();
        self.record.archive.iter_mut().filter(|_| goes_on).for_each(|tally| tally.is_complete = false);
        goes_on
    }

    /// Kubernetes counts the pods that a Job's failure has `cut_short` as failed.
    pub fn end(&mut self, ending: Ending, cut_short: u32) {
        self.record.failed_pods = self.record.failed_pods.saturating_add(cut_short);
        self.ending = Some(ending);
    }

    /// It enters an outcome that needs no judging.
    pub fn enter(&mut self, job: &Submission, (index, attempt): PodKey, outcome: Outcome, at: Millis) {
        if self.record.is_settled(index)
            || self.has_ended()
            || (outcome != Outcome::Succeeded && self.record.covers(index, attempt))
        {
            return;
        }
        self.last_result = self.last_result.max(Some(at));
        let earlier = self.record.retries.remove(&index);
        let (failures, suspicion) = earlier.map_or((0, 0), |retry| (retry.failures, retry.suspicion));
        let failures = failures.saturating_add(u32::from(outcome == Outcome::Failed));
        let pause = match outcome {
            Outcome::Succeeded => return self.enter_success(index, at),
            Outcome::Failed => {
                let rule = job.conventions().retries;
                self.record.failed_pods = self.record.failed_pods.saturating_add(u32::from(rule != Retries::Task));
                self.pauses.note_failure(rule, failures, at)
            }
            Outcome::Lost | Outcome::Rejected => pauses::after_losses(attempt.saturating_sub(failures)),
        };
        if outcome == Outcome::Failed && failures > job.spec().backoff_limit_per_task {
            return self.record.failed.insert(index as usize);
        }
        let (attempt, not_before) = (attempt.saturating_add(1), timestamp(at + pause));
        self.record.retries.insert(index, Retry { index, attempt, failures, suspicion, not_before });
    }

    fn enter_success(&mut self, task: u32, at: Millis) {
        if self.pauses.note_success() {
            self.record.retries.values_mut().for_each(|retry| retry.not_before = retry.not_before.min(timestamp(at)));
        }
        self.record.preempted.remove(&task);
        self.record.succeeded.insert(task as usize);
    }

    /// A pod that has ended badly brings a free retry, one that counts, or the end of its task or its job.
    pub fn enter_bad_end(&mut self, job: &Submission, key: PodKey, mut end: BadEnd, at: Millis) {
        if self.record.covers(key.0, key.1) || self.has_ended() {
            return;
        }
        if let Some(had) = end.lacked_memory
            && let Some(blame) = self.grow_memory(had, job.max_memory())
        {
            return self.enter_loss(job, key, &BadEnd { blame, ..end }, at);
        }
        let (has_failed, conventions) = (end.outcome == Outcome::Failed, job.conventions());
        let is_judged = has_failed || !end.is_our_doing;
        let counts = has_failed || (is_judged && conventions.counts_lost_pods);
        if !counts {
            end.fault.exit_codes.clear();
        }
        let policy = job.spec().pod_failure_policy.as_ref().filter(|_| is_judged);
        match policy.and_then(|policy| policy.action_for(&end.fault)) {
            None if counts => self.enter_failure(job, key, &end.fault, false, at),
            None | Some((Action::Ignore, _)) => self.enter_loss(job, key, &end, at),
            Some((action, cause)) => {
                if action == Action::FailJob {
                    self.fatal.get_or_insert(format!("Task {} failed: {cause}.", self.list.numbering().of(key.0)));
                }
                let is_final =
                    action == Action::FailIndex || (action == Action::FailJob && conventions.retries == Retries::Task);
                self.enter_failure(job, key, &end.fault, is_final, at);
            }
        }
    }

    /// A loss is free, unless the task keeps causing them.
    fn enter_loss(&mut self, job: &Submission, key: PodKey, end: &BadEnd, at: Millis) {
        // A Job's own rules bound its other losses.
        let is_watched = !job.conventions().counts_lost_pods || (end.is_our_doing && end.fault.reason == NODE_LOST);
        let blame = if is_watched { end.blame } else { Suspicion::None };
        let suspicion = self.record.retries.get(&key.0).map_or(0, |retry| retry.suspicion).saturating_add(blame as u32);
        if blame != Suspicion::None && suspicion > MOST_SUSPICION {
            let Fault { reason, last_words, .. } = &end.fault;
            let cause: String = format!("{reason}: {last_words}").trim().chars().take(500).collect();
            let number = self.list.numbering().of(key.0);
            self.record.last_fault = Some(format!("Task {number} lost its pod again and again. {cause}"));
            self.enter_failure(job, key, &end.fault, false, at);
        } else {
            self.enter(job, key, Outcome::Lost, at);
        }
        self.record.retries.entry(key.0).and_modify(|retry| retry.suspicion = suspicion);
    }

    fn enter_failure(&mut self, job: &Submission, key: PodKey, fault: &Fault, is_final: bool, at: Millis) {
        self.enter(job, key, Outcome::Failed, at);
        if is_final {
            self.record.retries.remove(&key.0);
            self.record.failed.insert(key.0 as usize);
        }
        if self.record.is_settled(key.0) || job.conventions().retries == Retries::WholeJob {
            let (number, item) = (self.list.numbering().of(key.0), self.list.item_of(job.spec(), key.0));
            failures::add(&mut self.failures, fault, number, item);
        }
    }

    /// It gives the task's next pod more, if it may. A pod that had less than is asked for already may be from before
    /// the last growth, or admission may hold it down, and then only suspicion ends the tries.
    fn grow_memory(&mut self, had: i64, most: Option<i64>) -> Option<Suspicion> {
        // A pod is given whole bytes.
        let (had, most) = (had / 1000, most? / 1000);
        let wanted = Some(if had > 0 { had.saturating_mul(2).min(most) } else { most }).filter(|_| most > had)?;
        let is_more = Some(wanted) > self.record.memory;
        self.record.memory = self.record.memory.max(Some(wanted));
        Some(if is_more { Suspicion::None } else { Suspicion::Possible })
    }

    /// The task has taken so long on a node of this speed.
    pub fn measure(&mut self, task: u32, took: Millis, speed: f64) {
        let histograms = (&mut self.record.errors, &mut self.record.times);
        self.list.groups().measure(self.list.group_of(task), took, speed, histograms);
    }

    /// Batches are planned at the pace so far, so their errors are what is left after that.
    pub fn measure_batch(&mut self, tasks: &[u32], took: Millis) {
        let (declared, earlier) = (self.list.work_of(tasks), self.record.pace.unwrap_or_default());
        let pace =
            Pace { declared: earlier.declared.saturating_add(declared), took: earlier.took.saturating_add(took) };
        self.record.errors.add(error_of((declared as f64 * pace.ratio()) as Millis, took), 1.0);
        self.record.pace = Some(pace);
    }

    /// The job will be judged anew.
    pub fn forget_judgement(&mut self) {
        self.record.judged_generation = None;
    }

    pub fn note_judgement(&mut self, generation: Option<i64>, hope: Hope) {
        (self.record.judged_generation, self.record.hope) = (generation, hope);
    }

    pub fn take_charge(&mut self, vm: &str, cost: f64) {
        self.record.take_charge(vm, cost);
    }

    pub fn count_core_seconds(&mut self, seconds: f64, is_rented: bool) {
        let tally = self.record.archive.get_or_insert_default();
        *if is_rented { &mut tally.rented_core_seconds } else { &mut tally.own_core_seconds } += seconds;
    }

    pub fn usage_mut(&mut self) -> &mut Usage {
        self.record.usage.get_or_insert_default()
    }

    /// It says whether these are the first of their kind that are lost.
    pub fn count_losses(&mut self, logs: u32, results: u32) -> bool {
        let tally = self.record.archive.get_or_insert_default();
        let is_first = tally.lost_logs == 0 || (results > 0 && tally.lost_results == 0);
        (tally.lost_logs, tally.lost_results) =
            (tally.lost_logs.saturating_add(logs), tally.lost_results.saturating_add(results));
        is_first
    }

    /// The store has all of the job, so no later leader needs to look at its pods.
    pub fn note_archived(&mut self, labels: i32) {
        let tally = self.record.archive.get_or_insert_default();
        (tally.is_complete, tally.labels) = (true, labels);
    }

    pub fn close_charges(&mut self, is_gone: impl Fn(&str) -> bool) {
        self.record.close_charges(is_gone);
    }
}
