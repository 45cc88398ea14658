//! The order of plans for one problem.

use std::collections::BTreeSet;

use super::{Plan, Problem};

pub struct Rated {
    plan: Plan,
    /// The jobs that are late, the tasks that miss a deadline which they are planned to, and all that miss theirs.
    missed: (usize, u64, u64),
    /// What jobs would spend past their caps.
    overspend: f64,
    churns: bool,
    cost: f64,
}

impl Rated {
    /// `worth` scales the cost, for a plan that has merits which its bill does not show.
    pub fn new(problem: &Problem, plan: Plan, worth: f64) -> Self {
        let (tasks, all) = (plan.missed_among(problem, |group| !group.yields), plan.missed(problem));
        Self {
            missed: (if tasks > 0 { late_jobs(problem, &plan) } else { 0 }, tasks, all),
            overspend: plan.overspend(problem),
            churns: churns(problem, &plan),
            cost: plan.expected_cost(problem) / worth,
            plan,
        }
    }

    pub fn is_punctual(&self) -> bool {
        self.missed.1 == 0
    }

    pub fn is_free(&self) -> bool {
        self.cost == 0.0
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn into_plan(self) -> Plan {
        self.plan
    }

    /// Deadlines first, then caps, then rent, then the paper's utilization of own nodes.
    pub fn beats(&self, other: &Self, problem: &Problem) -> bool {
        if self.missed != other.missed {
            self.missed < other.missed
        } else if (self.overspend > 0.0) != (other.overspend > 0.0) {
            self.overspend < other.overspend
        } else if self.churns != other.churns {
            other.churns
        } else if (self.cost - other.cost).abs() > 1e-9 {
            self.cost < other.cost
        } else {
            self.plan.own_utilization(problem) > other.plan.own_utilization(problem)
        }
    }

    pub fn or_better(self, other: Self, problem: &Problem) -> Self {
        if other.beats(&self, problem) { other } else { self }
    }
}

/// A job that only loses some of its margin is not late.
fn late_jobs(problem: &Problem, plan: &Plan) -> usize {
    let mut left: Vec<u32> = problem.groups.iter().map(|group| group.count).collect();
    for task in &plan.assignments {
        let deadline = problem.jobs[problem.set_of(task.group).job].deadline;
        left[task.group] -= u32::from(task.finish <= deadline || task.is_on_time(problem));
    }
    let late = problem.punctual_groups().filter(|group| left[*group] > 0);
    late.map(|group| problem.set_of(group).job).collect::<BTreeSet<_>>().len()
}

/// Whether a task in a hurry waits for a new VM while one that could take it is booting for nothing. The next plan
/// could do the same again, and each time the task would lose a boot.
fn churns(problem: &Problem, plan: &Plan) -> bool {
    let booting = (0..problem.hosts.len()).filter(|host| problem.hosts[*host].ready > problem.now);
    let mut unused: BTreeSet<usize> = booting.collect();
    if unused.is_empty() || plan.vms.is_empty() {
        return false;
    }
    plan.assignments.iter().for_each(|task| _ = unused.remove(&task.host));
    let mut on_new = plan.assignments.iter().filter(|task| task.host >= problem.hosts.len());
    on_new.any(|task| {
        problem.groups[task.group].hurries
            && unused.iter().any(|host| problem.shape_of(task.group).hosts.contains(*host))
    })
}
