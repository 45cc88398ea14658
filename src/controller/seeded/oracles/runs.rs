//! What holds for runs alone: no pod is stranded, tools see results, and later stages are left time.

use super::case::Case;
use super::on_time::{is_judged, way};
use super::simple_policy::tasks_left;
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{JobLife, Outcome, ToolLife};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::Job;
use crate::controller::seeded::time::{MINUTE, NEVER, SECOND, Time};

/// A gate that should be lifted is within this time.
const PROMPTLY: Time = 20 * SECOND;

pub fn judge(case: Case, verdict: &mut Verdict) {
    for (at, job, life) in case.jobs() {
        let Some(tool) = &life.tool else { continue };
        judge_gates(case, job, life, tool, verdict);
        judge_count(case, at, job, life, verdict);
        judge_vms(case, at, job, verdict);
        judge_stages(case, at, job, life, verdict);
    }
}

fn judge_gates(case: Case, job: &Job, life: &JobLife, tool: &ToolLife, verdict: &mut Verdict) {
    // Pods may wait behind others that hold the own nodes, as they would at the scheduler.
    let is_blocked = case.jobs().any(|(_, other, _)| other.has(NeverStarts));
    for (pod, &(from, until)) in &tool.gated {
        let drains = case.history.struck(&[RentStopped]).map(|drain| (drain.from.max(from), drain.until.min(until)));
        let unwanted = drains.chain(job.has(BadAnnotation).then_some((from, until)));
        let is_overdue = |(from, until): &(Time, Time)| *until > from + PROMPTLY + case.hindrance(*from, *until);
        let is_forgotten = life.is_abandoned && !is_blocked && life.deleted.is_some_and(|time| until >= time);
        verdict.require(Check::NotStranded, !unwanted.into_iter().any(|it| is_overdue(&it)) && !is_forgotten, || {
            format!("{pod} had our gate from {} until {}", case.clock(from), case.clock(until.min(case.history.end)))
        });
    }
}

fn judge_count(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let successes = || case.history.attempts_of(at).filter(|attempt| attempt.outcome == Outcome::Succeeded);
    for status in &life.statuses {
        let real = successes().filter(|attempt| attempt.until <= status.at).count();
        verdict.require(Check::TrueResults, status.done <= real, || {
            format!("at {} {} said that {} pods were done, of {real}", case.clock(status.at), job.name, status.done)
        });
    }
    // A pod that its tool deletes while no one watches leaves no trace.
    let pods = successes().map(|attempt| &case.history.pods[attempt.pod]).filter(|pod| {
        let is_missed = |seen: Time| job.has(ToolDeletesPods) && case.hindrance(pod.created, seen + MINUTE) > 0;
        !pod.is_let_go && pod.disrupted.is_none() && pod.seen.is_some_and(|seen| !is_missed(seen))
    });
    if let Some(last) = life.statuses.last().filter(|_| case.history.calm_since.is_some()) {
        let least = pods.count();
        verdict.require(Check::TrueResults, last.done >= least, || {
            format!("{} said in the end that {} pods were done, and {least} were", job.name, last.done)
        });
    }
}

fn judge_vms(case: Case, at: usize, job: &Job, verdict: &mut Verdict) {
    let is_capped = job.max_cost.is_some() || case.scenario.budget.iter().any(|budget| budget.covers(job));
    for pod in case.history.pods_of(at).filter(|pod| pod.stopped.or(pod.disrupted).is_none() && !is_capped) {
        let Some((vm, seen)) = pod.vm.map(|vm| &case.history.vms[vm]).zip(pod.seen) else { continue };
        let is_cut_off = case.scenario.vm_types[vm.vm_type].lifetime.is_some() || !case.is_uneventful(seen);
        verdict.require(Check::ToolSeesResults, vm.released.unwrap_or(NEVER) >= seen || is_cut_off, || {
            format!("{} was released before the tool saw the end of {} at {}", vm.name, pod.name, case.clock(seen))
        });
    }
}

fn judge_stages(case: Case, at: usize, job: &Job, life: &JobLife, verdict: &mut Verdict) {
    let end_of = |at: usize, tasks: std::ops::Range<u32>| tasks.map(|task| case.done_at(at, task)).max().unwrap();
    if !is_judged(case, at, job, life) || !case.is_uneventful(life.deadline) {
        return;
    }
    if job.is_rerun() {
        let (first, all) = (&case.history.jobs[at - 1], 0..job.times.len() as u32);
        let is_alone = case.jobs().count() == 2 && case.scenario.budget.is_none() && job.max_cost.is_none();
        if is_alone && end_of(at - 1, all.clone()) <= first.deadline - job.window / 10 {
            verdict.require(Check::LeavesTime, end_of(at, all) <= life.deadline, || {
                format!("{} was late, and the run that it had learned from was on time", job.name)
            });
        }
        return;
    }
    let mut stages = case.stages(at);
    stages.truncate(job.stages.len() - 1);
    for stage in stages {
        let tasks = tasks_left(case, at, stage.from).into_iter().filter(|(task, _)| stage.tasks.contains(task));
        let until = stage.from + (stage.due - stage.from) * 2 / 3;
        if way(case, at, tasks.map(|(_, time)| time).collect(), stage.from, until).is_some() {
            // By the manual, it may use a quarter of the time in hand rather than rent for its last pods.
            let latest = stage.due + (life.deadline - stage.due) / 4;
            verdict.require(Check::LeavesTime, end_of(at, stage.tasks.clone()) <= latest, || {
                let [from, due] = [stage.from, stage.due].map(|time| case.clock(time));
                format!("the stage of {} that began at {from} could have ended by {due}, and did not", job.name)
            });
        }
    }
}
