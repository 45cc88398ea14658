//! A job that could still be on time after its mishaps, with a third of its remaining window to spare, is on time.

use super::case::Case;
use super::simple_policy::{Work, rentable, tasks_left, vms_left};
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{JobLife, Victim};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::jobs::{Job, TEAMS};
use crate::controller::seeded::time::{NEVER, Time};

pub fn judge(case: Case, verdict: &mut Verdict) {
    for (at, job, life) in case.jobs().filter(|(at, job, life)| is_judged(case, *at, job, life)) {
        let upsets = case.troubles().chain(case.surprises(at)).filter(|(from, _)| *from < life.deadline);
        let all_shown = case.stages(at).last().map_or(NEVER, |stage| stage.from);
        let from = upsets.map(|(_, settled)| settled).fold(all_shown, Time::max);
        let failed = life.statuses.last().map_or(&[][..], |status| &status.failed);
        let hangs = |task: u32| case.history.attempts_of(at).any(|attempt| attempt.task == task && attempt.hangs);
        let mut tasks = tasks_left(case, at, from);
        tasks.retain(|(task, _)| !failed.contains(task) && !hangs(*task));
        if from >= life.deadline || tasks.is_empty() {
            continue;
        }
        let until = from + (life.deadline - from) * 2 / 3;
        let Some(how) = way(case, at, tasks.iter().map(|(_, time)| *time).collect(), from, until) else { continue };
        let finish = tasks.iter().map(|(task, _)| case.done_at(at, *task)).max().unwrap();
        verdict.require(Check::OnTime, finish <= life.deadline, || {
            let [from, until, due] = [from, until, life.deadline].map(|time| case.clock(time));
            let end =
                if finish == NEVER { "never finished".into() } else { format!("finished at {}", case.clock(finish)) };
            let left = tasks.len();
            format!("{} was due at {due} and {end}; from {from}, its last {left} tasks fit {how} by {until}", job.name)
        });
    }
}

pub fn is_judged(case: Case, at: usize, job: &Job, life: &JobLife) -> bool {
    let has_failed =
        life.ending().is_some_and(|end| !["Completed", "DeadlineExceeded", "TasksFailed"].contains(&&*end.state));
    let is_withdrawn = case.has_struck(&[JobDeleted, JobCancelled], &Victim::Job(at));
    // Suspension sets that timer back.
    let has_no_fixed_deadline = job.has(ActiveDeadline) && case.has_struck(&[JobSuspended], &Victim::Job(at));
    let meets = |(other, it, its): (usize, &Job, &JobLife)| {
        other != at && it.namespace == job.namespace && it.arrives < life.deadline && its.over_at() > job.arrives
    };
    // The simple policy knows nothing of skew, of quotas that are shared, or of a lane that a hung task holds.
    let shares_quota = case.scenario.pod_quota.is_some() && job.namespace == TEAMS[0] && case.jobs().any(meets);
    let is_limited = job.max_parallel.or(case.scenario.pod_quota).is_some() || job.has(TasksPerPod);
    let is_held_up = is_limited && case.history.attempts_of(at).any(|attempt| attempt.hangs);
    // Nor does it wait for a tool to show more pods, or to try one again.
    let is_up_to_its_tool = life.tool.as_ref().is_some_and(|tool| {
        let has_given_up = (0..life.total).any(|task| case.done_at(at, task) == NEVER) && !life.is_abandoned;
        is_limited || has_given_up || case.is_let_go(at) || tool.stages.len() < job.stages.len()
    });
    let is_beyond_it = job.has(TopologySpread) || shares_quota || is_held_up || is_up_to_its_tool;
    !(job.has(NoDeadline) || has_failed || is_withdrawn || has_no_fixed_deadline || is_beyond_it)
}

/// Says how the simple policy would do the tasks in this time, if it could.
pub fn way(case: Case, at: usize, tasks: Vec<Time>, from: Time, until: Time) -> Option<String> {
    let (job, deadline) = (&case.scenario.jobs[at], case.history.jobs[at].deadline);
    let work = Work::new(case, at, tasks, from, until);
    if work.fits_own_nodes() {
        return Some("own nodes".into());
    }
    // Money that others or earlier mishaps have spent is not there for it.
    let by_cap = job.max_cost.map(|cap| cap - case.charged(at));
    let by_budget = case.scenario.budget.iter().filter(|budget| budget.covers(job)).map(|budget| {
        budget.per_month
            - case.jobs().filter(|(_, it, _)| budget.covers(it)).map(|(it, ..)| case.charged(it)).sum::<f64>()
    });
    let money = by_cap.into_iter().chain(by_budget).fold(f64::MAX, f64::min);
    let firm =
        rentable(case.scenario, job).filter(|(vm_type, terms)| !terms.is_spot && !has_lost_trust(case, *vm_type));
    firm.into_iter().find_map(|(vm_type, terms)| {
        let plan = work.plan(terms, vms_left(case, at, vm_type, from, deadline));
        (plan.is_on_time && 2.0 * plan.cost <= money).then(|| format!("own nodes and VMs of {}", terms.name))
    })
}

/// By the manual, a type is paused for an hour once three of its VMs have not joined or have soon been lost.
pub fn has_lost_trust(case: Case, vm_type: usize) -> bool {
    let has_failed = |name: &String| case.has_struck(&[VmNeverJoins, VmLost, NodeBlip], &Victim::Node(name.clone()));
    case.vms().filter(|(vm, _)| vm.vm_type == vm_type && has_failed(&vm.name)).count() >= 3
}
