//! No rent is wasted.

use std::ops::Range;

use super::case::{Case, Stage};
use super::simple_policy::{Work, rentable, tasks_left, vms_left};
use super::verdict::{Check, Verdict};
use crate::controller::seeded::history::{Outcome, Victim, VmLife};
use crate::controller::seeded::scenario::ingredient::Ingredient::*;
use crate::controller::seeded::scenario::ingredient::{CLOUD_MISHAPS, JOB_MISHAPS};
use crate::controller::seeded::scenario::jobs::Job;
use crate::controller::seeded::time::{MINUTE, SECOND, Time};

const FACTOR: f64 = 1.5;
/// Where run times are unknown or wrong, the controller must rent before it has a measurement, and keep margins for
/// what it has not seen. The simple policy then also pays for the declared time, where that is the longer.
const FACTOR_IN_DOUBT: f64 = 3.0;
/// So many failures, and no success, show that a job only fails.
pub const ENOUGH_FAILURES: usize = 8;

pub fn judge(case: Case, verdict: &mut Verdict) {
    judge_bill(case, verdict);
    for (vm, _) in case.vms() {
        judge_own_nodes_first(case, vm, verdict);
        judge_purpose(case, vm, verdict);
    }
}

fn judge_bill(case: Case, verdict: &mut Verdict) {
    // The simple policy knows nothing of skew, and would run nothing for the others, which have checks of their own.
    if case.history.vms.is_empty() || case.scenario.all_features().has_any(&[TopologySpread, AllTasksFail, NeverStarts])
    {
        return;
    }
    let has_changed_speed = case.history.struck(&[TasksSlowDown, TasksSpeedUp, TaskHangs]).next().is_some();
    let is_in_doubt = has_changed_speed || case.jobs().any(|(_, job, _)| !job.is_well_declared() || job.has(Straggler));
    let factor = if is_in_doubt { FACTOR_IN_DOUBT } else { FACTOR };
    let (mut simple, mut smallest, mut mishaps) = (0.0, 0.0, lost_to_mishaps(case));
    for (at, job, life) in case.jobs() {
        // It may have to end at once for the sake of a job that comes after it.
        let is_awaited = case.jobs().any(|(_, it, _)| it.after.as_ref().is_some_and(|(other, _)| *other == at));
        for Stage { tasks, from, due } in case.stages(at) {
            simple += simple_cost(case, at, &tasks, from, if is_awaited { from } else { due });
            smallest += rentable(case.scenario, job).map(|(_, terms)| terms.smallest_charge()).fold(0.0, f64::max);
            // A mishap costs what it takes to finish from there. An outage that is not short may as well be for good.
            let troubles = case.troubles().chain(case.surprises(at));
            let moments =
                troubles.flat_map(|(from, until)| [(until - from > MINUTE).then_some(from), Some(until)]).flatten();
            let moments = moments.filter(|time| *time > from).map(|time| time.min(life.over_at()));
            let cost_from = |time| simple_cost(case, at, &tasks, time, life.deadline.min(due));
            mishaps += factor * moments.map(cost_from).fold(0.0, f64::max);
        }
    }
    let bill: f64 = case.vms().map(|(vm, _)| case.bill(vm)).sum();
    verdict.require(Check::NoWaste, bill <= factor * simple + smallest + mishaps + 1e-9, || {
        format!("the bill is {bill:.3}, against {factor} x {simple:.3} + {smallest:.3} + {mishaps:.3} for mishaps")
    });
}

/// What the simple policy pays from this time on, if it too keeps a third of the time to spare.
fn simple_cost(case: Case, at: usize, stage: &Range<u32>, from: Time, deadline: Time) -> f64 {
    let job = &case.scenario.jobs[at];
    let left = tasks_left(case, at, from).into_iter().filter(|(task, _)| stage.contains(task));
    let mut tasks: Vec<Time> = left.map(|(task, time)| feared(job, task, time)).collect();
    tasks.extend((!job.can_succeed(job.odd_task)).then(|| job.times[job.odd_task as usize]));
    let work = Work::new(case, at, tasks, from, from + (deadline - from).max(0) * 2 / 3);
    let firm = rentable(case.scenario, job).filter(|(_, terms)| !terms.is_spot);
    let plans = firm.map(|(vm_type, terms)| work.plan(terms, vms_left(case, at, vm_type, from, deadline)));
    let cheapest = plans.filter(|plan| plan.is_on_time).map(|plan| plan.cost).reduce(f64::min);
    // Where no one type will do, or the cloud has had trouble, it takes whatever it can get.
    cheapest.filter(|_| case.history.struck(CLOUD_MISHAPS).next().is_none()).unwrap_or_else(|| {
        rentable(case.scenario, job).map(|(_, terms)| work.plan(terms, usize::MAX).cost).fold(0.0, f64::max)
    })
}

/// The longer of what the task takes and what its job declares.
fn feared(job: &Job, task: u32, time: Time) -> Time {
    let group = &job.groups[usize::from(task >= job.groups[0].count)];

    time.max(group.declared.unwrap_or(0))
}

