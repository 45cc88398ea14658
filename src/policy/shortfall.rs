//! Which RentBudget holds a job back, and what it would have to be.

use std::collections::{BTreeMap, BTreeSet};

use super::budgets::{Budgets, reserve};
use super::planned::Planned;
use super::{JobId, RentBudget, RentBudgets};

/// The sum for each budget of these amounts by job.
pub fn by_budget(budgets: &RentBudgets, amounts: impl Iterator<Item = (JobId, f64)>) -> Vec<f64> {
    let mut sums = vec![0.0; budgets.all.len()];
    if !sums.is_empty() {
        amounts.for_each(|(job, amount)| budgets.of(job).iter().for_each(|budget| sums[*budget] += amount));
    }
    sums
}

/// What each budget must have left for the plan. A new VM counts in full against every budget with a task on it,
/// since a job is planned only on VMs that it could afford alone.
pub fn wanted_by(planned: &Planned, budgets: &RentBudgets) -> Vec<f64> {
    if budgets.all.is_empty() {
        return Vec::new();
    }
    let (problem, plan) = (&planned.input.problem, &planned.plan);
    let mut on_existing: BTreeMap<JobId, f64> = BTreeMap::new();
    let mut on_new = BTreeSet::new();
    for (task, cost) in plan.assignments.iter().zip(plan.task_costs(problem)) {
        let job = planned.input.sources[task.group].job;
        match task.host.checked_sub(problem.hosts.len()) {
            Some(vm) => on_new.extend(budgets.of(job).iter().map(|budget| (*budget, vm))),
            None => *on_existing.entry(job).or_default() += cost,
        }
    }
    let (mut wanted, ends) = (by_budget(budgets, on_existing.into_iter()), plan.ends(problem));
    for (budget, index) in on_new {
        let (vm, end) = (&plan.vms[index], ends[problem.hosts.len() + index]);
        let billing = &problem.vm_types[vm.vm_type].billing;
        wanted[budget] += billing.cost(vm.launch, end) + reserve(billing, vm.launch, end);
    }
    wanted
}

/// The job's budgets that are too low, each with the `perMonth` that would do. `owed` is what running tasks will still
/// cost, for which time may or may not be held yet.
pub fn too_low<'a>(
    job: JobId,
    all: &'a RentBudgets,
    purses: &'a Budgets,
    owed: &'a [f64],
    wanted: &'a [f64],
    to_spare: f64,
) -> impl Iterator<Item = (&'a RentBudget, f64)> {
    all.of(job).iter().filter_map(move |&at| {
        let budget = &all.all[at];
        let used = (budget.spent + owed[at]).max(budget.cap() - purses.left_in(at));
        (used + wanted[at] > budget.cap() + 1e-9).then(|| (budget, used + wanted[at] * to_spare))
    })
}
