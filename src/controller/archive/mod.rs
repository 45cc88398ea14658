//! Brings tasks' logs and results, and jobs' rows, into the store. Whatever the store does, its memory is bounded.

mod health;
mod logs;
mod results;
mod rows;
mod upkeep;

use super::accounting::Bill;
use super::effects::Chore;
use super::replies::ArchiveReply;
use super::reports::PodRun;
use super::step::Step;
use crate::api::burst_vm::Charge;
use crate::planner::Millis;
use crate::store::JobKey;
use crate::store::row::Story;
use health::Health;
use logs::Logs;
use results::Results;
use rows::Rows;
use upkeep::Upkeep;

/// Pods whose results wait for their logs, or for the store, may take this much. Further results are lost.
const MOST_RESULT_BYTES: usize = 64 << 20;
/// No log is fetched while so much waits for the store. It stays in its pod.
const MOST_LOG_BYTES: usize = 32 << 20;

/// The archive may know this much of the jobs and the VMs.
pub trait RowsView {
    /// The job with this UID exists, and has more to tell.
    fn has_job(&self, uid: &str) -> bool;

    /// A VM has charged the job with this UID, or may yet.
    fn is_billed(&self, uid: &str) -> bool;
}

pub struct Archive {
    logs: Logs,
    results: Results,
    rows: Rows,
    upkeep: Upkeep,
    health: Health,
}

impl Archive {
    /// A job's logs and results stay for `keep_logs` after its last.
    pub fn new(keep_logs: Millis) -> Self {
        let (logs, results, rows, health) = Default::default();
        Self { logs, results, rows, upkeep: Upkeep::new(keep_logs), health }
    }

    pub fn is_failing(&self) -> bool {
        self.health.fault().is_some()
    }

    /// It returns how many pods have results that are not in the store yet.
    pub fn backlog(&self) -> usize {
        self.logs.len() + self.results.len()
    }

    pub fn add(&mut self, run: PodRun, step: &mut Step) {
        if self.logs.result_bytes() + self.results.result_bytes() < MOST_RESULT_BYTES {
            self.logs.add(run, step.now);
            step.wake_now();
        } else {
            results::give_up(&run, self.health.fault().unwrap_or("the store is too slow"), step);
        }
    }

    /// A job that `is_settled` has no more to tell.
    pub fn tell(&mut self, job: JobKey, story: Story, is_settled: bool, step: &mut Step) {
        self.rows.tell(job, story, is_settled);
        step.wake_now();
    }

    /// The rows have stored these charges of a VM, or have had their time.
    pub fn has_stored(&self, charges: &[Charge]) -> bool {
        charges.iter().all(|charge| !self.rows.holds_records_of(&charge.uid))
    }

    pub fn take_reply(&mut self, reply: ArchiveReply, step: &mut Step) {
        match reply {
            ArchiveReply::LogsRead(pod, fetched) => self.logs.take_reply(&pod, fetched, step),
            ArchiveReply::ResultsAdded(job, added) => {
                self.health.note(added.as_ref().err());
                for task in self.results.take_reply(&job, added.is_ok(), step) {
                    self.upkeep.add(Chore::MergeResults(job.clone(), Some(task)));
                }
            }
            ArchiveReply::RowsRead(read) => {
                self.health.note(read.as_ref().err());
                self.rows.resume(read.ok(), step);
            }
            ArchiveReply::RowsWritten(written) => {
                self.health.note(written.as_ref().err());
                for job in self.rows.take_reply(written.is_ok(), step) {
                    self.upkeep.add(Chore::MergeResults(job.clone(), None));
                    self.upkeep.add(Chore::MergeRows(job));
                }
            }
            ArchiveReply::ChoreDone(done) => self.upkeep.take_reply(done, step),
        }
    }

    /// `bills` are those of all VMs that have a record.
    pub fn review(&mut self, bills: &[Bill], view: &impl RowsView, step: &mut Step) {
        self.logs.take_finished(step).into_iter().for_each(|finished| self.results.add(finished));
        self.logs.fetch(MOST_LOG_BYTES.saturating_sub(self.results.log_bytes()), step);
        self.results.write(step);
        self.rows.take_charges(bills, step.now);
        self.rows.write(view, |job| self.logs.has(job) || self.results.has(job), step);
        self.upkeep.review(|| self.rows.open_jobs(), step);
    }
}
