//! Notes what each step of a run takes, and when, so that the next run of its workflow can be planned whole.

use crate::api::quantity::Amounts;
use crate::api::run::{MOST_STEPS, RunSpec, StepRecord};
use crate::planner::{MINUTE, Millis, SECOND};

/// A longer pause between pods is a wait for something else, such as a sensor.
const LONGEST_LAG: Millis = 10 * MINUTE;

/// A pod has ended like this.
pub struct End {
    pub created: Millis,
    pub at: Millis,
    /// It has succeeded after this much work at speed 1.
    pub work: Option<Millis>,
}

fn since_start(run: &RunSpec, time: Millis) -> Millis {
    (time - run.started.as_millisecond()).max(0)
}

fn step_mut<'a>(run: &'a mut RunSpec, name: &str) -> Option<&'a mut StepRecord> {
    if !run.steps.iter().any(|step| step.name == name) {
        run.is_partial |= run.steps.len() == MOST_STEPS;
        // The last place is given to each further step in turn, so that the run's end is still known.
        run.steps.truncate(MOST_STEPS - 1);
        run.steps.push(StepRecord { name: name.into(), ..StepRecord::default() });
    }
    run.steps.iter_mut().find(|step| step.name == name)
}

pub fn step<'a>(run: &'a RunSpec, name: &str) -> Option<&'a StepRecord> {
    run.steps.iter().find(|step| step.name == name)
}

/// Pods whose tool names no step are of one stage until none is left. `is_between` says that none is.
pub fn unnamed_stage(run: &RunSpec, is_between: bool) -> String {
    let stages = Vec::from_iter(run.steps.iter().filter_map(|step| Some((step.name.strip_prefix("stage ")?, step))));
    let last = stages.last().and_then(|(number, step)| Some((number.parse::<u32>().ok()?, step.last_end > 0)));
    let number = last.map_or(1, |(number, has_ended)| number.saturating_add(u32::from(is_between && has_ended)));
    format!("stage {number}")
}

/// With this pod, the run has so many `live` ones.
pub fn note_arrival(run: &mut RunSpec, name: &str, requests: &Amounts, created: Millis, live: u32) {
    // A pod's creation is known only to the second. It is rounded up, since it follows the end that caused it.
    let at = since_start(run, created) + SECOND;
    let latest = |time: fn(&StepRecord) -> Millis| run.steps.iter().map(time).max().unwrap_or(0);
    let (last_end, last_arrival) = (latest(|step| step.last_end), latest(|step| step.last_arrival));
    if last_end >= last_arrival && last_end > 0 {
        let lag = (at - last_end).clamp(0, LONGEST_LAG);
        run.lag = if run.lag == 0 { lag } else { (3 * run.lag + lag) / 4 };
    }
    (run.most_at_once, run.is_withdrawn) = (run.most_at_once.max(live), false);
    if let Some(step) = step_mut(run, name) {
        step.last_arrival = step.last_arrival.max(at);
        step.requests.clone_from(requests);
    }
}

pub fn note_end(run: &mut RunSpec, name: &str, end: &End) {
    let (created, at) = (since_start(run, end.created), since_start(run, end.at).max(1));
    let Some(step) = step_mut(run, name) else { return };
    step.last_end = step.last_end.max(at);
    let Some(work) = end.work else { return step.failed_at = step.failed_at.max(Some(at)) };
    // A try that follows at once is created in the same whole second as the failure.
    step.failed_at.take_if(|failed| (*failed / SECOND * SECOND).max(1) <= created);
    step.succeeded = step.succeeded.saturating_add(1);
    step.longest = step.longest.max(work);
    step.runtime += (work - step.runtime) / Millis::from(step.succeeded);
}

pub fn last_end(run: &RunSpec) -> Option<Millis> {
    let last = run.steps.iter().map(|step| step.last_end).max().filter(|end| *end > 0);
    last.map(|end| run.started.as_millisecond() + end)
}

/// Only the tool knows whether it has given up. A step that has failed with no later success suggests so.
pub fn failed_step(run: &RunSpec) -> Option<&str> {
    run.steps.iter().find(|step| step.failed_at.is_some()).map(|step| step.name.as_str())
}

/// The run shows all that its workflow does, as far as anyone can tell.
pub fn is_whole(run: &RunSpec) -> bool {
    !run.is_partial && !run.is_withdrawn && failed_step(run).is_none() && last_end(run).is_some()
}
