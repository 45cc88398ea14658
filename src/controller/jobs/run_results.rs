//! Enters what a pod of several tasks has done, task by task.

use super::faults::BadEnd;
use super::job::{Job, MOST_RETRIES};
use crate::api::failure_policy::Fault;
use crate::api::record::Pace;
use crate::controller::effects::PodKey;
use crate::controller::pod::{Blame, Outcome, Pod};
use crate::planner::Millis;
use crate::policy::error_of;
use crate::protocol::{Report, TIMED_OUT};

const KILLED: i32 = 128 + 9;

fn failure(pod: &Pod, report: &Report, code: i32) -> BadEnd {
    let lacked_memory = pod.lacked_memory().filter(|_| code == KILLED);
    let reason = match code {
        TIMED_OUT => "DeadlineExceeded",
        _ if lacked_memory.is_some() => "OOMKilled",
        _ => "Error",
    };
    let name = pod.spec.containers.first().map(|first| first.name.clone()).unwrap_or_default();
    let fault = Fault {
        reason: reason.into(),
        exit_codes: (code != TIMED_OUT).then_some((name, code)).into_iter().collect(),
        conditions: Vec::new(),
        last_words: report.last_words.get(&code).cloned().unwrap_or_default(),
    };
    BadEnd { outcome: Outcome::Failed, blame: Blame::None, fault, lacked_memory }
}

impl Job {
    /// `took` is the pod's time as it was seen, if it was, and `speed` its node's.
    pub(super) fn enter_run(
        &mut self,
        key: PodKey,
        pod: &Pod,
        outcome: Outcome,
        (took, speed): (Option<Millis>, f64),
        at: Millis,
    ) {
        let Some(known) = self.pods.get(&key) else { return };
        let (tasks, is_our_doing): (Vec<u32>, _) = (known.tasks(key.0).collect(), known.is_unwanted);
        // The launcher exits with 0 only if all have succeeded.
        let whole =
            || Report { ended: tasks.len() as u32, millis: took.unwrap_or(0).unsigned_abs(), ..Report::default() };
        let report = pod.report().or((outcome == Outcome::Succeeded).then(whole));
        let is_news = !self.record.covers(key.0, key.1);
        let end = || BadEnd::of(pod, outcome);
        if let Some(report) = &report {
            let ended = &tasks[..tasks.len().min(report.ended as usize)];
            for (place, task) in (0..).zip(ended) {
                match report.failed.binary_search_by_key(&place, |(place, _)| *place) {
                    Ok(found) if is_news => {
                        self.enter_for(*task, key, failure(pod, report, report.failed[found].1), false, at)
                    }
                    Ok(_) => {}
                    Err(_) => self.enter((*task, key.1), Outcome::Succeeded, at),
                }
            }
            if is_news && report.failed.is_empty() && !ended.is_empty() && (took.is_some() || pod.report().is_some()) {
                self.measure_run(ended, (report.millis as f64 * speed) as Millis);
            }
            if let Some(task) =
                tasks.get(ended.len()).filter(|_| is_news && report.running && outcome != Outcome::Succeeded)
            {
                let mut end = end();
                end.fault.last_words = pod.cause_in_words();
                self.enter_for(*task, key, end, is_our_doing, at);
            }
        } else if is_news && (tasks.len() == 1 || (outcome == Outcome::Failed && !pod.has_run_first())) {
            // Each would have failed so in a pod of its own.
            tasks.iter().for_each(|task| self.enter_for(*task, key, end(), is_our_doing, at));
        }
        // Where no task is known to be at fault, the run gets another name and no more.
        self.enter(key, Outcome::Lost, at);
    }

    fn enter_for(&mut self, task: u32, pod: PodKey, end: BadEnd, is_our_doing: bool, at: Millis) {
        // When the record is full, a first failure goes uncounted, and the task waits with those that have not run.
        let has_room = self.record.retries.len() < 2 * MOST_RETRIES || self.record.retries.contains_key(&task);
        if task == pod.0 || has_room {
            self.enter_bad_end((task, self.record.attempt(task)), end, is_our_doing, at);
        }
    }

    /// Runs are planned at the pace so far, so their errors are what is left after that.
    fn measure_run(&mut self, tasks: &[u32], took: Millis) {
        let (declared, earlier) = (self.work_of(tasks.iter().copied()), self.record.pace.unwrap_or_default());
        let pace =
            Pace { declared: earlier.declared.saturating_add(declared), took: earlier.took.saturating_add(took) };
        self.record.errors.add(error_of((declared as f64 * pace.ratio()) as Millis, took), 1.0);
        self.record.pace = Some(pace);
    }
}
