//! A plan on some terms, how it treats each job, and the one score by which plans are compared.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use super::borrowing::recall;
use super::hosts::JobId;
use super::input::{PlanInput, Terms, plan_input};
use super::shares::Shares;
use super::situation::Situation;
use super::tuning::*;
use crate::planner::{self, HOUR, Millis, Plan};

pub struct Planned {
    pub terms: Terms,
    pub input: PlanInput,
    pub plan: Plan,
    /// The jobs that are wholly within their share.
    pub within_share: BTreeSet<JobId>,
    tallies: OnceCell<BTreeMap<JobId, Tally>>,
    score: OnceCell<Score>,
}

/// How a plan treats one job's waiting tasks.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub finish: Millis,
    pub cost: f64,
    /// In core-milliseconds at speed 1: all of it, and what misses its target or has no host.
    pub work: f64,
    pub missed_work: f64,
    pub has_no_host: bool,
}

impl Tally {
    pub fn is_late(&self, deadline: Millis) -> bool {
        self.has_no_host || self.finish > deadline
    }
}

/// Less is better. No saving is worth planning a job to be late, so those are counted first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Score {
    late_jobs: usize,
    /// The expected rent, and each job's price of a miss times its chance of one.
    money: f64,
}

impl Planned {
    pub fn new(situation: &Situation, shares: &Shares, terms: Terms) -> Self {
        let mut input = plan_input(situation, &terms);
        let within_share = recall(&mut input, situation.snapshot, shares);
        let plan = planner::plan(&input.problem, situation.settings.algorithm, situation.purpose);
        Self { terms, input, plan, within_share, tallies: OnceCell::new(), score: OnceCell::new() }
    }

    pub fn tallies(&self) -> &BTreeMap<JobId, Tally> {
        self.tallies.get_or_init(|| self.tally())
    }

    fn tally(&self) -> BTreeMap<JobId, Tally> {
        let problem = &self.input.problem;
        // For each group: items planned, items on time, the last finish, and the cost.
        let mut groups = vec![(0, 0, 0, 0.0); problem.groups.len()];
        for (task, share) in self.plan.assignments.iter().zip(self.plan.task_costs(problem)) {
            let (planned, on_time, finish, cost) = groups[task.group];
            groups[task.group] =
                (planned + 1, on_time + u32::from(task.is_on_time(problem)), task.finish.max(finish), cost + share);
        }
        let mut tallies: BTreeMap<JobId, Tally> = BTreeMap::new();
        for (index, (planned, on_time, finish, cost)) in groups.into_iter().enumerate() {
            let (group, tally) = (&problem.groups[index], tallies.entry(self.input.sources[index].job).or_default());
            let each = group.work as f64 * problem.demand(index).cores();
            tally.finish = tally.finish.max(finish);
            tally.cost += cost;
            tally.work += each * f64::from(group.count);
            tally.missed_work += if group.yields { 0.0 } else { each * f64::from(group.count - on_time) };
            tally.has_no_host |= planned < group.count;
        }
        tallies
    }

    pub fn score(&self, situation: &Situation) -> Score {
        *self.score.get_or_init(|| self.work_out_score(situation))
    }

    fn work_out_score(&self, Situation { snapshot, forecasts, sets, .. }: &Situation) -> Score {
        let problem = &self.input.problem;
        // For each job: the sum of its tasks' chances to run past the deadline, and the rent for all of them.
        let mut jobs: BTreeMap<JobId, (f64, f64)> = BTreeMap::new();
        for task in &self.plan.assignments {
            let (source, group) = (&self.input.sources[task.group], &problem.groups[task.group]);
            let (chances, rent) = jobs.entry(source.job).or_default();
            let (job, speed) = (&snapshot.jobs[&source.job], group.work as f64 / (task.finish - task.start) as f64);
            let room = source.work.saturating_add(((job.deadline - task.finish) as f64 * speed) as Millis);
            *chances += forecasts.of(source.job).chance_of_more(job.groups[source.group].runtime, room);
            *rent += sets[source.set].market.price * group.work as f64 / HOUR as f64;
        }
        let mut score = Score { late_jobs: 0, money: self.plan.expected_cost(problem) };
        for (id, tally) in self.tallies() {
            let (job, forecast, (chances, rent)) =
                (&snapshot.jobs[id], forecasts.of(*id), jobs.remove(id).unwrap_or_default());
            // A late job is worse the later it is, so it still has a reason to rent and to go ahead of patient ones.
            let delay = (tally.finish - job.deadline).max(0) as f64;
            let lateness = delay / (delay + (job.deadline - job.submitted).max(1) as f64);
            let chance = forecast.chance_of_any(chances / f64::from(job.waiting_tasks().max(1)));
            let price = if job.is_hopeless() { PRICE_OF_LATENESS } else { forecast.price_of_miss() };
            score.money += price * rent * (chance + lateness);
            score.late_jobs += usize::from(tally.is_late(job.deadline));
        }
        score
    }
}
