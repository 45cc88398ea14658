//! A quote for some of a snapshot's jobs, beside all that already runs and waits there.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::Settings;
use super::budgets::Budgets;
use super::forecast::{Forecast, Forecasts};
use super::hope::judge;
use super::hosts::JobId;
use super::job::Hope;
use super::outlook::{self, Outlook};
use super::planned::Planned;
use super::preemption::make_room;
use super::quote::lower_bound;
use super::replan::replan;
use super::risk::Risk;
use super::shares::Shares;
use super::situation::Situation;
use super::snapshot::{RentBudget, Snapshot};
use super::steps::Steps;
use super::tuning::MOST_ITEMS;
use crate::planner::{Millis, Plan, Problem, Purpose};

const NOISE: f64 = 0.03;

pub struct LiveQuote {
    pub jobs: BTreeMap<JobId, Quoted>,
    /// These two have every job's tasks.
    pub problem: Problem,
    pub plan: Plan,
    /// For each of the problem's groups: its job, its group there, and the tasks in each of its items.
    pub sources: Vec<(JobId, usize, u32)>,
    /// There is none beside other work, with which the jobs share their VMs.
    pub lower_bound: Option<f64>,
    /// Those that apply to the jobs. What is held counts as spent.
    pub budgets: Vec<RentBudget>,
    /// The namespace's other jobs would pay so much more, since these go ahead of them.
    pub cost_to_others: f64,
}

pub struct Quoted {
    /// What the deadline takes, as in a local quote. Its risk may be that a cap does not allow that.
    pub needed: Outlook,
    pub under_caps: Outlook,
}

/// A plan of the whole snapshot, and how each job stands under it.
pub(super) struct Trial {
    pub planned: Planned,
    pub outlooks: BTreeMap<JobId, Outlook>,
}

impl Trial {
    /// It is the controller's next plan, once any tasks that give way have been stopped. Like a new leader, it
    /// knows nothing of what namespaces have lent each other.
    pub fn new(given: &Snapshot, forecasts: &Forecasts, settings: &Settings, purpose: Purpose, now: Millis) -> Self {
        let (steps, mut shares) = (Steps::new(given, forecasts, now), Shares::default());
        let mut arranged = steps.arrange(given);
        shares.advance(now);
        let mut may_stop_tasks = true;
        loop {
            shares.divide(&arranged);
            let budgets = Budgets::new(&arranged);
            let situation = Situation::new(&arranged, settings, &budgets, forecasts, purpose, now);
            let planned = replan(&situation, &shares, &mut Default::default());
            if std::mem::take(&mut may_stop_tasks)
                && let Some((_, with_room)) = make_room(&situation, &shares, &Default::default(), &planned)
            {
                arranged = Cow::Owned(with_room);
                continue;
            }
            let mut outlooks = outlook::of(&situation, &shares, &planned);
            steps.amend(given, &mut outlooks, now);
            return Self { outlooks, planned };
        }
    }

    /// What the other jobs of the `asked` ones' namespace have yet to pay.
    pub fn cost_of_neighbours(&self, snapshot: &Snapshot, asked: &[JobId]) -> f64 {
        let namespace = |id: &JobId| snapshot.jobs.get(id).map(|job| &job.workload.namespace);
        let is_neighbour = |id: &JobId| !asked.contains(id) && namespace(id) == asked.first().and_then(namespace);
        self.planned.tallies().iter().filter(|(id, _)| is_neighbour(id)).fold(0.0, |sum, (_, tally)| sum + tally.cost)
    }
}

/// Any two plans differ a little, so a small rise is none.
pub(super) fn rise(before: f64, after: f64) -> f64 {
    if after > before * (1.0 + NOISE) { after - before } else { 0.0 }
}

/// Judges the job's hope as a quote does, and returns the risk that follows from it.
pub(super) fn judge_for_quote(snapshot: &mut Snapshot, id: JobId, forecast: &Forecast, now: Millis) -> Option<Risk> {
    let job = snapshot.jobs.get(&id)?;
    let hope = judge(forecast, snapshot, job, now).unwrap_or_default();
    let risk = Risk::of_hope(snapshot, job, hope, forecast, now);
    // What an unproven job would rent depends on what its first tasks show.
    snapshot.jobs.get_mut(&id)?.hope = hope.earliest_finish().map_or(Hope::Possible, Hope::Hopeless);
    risk
}

/// The controller turns to these types once the preferred ones have run out, which one plan does not foresee. Says
/// whether the job has any.
pub(super) fn open_fallbacks(snapshot: &mut Snapshot, id: JobId) -> bool {
    let sets = snapshot.jobs.get_mut(&id).into_iter().flat_map(|job| &mut job.sets);
    let with_any = sets.filter(|set| !set.placement.fallback_types.is_empty());
    with_any.map(|set| std::sync::Arc::make_mut(&mut set.placement).fallback_types.clear()).count() > 0
}

