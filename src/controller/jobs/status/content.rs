//! What a job's status says, apart from its record.

use fixedbitset::FixedBitSet;

use super::{Facts, ForRent, in_hindsight, late_cause, outcome_of, verdict, waiting};
use crate::api::job::JobStatus;
use crate::api::{Condition, indexes, money, whole_seconds};
use crate::controller::jobs::pods::Batches;
use crate::controller::jobs::tasks::Tasks;
use crate::duration::briefly;
use crate::planner::Millis;
use crate::policy::Outlook;

/// The policy does not hear of a task while it backs off.
fn after_retries(tasks: &Tasks, outlook: &Outlook) -> Millis {
    let last = tasks.record().retries.values().map(|retry| retry.not_before.as_millisecond()).max();
    last.map_or(Millis::MIN, |time| time + outlook.runtime.expected)
}

/// The first cause stands, since later ones follow from it. `Behind` names none.
fn cause_of_risk(facts: &Facts, on_track: Option<&Condition>, said: &Option<String>) -> Option<String> {
    let Some(condition) = on_track.filter(|_| !facts.tasks.has_ended()) else { return said.clone() };
    let is_at_risk = !condition.holds() && facts.job.spec().has_deadline();
    let said = said.clone().filter(|said| !said.starts_with("Behind:") || condition.reason == "Behind");
    let cause =
        || format!("{}: {}", condition.reason, condition.message.split(verdict::FINISH).next().unwrap_or_default());
    is_at_risk.then(|| said.unwrap_or_else(cause))
}

/// What is not known yet stays as it is `stored`.
pub fn of(facts: &Facts, stored: &JobStatus, for_rent: &ForRent, now: Millis) -> JobStatus {
    let (Facts { job, tasks, .. }, total) = (facts, facts.tasks.list().total());
    let [waiting, active, succeeded, failed] = facts.pods.count_tasks(tasks);
    let earlier = Condition::find(&stored.conditions, "OnTrack");
    let mut on_track = verdict::of(facts, for_rent, now)
        .map(|(holds, reason, message)| Condition::new("OnTrack", holds, &reason, &message, now));
    // What was known while a budget could still have helped is worth keeping; so is anything, until there is a plan.
    let advice = facts.outlook.and_then(|outlook| outlook.risk?.earlier_advice());
    let advised = earlier.filter(|earlier| advice.is_some_and(|advice| earlier.message.starts_with(&advice)));
    match (&mut on_track, advised) {
        (None, _) => on_track = earlier.cloned(),
        (Some(new), Some(earlier)) if earlier.reason == new.reason => {
            let advice = earlier.message.split(verdict::FINISH).next().unwrap_or_default();
            let finish = new.message.find(verdict::FINISH).map_or("", |at| &new.message[at..]);
            new.message = format!("{advice}{finish}");
        }
        _ => {}
    }
    if let Some(condition) = on_track.as_mut().filter(|_| now > job.deadline()) {
        condition.message = in_hindsight(std::mem::take(&mut condition.message));
    }
    let (outcome, cause) = (outcome_of(facts), cause_of_risk(facts, on_track.as_ref(), &stored.late_cause));
    let ended = tasks.ending().map(|ending| {
        Condition::new(
            if ending.is_complete { "Complete" } else { "Failed" },
            true,
            &ending.reason,
            &ending.message,
            now,
        )
    });
    let conditions: Vec<Condition> = on_track
        .into_iter()
        .chain(ended)
        .map(|condition| condition.following(&stored.conditions, job.generation()))
        .collect();
    let (cost, finish_time) = (tasks.record().cost(), tasks.ending().map(|ending| whole_seconds(ending.at)));
    let (projected_finish, projected_cost) = match facts.outlook {
        _ if finish_time.is_some() => (finish_time, Some(cost)),
        _ if job.is_held() || facts.turn.obstacle().is_some() || facts.gate.most_pods().is_some() => (None, None),
        Some(outlook) => (
            outlook.finish.map(|finish| whole_seconds(finish.max(after_retries(tasks, &outlook)))),
            Some(money(outlook.cost).max(cost)),
        ),
        None => (stored.projected_finish, stored.projected_cost),
    };
    let per_pod = facts.batches.map_or(1.0, Batches::mean_size);
    let (expected_runtime, runtime_basis) = match facts.outlook.map(|outlook| outlook.runtime.per_task(per_pod)) {
        Some(runtime) => (Some(briefly(runtime.expected)), Some(format!("{:?}", runtime.basis))),
        None => (stored.expected_runtime.clone(), stored.runtime_basis.clone()),
    };
    // A million tasks take milliseconds to list, and most passes change nothing.
    let list = |bits: &FixedBitSet, stored_bits: &FixedBitSet, listed: &Option<String>| {
        let numbers = bits.ones().map(|at| tasks.list().numbering().of(at as u32));
        listed
            .clone()
            .filter(|_| bits == stored_bits && total == stored.total)
            .or_else(|| indexes::format(numbers, indexes::SHORT))
    };
    JobStatus {
        observed_generation: job.generation(),
        state: conditions.last().map(|condition| condition.reason.clone()),
        progress: Some(format!("{succeeded}/{}", total)),
        total,
        waiting,
        active,
        succeeded,
        failed,
        completed_indexes: list(&tasks.record().succeeded, &tasks.stored().succeeded, &stored.completed_indexes),
        failed_indexes: list(&tasks.record().failed, &tasks.stored().failed, &stored.failed_indexes),
        failures: tasks.failures().to_vec(),
        waiting_for: waiting::of(facts, waiting, &stored.waiting_for, for_rent, now),
        preempted: tasks.lost_work().to_vec(),
        deadline: job.spec().has_deadline().then(|| whole_seconds(job.deadline())),
        projected_finish,
        projected_cost,
        declared_runtime: tasks.list().groups().mean_declared().map(briefly),
        expected_runtime,
        runtime_basis,
        tasks_per_pod: facts.batches.and_then(Batches::largest_size).or(stored.tasks_per_pod),
        cost,
        finish_time,
        outcome,
        late_cause: late_cause(outcome, cause),
        conditions,
        record: None,
    }
}
