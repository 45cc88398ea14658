//! Enters what a pod of several tasks has done, task by task.

use super::task_pod::TaskPod;
use crate::api::failure_policy::Fault;
use crate::controller::effects::PodKey;
use crate::controller::jobs::submission::Submission;
use crate::controller::jobs::tasks::{BadEnd, MOST_RETRIES, Tasks};
use crate::controller::pod::{KILLED, Outcome, Pod, Progress, Suspicion};
use crate::planner::Millis;
use crate::protocol::{Report, TIMED_OUT};

fn failure(pod: &Pod, container: &str, report: &Report, code: i32) -> BadEnd {
    let lacked_memory = pod.lacked_memory(container).filter(|_| code == KILLED);
    let fault = Fault {
        reason: pod.reason_for(container, code).into(),
        exit_codes: (code != TIMED_OUT).then(|| (container.into(), code)).into_iter().collect(),
        conditions: Vec::new(),
        last_words: report.last_words.get(&code).cloned().unwrap_or_default(),
    };
    BadEnd { outcome: Outcome::Failed, blame: Suspicion::None, fault, lacked_memory, is_our_doing: false }
}

/// `timing` has the pod's time and its node's speed, if it was seen to run.
pub fn enter(
    job: &Submission,
    tasks: &mut Tasks,
    (key, known): (PodKey, &TaskPod),
    pod: &Pod,
    timing: Option<(Millis, f64)>,
    at: Millis,
) {
    let Progress::Ended(outcome) = *known.progress() else { return };
    let batch: Vec<u32> = std::iter::once(key.0).chain(known.later_tasks().iter().cloned().flatten()).collect();
    let ((took, speed), container) = (timing.unwrap_or((0, 1.0)), job.task_container());
    // The launcher exits with 0 only if all have succeeded.
    let whole = || Report { ended: batch.len() as u32, millis: took.unsigned_abs(), ..Report::default() };
    let report = pod.report(container).or((outcome == Outcome::Succeeded).then(whole));
    let is_news = !tasks.record().covers(key.0, key.1);
    let pods_end = || known.bad_end(pod, container, outcome);
    let blame = |tasks: &mut Tasks, task: u32, end: BadEnd| {
        // When the record is full, a first failure goes uncounted, and the task waits with those that have not run.
        let retries = &tasks.record().retries;
        if task == key.0 || retries.len() < 2 * MOST_RETRIES || retries.contains_key(&task) {
            tasks.enter_bad_end(job, (task, tasks.record().attempt(task)), end, at);
        }
    };
    if let Some(report) = &report {
        let ended = &batch[..batch.len().min(report.ended as usize)];
        for (place, task) in (0..).zip(ended) {
            match report.failed.binary_search_by_key(&place, |(place, _)| *place) {
                Ok(found) if is_news => blame(tasks, *task, failure(pod, container, report, report.failed[found].1)),
                Ok(_) => {}
                Err(_) => tasks.enter(job, (*task, key.1), Outcome::Succeeded, at),
            }
        }
        if is_news
            && report.failed.is_empty()
            && !ended.is_empty()
            && (timing.is_some() || pod.report(container).is_some())
        {
            tasks.measure_batch(ended, (report.millis as f64 * speed) as Millis);
        }
        if let Some(task) =
            batch.get(ended.len()).filter(|_| is_news && report.running && outcome != Outcome::Succeeded)
        {
            let mut end = pods_end();
            end.fault.last_words = pod.cause_in_words();
            blame(tasks, *task, end);
        }
    } else if is_news && (batch.len() == 1 || (outcome == Outcome::Failed && !pod.has_run(container))) {
        // Each would have failed so in a pod of its own.
        batch.iter().for_each(|task| blame(tasks, *task, pods_end()));
    }
    // Where no task is known to be at fault, the batch gets another name and no more.
    tasks.enter(job, key, Outcome::Lost, at);
}