/// The bills of VMs that mishaps spoiled, and the time for which others could not be used or released.
fn lost_to_mishaps(case: Case) -> f64 {
    let loss = |(at, vm): (usize, &VmLife)| {
        let kinds = [VmLost, VmNeverJoins, BadVm, NodeDrained, RecordDeleted];
        let stops =
            [RentStopped, BudgetCut, JobSuspended, JobDeleted, JobCancelled, JobShrunk, RegistryDown, AdmissionDown];
        let is_spoiled = case.has_struck(&kinds, &Victim::Node(vm.name.clone()))
            || case.history.struck(&stops).any(|struck| struck.from < vm.ended && struck.until >= vm.launched)
            || case.history.attempts.iter().any(|it| it.hangs && case.history.pods[it.pod].vm == Some(at));
        let terms = &case.scenario.vm_types[vm.vm_type];
        let billed = |(from, until)| terms.bill(vm.launched, until) - terms.bill(vm.launched, from);
        if is_spoiled { case.bill(vm) } else { case.hindrances(vm.launched, vm.ended).map(billed).sum() }
    };
    case.history.vms.iter().enumerate().map(loss).sum()
}

/// A node that is not ready for some seconds is no reason to rent, if the deadline can bear waiting to see.
fn judge_own_nodes_first(case: Case, vm: &VmLife, verdict: &mut Verdict) {
    let ordered = case.ordered(vm);
    let arrived = || case.jobs().filter(|(_, job, _)| job.arrives <= ordered);
    let earlier = || case.setbacks().filter(|struck| struck.from <= ordered);
    let is_plain = |job: &Job| job.is_well_declared() && !job.features.has_any(JOB_MISHAPS) && !job.has(TopologySpread);
    let live: Vec<_> = arrived().filter(|(.., life)| life.over_at() >= ordered).collect();
    if let [(at, job, _)] = live[..]
        && let Some(stage) = case.stages(at).into_iter().rfind(|stage| stage.from <= ordered)
        && arrived().all(|(_, job, _)| is_plain(job))
        && earlier().all(|struck| struck.kind == NodeBlip)
    {
        let (from, due) = (earlier().map(|struck| struck.until).fold(ordered, Time::max), stage.due);
        // A run whose workflow is known is planned whole.
        let is_known = |task: &u32| stage.tasks.contains(task) || job.is_rerun();
        let tasks = tasks_left(case, at, ordered).into_iter().filter(|it| is_known(&it.0)).map(|it| it.1).collect();
        let is_safe = Work::new(case, at, tasks, from, from + (due - from) * 2 / 3).fits_own_nodes();
        verdict.require(Check::OwnNodesFirst, !is_safe, || {
            let time = case.clock(ordered);
            format!("{} was ordered at {time}, though {} fit own nodes with a third to spare", vm.name, job.name)
        });
    }
}

/// When the job's failures showed that it only fails, if they did.
pub fn shown_to_fail(case: Case, job: usize) -> Option<Time> {
    let failed = case.history.attempts_of(job).filter(|attempt| attempt.outcome == Outcome::Failed);
    let mut reports: Vec<Time> = failed.filter_map(|attempt| case.history.pods[attempt.pod].reported).collect();
    reports.sort_unstable();
    reports.get(ENOUGH_FAILURES - 1).copied().filter(|_| case.scenario.jobs[job].has(AllTasksFail))
}

fn judge_purpose(case: Case, vm: &VmLife, verdict: &mut Verdict) {
    let (ordered, terms) = (case.ordered(vm), &case.scenario.vm_types[vm.vm_type]);
    let known_by = ordered - 5 * SECOND;
    if case.hindrance(known_by, vm.launched) > 0 || case.rented_for(vm).is_empty() {
        return;
    }
    let objection = |at: &usize| {
        let (job, life) = (&case.scenario.jobs[*at], &case.history.jobs[*at]);
        let is_since_failing = |other: &VmLife| {
            shown_to_fail(case, *at).is_some_and(|time| (time..=ordered).contains(&case.ordered(other)))
                && case.rented_for(other) == [*at]
        };
        if life.over_at() < known_by || life.tool.iter().flat_map(|tool| tool.ended).any(|time| time < known_by) {
            Some("was over")
        } else if [known_by, ordered].iter().all(|time| case.history.suffers(&Victim::Job(*at), &[JobSuspended], *time))
        {
            Some("was suspended")
        } else if job.has(FailWhenLate)
            && life.deadline < ordered + terms.boot / 2
            && life.deadline == job.arrives + job.window
        {
            Some("would fail before it could join")
        } else {
            (case.vms().filter(|(other, _)| is_since_failing(other)).count() > 2).then_some("only fails, and had two")
        }
    };
    let objections: Option<Vec<&str>> = case.rented_for(vm).iter().map(objection).collect();
    verdict.require(Check::UsefulVms, objections.is_none(), || {
        let job = &case.scenario.jobs[case.rented_for(vm)[0]].name;
        format!("{} was ordered at {} for {job}, which {}", vm.name, case.clock(ordered), objections.unwrap()[0])
    });
}
