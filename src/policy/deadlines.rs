//! What other deadlines would cost a job: a few, from the soonest that can be met to the first that costs least.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::budgets::Budgets;
use super::forecast::Forecasts;
use super::hosts::JobId;
use super::live_quote::{Trial, judge_for_quote, open_fallbacks, rise};
use super::runtimes::Basis;
use super::snapshot::Snapshot;
use crate::planner::{DAY, HOUR, MINUTE, Millis, Purpose, SECOND};

/// So many deadlines are tried between the soonest and the cheapest.
const BETWEEN: usize = 3;
/// A deadline is as good as the cheapest if it costs at most this share more.
const NEARLY_AS_CHEAP: f64 = 0.01;

/// Its times count from now.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Choice {
    pub deadline: Millis,
    /// None if some task has nowhere to run.
    pub finish: Option<Millis>,
    /// In all, with what has been charged.
    pub cost: f64,
    /// The namespace's other jobs would pay so much more than if this one could wait for ever.
    pub cost_to_others: f64,
    pub is_on_time: bool,
    /// None of the tasks that wait costs its namespace anything.
    pub is_free: bool,
    /// The job's `maxCost` or a RentBudget does not allow it.
    pub is_over_cap: bool,
}

impl Choice {
    fn whole_cost(&self) -> f64 {
        self.cost + self.cost_to_others
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Choices {
    pub now: Millis,
    /// Each is on time, and is later and cheaper than the one before. There are none if no deadline can be met.
    pub others: Vec<Choice>,
    /// With the deadline that the job has.
    pub given: Choice,
    pub is_guess: bool,
    /// The search was stopped, so a sooner deadline may do as well as the first or the last.
    pub is_cut_short: bool,
    /// The caller may add what else the figures rest on.
    pub remarks: Vec<String>,
}

/// Round times up to a year, each about a quarter more than the last.
fn round_times() -> Vec<Millis> {
    let sixtieths = [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50];
    let seconds = sixtieths.into_iter().skip(4).chain([60, 75, 90]).map(|count| count * SECOND);
    let minutes = sixtieths.into_iter().skip(1).chain([60, 75, 90, 120, 150]).map(|count| count * MINUTE);
    let hours = [3, 4, 5, 6, 8, 10, 12, 15, 18, 24, 30, 36].map(|count| count * HOUR);
    let days = [2, 3, 4, 5, 7, 10, 14, 21, 30, 45, 60, 90, 180, 365].map(|count| count * DAY);
    seconds.chain(minutes).chain(hours).chain(days).collect()
}

struct Search<'a> {
    /// The job has no cap in it.
    snapshot: Snapshot,
    id: JobId,
    settings: &'a Settings,
    forecasts: Forecasts,
    now: Millis,
    /// What its caps leave it.
    left: f64,
    /// What its namespace's other jobs pay in the first attempt, which is with the latest deadline.
    least_of_others: Option<f64>,
    tried: BTreeMap<Millis, Choice>,
    has_time: &'a dyn Fn() -> bool,
    is_cut_short: bool,
}

impl Search<'_> {
    fn attempt(&mut self, window: Millis) -> Option<Choice> {
        if let Some(known) = self.tried.get(&window) {
            return Some(*known);
        }
        let (id, now) = (self.id, self.now);
        let job = self.snapshot.jobs.get_mut(&id)?;
        job.deadline = now + window;
        judge_for_quote(&mut self.snapshot, id, self.forecasts.of(id), now);
        let trial = Trial::new(&self.snapshot, &self.forecasts, self.settings, Purpose::Rolling, now);
        let (outlook, to_come) = (trial.outlooks.get(&id)?, trial.planned.tallies().get(&id).map_or(0.0, |it| it.cost));
        // A job that comes after others has no task in the plan.
        let job = self.snapshot.jobs.get(&id)?;
        let to_come = if job.after.is_empty() { to_come } else { outlook.cost - job.cost };
        let of_others = trial.cost_of_neighbours(&self.snapshot, &[id]);
        let cost_to_others = rise(*self.least_of_others.get_or_insert(of_others), of_others);
        let choice = Choice {
            cost_to_others,
            deadline: window,
            finish: outlook.finish.map(|finish| finish - now),
            cost: outlook.cost,
            is_on_time: outlook.risk.is_none(),
            is_free: to_come + cost_to_others == 0.0,
            is_over_cap: to_come > self.left.max(0.0) + 1e-9,
        };
        Some(*self.tried.entry(window).or_insert(choice))
    }

    fn may_go_on(&mut self) -> bool {
        self.is_cut_short |= !(self.has_time)();
        !self.is_cut_short
    }

    /// The position of the first of the `windows` that is good. The last one is.
    fn first(&mut self, windows: &[Millis], is_good: impl Fn(Choice) -> bool) -> usize {
        let (mut low, mut good) = (0, windows.len() - 1);
        while low < good && self.may_go_on() {
            let middle = low.midpoint(good);
            if self.attempt(windows[middle]).is_some_and(&is_good) { good = middle } else { low = middle + 1 }
        }
        good
    }

    fn others(&mut self) -> Option<Vec<Choice>> {
        let windows = round_times();
        let least = self.attempt(*windows.last()?).filter(|choice| choice.is_on_time)?;
        let is_cheapest = |choice: Choice| {
            choice.is_on_time
                && if least.is_free {
                    choice.is_free
                } else {
                    choice.whole_cost() <= least.cost * (1.0 + NEARLY_AS_CHEAP)
                }
        };
        let cheapest = self.first(&windows, is_cheapest);
        let soonest = self.first(&windows[..=cheapest], |choice| choice.is_on_time);
        let mut others: Vec<Choice> = Vec::new();
        for step in 0..=BETWEEN + 1 {
            let window = windows[soonest + (cheapest - soonest) * step / (BETWEEN + 1)];
            if self.tried.contains_key(&window) || self.may_go_on() {
                let is_cheaper =
                    |choice: &Choice| others.last().is_none_or(|last| choice.whole_cost() < last.whole_cost() - 1e-9);
                others.extend(self.attempt(window).filter(|choice| choice.is_on_time).filter(is_cheaper));
            }
        }
        Some(others)
    }
}

/// Each is planned as the controller would after an edit, with the job's own caps lifted. That takes about twenty plans,
/// or fewer once `has_time` says no. None if there is no such job.
pub fn deadlines(
    mut snapshot: Snapshot,
    id: JobId,
    settings: &Settings,
    now: Millis,
    has_time: &dyn Fn() -> bool,
) -> Option<Choices> {
    let (left, mut forecasts) = (Budgets::new(&snapshot).left(id), Forecasts::new(settings));
    forecasts.update(&snapshot, now);
    Arc::make_mut(&mut snapshot.budgets.by_job).remove(&id);
    open_fallbacks(&mut snapshot, id);
    let job = snapshot.jobs.get_mut(&id)?;
    job.max_cost = None;
    let (window, is_guess) = (job.deadline - now, forecasts.of(id).basis == Basis::Guess);
    let tried = BTreeMap::new();
    let mut search = Search {
        snapshot,
        id,
        settings,
        forecasts,
        now,
        left,
        least_of_others: None,
        tried,
        has_time,
        is_cut_short: false,
    };
    let (others, given) = (search.others().unwrap_or_default(), search.attempt(window)?);
    Some(Choices { now, others, given, is_guess, is_cut_short: search.is_cut_short, remarks: Vec::new() })
}
