//! One plan for all that waits in a snapshot, made as the controller's would be but polished, and with a bound.

use std::collections::BTreeMap;

use super::Settings;
use super::budgets::Budgets;
use super::forecast::Forecasts;
use super::hope::judge;
use super::hosts::JobId;
use super::job::Hope;
use super::outlook::{Runtime, cause};
use super::planned::Planned;
use super::replan::replan;
use super::risk::Risk;
use super::shares::Shares;
use super::situation::Situation;
use super::snapshot::Snapshot;
use crate::planner::{self, Flaw, Millis, Plan, Problem, Purpose};

pub struct Quote {
    pub problem: Problem,
    pub plan: Plan,
    /// The job and the group behind each of the problem's groups.
    pub sources: Vec<(JobId, usize)>,
    pub lower_bound: f64,
    pub runtimes: BTreeMap<JobId, Runtime>,
    /// Why each job that is late is.
    pub risks: BTreeMap<JobId, Risk>,
}

/// Says what the deadlines take, so it lifts every cap but a `maxCost` of 0. It knows no shares.
pub fn quote(mut snapshot: Snapshot, settings: &Settings, now: Millis) -> Result<Quote, Flaw> {
    snapshot.budgets = Default::default();
    let mut forecasts = Forecasts::new(settings);
    forecasts.update(&snapshot, now);
    let mut risks = BTreeMap::new();
    for (id, job) in &snapshot.jobs {
        let hope = judge(forecasts.of(*id), &snapshot, job, now).unwrap_or_default();
        risks.extend(Risk::of_hope(&snapshot, job, hope, forecasts.of(*id), now).map(|risk| (*id, (risk, hope))));
    }
    for (id, job) in &mut snapshot.jobs {
        job.max_cost = job.max_cost.filter(|cap| *cap == 0.0);
        // What an unproven job would rent depends on what its first tasks show.
        job.hope = risks.get(id).and_then(|(_, hope)| hope.earliest_finish()).map_or(Hope::Possible, Hope::Hopeless);
    }
    let budgets = Budgets::new(&snapshot);
    let situation = Situation::new(&snapshot, settings, &budgets, &forecasts, Purpose::Quote, now);
    let planned = replan(&situation, &Shares::default(), &mut Default::default());
    planner::verify(&planned.input.problem, &planned.plan)?;
    let is_late = |id: &JobId| planned.tallies().get(id).is_some_and(|tally| tally.is_late(snapshot.jobs[id].deadline));
    let explain = |id: &JobId| match (risks.get(id), &snapshot.jobs[id]) {
        (Some((risk, _)), _) => *risk,
        (None, job) => match cause(&situation, *id, job) {
            risk if risk != Risk::NothingFits && job.max_cost.is_some() => Risk::Budget { needed: None },
            risk => risk,
        },
    };
    Ok(Quote {
        sources: planned.input.sources.iter().map(|source| (source.job, source.group)).collect(),
        lower_bound: lower_bound(&snapshot, &planned),
        runtimes: snapshot.jobs.iter().map(|(id, job)| (*id, Runtime::of(job, forecasts.of(*id)))).collect(),
        risks: snapshot.jobs.keys().filter(|id| is_late(id)).map(|id| (*id, explain(id))).collect(),
        problem: planned.input.problem,
        plan: planned.plan,
    })
}

/// The bound also holds for plans that take more risk with interruptible types, or give up on late jobs altogether.
pub(super) fn lower_bound(snapshot: &Snapshot, planned: &Planned) -> f64 {
    let mut problem = planned.input.problem.clone();
    for (group, source) in problem.groups.iter_mut().zip(&planned.input.sources) {
        let (job, tally) = (&snapshot.jobs[&source.job], &planned.tallies()[&source.job]);
        group.deadline = if tally.is_late(job.deadline) { Millis::MIN } else { source.firm_target };
        let spot = snapshot.offers.iter().enumerate().filter(|(_, offer)| offer.interruptible && job.may_use_vms());
        let fitting = spot.filter(|(at, offer)| job.set_of(source.group).fits_type(*at, offer));
        problem.shapes[problem.sets[group.set].shape].vm_types.extend(fitting.map(|(at, _)| at));
    }
    planner::lower_bound(&problem, &planned.plan)
}
