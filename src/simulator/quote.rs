//! One plan for all of a scenario's jobs, taken as submitted now.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::advice;
use super::months::BudgetUse;
use super::runs::Packed;
use super::schedule::VmRow;
use super::{Scenario, Schedule, TaskRow};
use crate::planner::Flaw;
use crate::policy::{self, Choices, Groups, JobId, Risk, Settings, Snapshot};

pub struct Quote {
    pub schedule: Schedule,
    pub lower_bound: f64,
    /// Why each job that cannot be on time cannot, by its first bag.
    pub risks: BTreeMap<usize, Risk>,
}

fn snapshot_of(scenario: &Scenario) -> Snapshot {
    let mut snapshot = Snapshot { next_host: scenario.node_names.len() as u64, ..scenario.cluster.clone() };
    let jobs = scenario.jobs().map(|first| {
        let bags = scenario.bags_of(first).iter().enumerate();
        let groups = bags.flat_map(|(set, bag)| bag.tasks.iter().map(move |tasks| (tasks.count, tasks.estimate, set)));
        (first as JobId, scenario.job(first, Groups::in_sets(groups)))
    });
    snapshot.jobs.extend(jobs);
    snapshot
}

/// What other deadlines would cost the scenario's first job.
pub fn deadlines(scenario: &Scenario, settings: Settings) -> Option<Choices> {
    let mut snapshot =
        Packed::of(scenario).map_or_else(|| snapshot_of(scenario), |packed| snapshot_of(&packed.scenario));
    let budgets = scenario.budgets_of(scenario.bags.first()?);
    snapshot.budgets.by_job = Arc::new(budgets.map(|applying| (0, applying.clone())).into_iter().collect());
    policy::deadlines(snapshot, 0, &settings, scenario.clock, &|| true)
}

/// The scenario's bags must all be submitted at time zero.
pub fn quote(scenario: &Scenario, settings: Settings) -> Result<Quote, Flaw> {
    if let Some(packed) = Packed::of(scenario) {
        let of_pods = quote(&packed.scenario, settings)?;
        return Ok(Quote { schedule: packed.unpack(of_pods.schedule), ..of_pods });
    }
    let quote = policy::quote(snapshot_of(scenario), &settings, scenario.clock)?;
    let mut schedule = schedule(scenario, &quote);
    let mut risks = quote.risks.iter().map(|(job, risk)| (*job as usize, risk.counted_from(scenario.clock))).collect();
    advice::check_bounds(scenario, settings, &mut schedule, &mut risks);
    advice::check_caps(scenario, settings, &schedule, &mut risks);
    Ok(Quote { schedule, lower_bound: quote.lower_bound, risks })
}

fn schedule(scenario: &Scenario, policy::Quote { problem, plan, sources, runtimes, .. }: &policy::Quote) -> Schedule {
    let now = problem.now;
    // For each of the problem's groups: its bag, and the number of its next task. A job's group may be several of them.
    let mut cursors: Vec<(usize, u32)> = Vec::with_capacity(sources.len());
    for (at, &(job, mut group)) in sources.iter().enumerate() {
        let mut bag = job as usize;
        while group >= scenario.bags[bag].tasks.len() {
            (group, bag) = (group - scenario.bags[bag].tasks.len(), bag + 1);
        }
        let before = at.checked_sub(1).filter(|before| sources[*before] == sources[at]);
        let first = before.map(|before| cursors[before].1 + problem.groups[before].count);
        cursors.push((bag, first.unwrap_or(scenario.bags[bag].tasks[group].first)));
    }
    let mut costs = vec![0.0; scenario.bags.len()];
    let rows = plan.assignments.iter().zip(plan.task_costs(problem)).map(|(task, cost)| {
        let (bag, index) = cursors[task.group];
        cursors[task.group].1 += 1;
        costs[sources[task.group].0 as usize] += cost;
        TaskRow { bag, index, host: task.host, start: task.start - now, finish: task.finish - now, lost: false }
    });
    let tasks = rows.collect();
    let ends = plan.ends(problem).split_off(problem.hosts.len());
    let vms = plan.vms.iter().zip(ends).map(|(vm, end)| VmRow {
        vm_type: vm.vm_type,
        launch: vm.launch - now,
        release: end - now,
    });
    let mut budgets = vec![BudgetUse::default(); scenario.cluster.budgets.all.len()];
    for (applying, cost) in
        scenario.bags.iter().zip(&costs).filter_map(|(bag, cost)| Some((scenario.budgets_of(bag)?, cost)))
    {
        for &at in applying.iter() {
            budgets[at].cost += cost;
            budgets[at].most_in_a_month += cost;
        }
    }
    let runtimes = (0..scenario.bags.len() as JobId).map(|bag| runtimes.get(&bag).copied()).collect();
    Schedule { tasks, vms: vms.collect(), costs, runtimes, budgets, ..Schedule::default() }
}