fn without_caps_of(snapshot: &Snapshot, asked: &[JobId]) -> Snapshot {
    let mut lifted = snapshot.clone();
    for (id, job) in lifted.jobs.iter_mut().filter(|(id, _)| asked.contains(id)) {
        job.max_cost = job.max_cost.filter(|cap| *cap == 0.0);
        std::sync::Arc::make_mut(&mut lifted.budgets.by_job).remove(id);
    }
    lifted
}

/// A polished plan comes true only if nothing else competes and no limit binds, and is quick only if it is small.
fn is_worth_polish(snapshot: &Snapshot) -> bool {
    snapshot.jobs.values().map(|job| u64::from(job.waiting_tasks())).sum::<u64>() <= MOST_ITEMS
        && snapshot.jobs.values().flat_map(|job| &job.sets).all(|set| set.placement.limits.is_empty())
}

/// The `asked` jobs are new, and of one namespace. The others keep their caps, and namespaces their shares.
pub fn quote_beside(mut snapshot: Snapshot, asked: &[JobId], settings: &Settings, now: Millis) -> LiveQuote {
    let mut forecasts = Forecasts::new(settings);
    forecasts.update(&snapshot, now);
    let judged = |id: &JobId| Some((*id, judge_for_quote(&mut snapshot, *id, forecasts.of(*id), now)?));
    let hope_risks: BTreeMap<JobId, Risk> = asked.iter().filter_map(judged).collect();
    let is_alone = snapshot.hosts.values().all(|host| host.runs.is_empty() && host.vm.is_none())
        && snapshot
            .jobs
            .iter()
            .all(|(id, job)| job.after.is_empty() && (asked.contains(id) || job.waiting_tasks() == 0));
    let is_polished = is_alone && is_worth_polish(&snapshot);
    let purpose = if is_polished { Purpose::Quote } else { Purpose::Rolling };
    let lifted_trial = |snapshot: &Snapshot| {
        let lifted = without_caps_of(snapshot, asked);
        (Trial::new(&lifted, &forecasts, settings, purpose, now), lifted)
    };
    let (mut trial, mut lifted) = lifted_trial(&snapshot);
    let is_short = |id: &&JobId| trial.outlooks.get(id).is_some_and(|outlook| outlook.risk == Some(Risk::Capacity));
    if asked.iter().filter(is_short).filter(|id| open_fallbacks(&mut snapshot, **id)).count() > 0 {
        (trial, lifted) = lifted_trial(&snapshot);
    }

    let purses = Budgets::new(&snapshot);
    let may_lack_money =
        |id: &JobId| purses.left(*id).is_finite() && trial.outlooks.get(id).is_some_and(|outlook| outlook.cost > 0.0);
    let capped = asked.iter().any(may_lack_money);
    let capped = capped.then(|| Trial::new(&snapshot, &forecasts, settings, Purpose::Rolling, now).outlooks);
    let quoted = |id: &JobId| {
        let (mut needed, deadline) = (*trial.outlooks.get(id)?, snapshot.jobs.get(id)?.deadline);
        if let Some(tally) = trial.planned.tallies().get(id).filter(|tally| is_polished && !tally.is_late(deadline)) {
            needed.finish = Some(tally.finish);
        }
        needed.risk = needed.risk.map(|risk| hope_risks.get(id).copied().unwrap_or(risk));
        let is_held_back =
            |outlook: &Outlook| matches!(outlook.risk, Some(Risk::Budget { .. } | Risk::RentBudget { .. }));
        let binds = |outlook: &Outlook| is_held_back(outlook) || needed.cost > purses.left(*id).max(0.0);
        let under_caps = capped.as_ref().and_then(|outlooks| outlooks.get(id).copied()).filter(binds);
        needed.risk = needed.risk.or(under_caps.and_then(|outlook| outlook.risk));
        Some((*id, Quoted { needed, under_caps: under_caps.unwrap_or(needed) }))
    };
    let applies = |at: &usize| asked.iter().any(|id| snapshot.budgets.of(*id).contains(at));
    let with_held = |at: usize| {
        let budget = snapshot.budgets.all[at];
        RentBudget { spent: budget.cap() - purses.left_in(at), ..budget }
    };
    let with_them = trial.cost_of_neighbours(&snapshot, asked);
    let without_them = || {
        let mut before = snapshot.clone();
        before.jobs.retain(|id, _| !asked.contains(id));
        Trial::new(&before, &forecasts, settings, Purpose::Rolling, now).cost_of_neighbours(&snapshot, asked)
    };
    LiveQuote {
        cost_to_others: if with_them > 0.0 { rise(without_them(), with_them) } else { 0.0 },
        jobs: asked.iter().filter_map(quoted).collect(),
        sources: trial.planned.input.sources.iter().map(|source| (source.job, source.group, source.chain)).collect(),
        lower_bound: is_alone.then(|| lower_bound(&lifted, &trial.planned)),
        budgets: (0..snapshot.budgets.all.len()).filter(applies).map(with_held).collect(),
        problem: trial.planned.input.problem,
        plan: trial.planned.plan,
    }
}
