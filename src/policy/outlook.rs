//! How each job stands under a plan, and why it would be late.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use super::budgets::{Budgets, reserve};
use super::forecast::Forecast;
use super::hosts::JobId;
use super::job::{Hope, Job};
use super::planned::{Planned, Tally};
use super::projection;
use super::replan::replan;
use super::risk::Risk;
use super::runtimes::Basis;
use super::shares::Shares;
use super::shortfall;
use super::situation::Situation;
use super::tuning::ADVICE_TO_SPARE;
use super::wait::{Wait, waits};
use crate::planner::{Limit, Millis, Rental, run_time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outlook {
    /// None if some task has nowhere to run.
    pub finish: Option<Millis>,
    /// In all, with what has been charged.
    pub cost: f64,
    pub risk: Option<Risk>,
    pub runtime: Runtime,
    /// Some of its tasks leave own cores to namespaces that are within their share.
    pub is_over_share: bool,
    pub wait: Option<Wait>,
}

/// The mean time of a job's tasks, on a core of speed 1.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Runtime {
    pub declared: Option<Millis>,
    pub expected: Millis,
    pub basis: Basis,
}

impl Runtime {
    /// From that of pods with this many tasks.
    pub fn per_task(self, size: f64) -> Self {
        let each = |time: Millis| (time as f64 / size).round() as Millis;
        Self { declared: self.declared.map(each), expected: each(self.expected), ..self }
    }

    pub fn of(job: &Job, forecast: &Forecast) -> Self {
        Self {
            declared: job.groups.mean_declared(),
            expected: job.groups.mean(|declared| forecast.expected(declared)),
            basis: forecast.basis,
        }
    }
}

/// A plan with no `maxCost` and no RentBudget.
struct Uncapped {
    /// Each cost is the `maxCost` that the job needs, which is more than it spends.
    tallies: BTreeMap<JobId, Tally>,
    /// What each RentBudget must have left.
    wanted: Vec<f64>,
    /// The factor on both in any advice.
    to_spare: f64,
}

pub fn of(situation: &Situation, shares: &Shares, planned: &Planned) -> BTreeMap<JobId, Outlook> {
    let (Situation { snapshot, budgets, forecasts, .. }, problem) = (situation, &planned.input.problem);
    let (mut tallies, sooner) = (planned.tallies().clone(), projection::as_dispatched(snapshot, planned));
    for (job, finish) in sooner {
        tallies.entry(job).and_modify(|tally| tally.finish = tally.finish.min(finish));
    }
    let mut overrunning = BTreeSet::new();
    let mut committed: BTreeMap<JobId, f64> = BTreeMap::new();
    for planned_host in &problem.hosts {
        let host = &snapshot.hosts[&planned_host.place.id];
        for (run, running) in host.runs.iter().zip(&planned_host.running) {
            let tally = tallies.entry(run.job).or_default();
            tally.finish = tally.finish.max(running.end);
            overrunning.extend(snapshot.jobs.get(&run.job).filter(|job| running.end > job.deadline).map(|_| run.job));
        }
        let Some((vm, rent)) = host.vm.as_ref().zip(planned_host.rent) else { continue };
        let owed = vm.billing.price_of((vm.billing.billed(vm.launched, rent.held_until) - vm.settled).max(0));
        vm.payers.iter().for_each(|(job, share)| *committed.entry(*job).or_default() += owed * share);
    }
    let spent = |id: &JobId, job: &Job| job.cost + committed.get(id).unwrap_or(&0.0);

    let shared = &snapshot.budgets;
    let owed = shortfall::by_budget(shared, committed.iter().map(|(job, owed)| (*job, *owed)));
    let to_come = shortfall::by_budget(shared, tallies.iter().map(|(job, tally)| (*job, tally.cost)));
    let is_overdrawn = |&at: &usize| shared.all[at].spent + owed[at] + to_come[at] > shared.all[at].cap() + 1e-9;

    let uncapped = LazyCell::new(|| without_caps(situation, shares));
    let displaced = planned.input.sources.iter().filter(|source| source.behind > Millis::MIN);
    let (displaced, mut outlooks) = (BTreeSet::from_iter(displaced.map(|source| source.job)), BTreeMap::new());
    let mut waits = waits(situation, planned);
    for (id, job) in &snapshot.jobs {
        let tally = tallies.get(id).copied().unwrap_or(Tally { finish: problem.now, ..Tally::default() });
        let cost = spent(id, job) + tally.cost;
        let forecast = forecasts.of(*id);
        let mut finish = (!tally.has_no_host).then_some(tally.finish);
        let is_late = finish.is_none_or(|finish| finish > job.deadline);
        let wants_no_vm = || job.is_unproven() || planned.plan.vms.is_empty() || boots_too_late(situation, *id, job);
        let mut risk = is_late.then(|| cause(situation, *id, job)).map(|risk| match risk {
            // More VMs would not help, or are there to be had.
            Risk::Capacity if overrunning.contains(id) => Risk::Behind,
            Risk::Capacity if can_rent_more(situation, job) && wants_no_vm() => Risk::Behind,
            risk => risk,
        });
        // The plan of an unproven job leaves most of its tasks for later, and takes the rest to be short.
        if let Hope::Unproven(earliest) = job.hope
            && problem.now < job.deadline.min(tally.finish)
            && (job.waiting_tasks() > 0 || (is_late && earliest.is_some()))
        {
            risk = Risk::of_hope(snapshot, job, job.hope, forecast, problem.now);
            finish = earliest.map_or(Some(tally.finish.min(job.deadline)), |earliest| finish.max(Some(earliest)));
        }
        let could_rent = !job.is_hopeless() && tally.work > 0.0;
        let is_in_time = |free: &Tally| !free.is_late(job.deadline);
        if let Some(cap) = job.max_cost.filter(|cap| (is_late || cost > *cap) && could_rent) {
            let free = uncapped.tallies.get(id).copied();
            let needed = spent(id, job) + free.map_or(0.0, |free| free.cost);
            let is_tightest = budgets.left_of_max_cost(*id) <= budgets.left(*id);
            let is_held_back = |free: Tally| {
                free.cost > budgets.left_of_max_cost(*id) || (tally.has_no_host && !free.has_no_host && is_tightest)
            };
            if needed > cap || free.is_some_and(is_held_back) {
                let advice = |free: Tally| spent(id, job) + free.cost * uncapped.to_spare;
                risk = Some(Risk::Budget { needed: free.filter(is_in_time).map(advice) });
            }
        }
        let may_be_short = |budget: &usize| is_late || (tally.cost > 0.0 && is_overdrawn(budget));
        if could_rent
            && shared.of(*id).iter().any(may_be_short)
            && let Some(free) = uncapped.tallies.get(id).filter(|free| free.cost > 0.0 || (is_late && is_in_time(free)))
        {
            let too_low = shortfall::too_low(*id, shared, budgets, &owed, &uncapped.wanted, uncapped.to_spare);
            risk = Risk::of_budgets(too_low, is_in_time(free), matches!(risk, Some(Risk::Budget { .. }))).or(risk);
        }
        let by_budgets =
            shared.of(*id).iter().map(|&at| (shared.all[at].cap() - shared.all[at].spent - owed[at]) / to_come[at]);
        let by_max_cost = job.max_cost.map(|cap| (cap - spent(id, job)) / tally.cost);
        let affordable = by_budgets.chain(by_max_cost).fold(1.0, f64::min).max(0.0);
        if affordable < 1.0 && tally.cost > 0.0 && matches!(risk, Some(Risk::Budget { .. } | Risk::RentBudget { .. })) {
            finish = finish
                .zip(projection::under_a_cap(situation, planned, *id, affordable))
                .map(|(planned, capped)| planned.max(capped));
        }
        let unspent = shared.of(*id).iter().map(|&at| (shared.all[at].cap() - shared.all[at].spent).max(0.0));
        let cost = unspent.fold(cost, |cost, unspent| cost.min(job.cost + unspent));
        let cost = job.max_cost.map_or(cost, |cap| cost.min(cap).max(job.cost));
        let (runtime, is_over_share) = (Runtime::of(job, forecast), displaced.contains(id));
        outlooks.insert(*id, Outlook { finish, cost, risk, runtime, is_over_share, wait: waits.remove(id) });
    }
    outlooks
}

fn can_rent_more(Situation { snapshot, .. }: &Situation, job: &Job) -> bool {
    let (types, rent_left) = snapshot.headroom();
    let is_left = |at: usize| types[at].available > 0 && types[at].billing.price_per_hour <= rent_left;
    snapshot
        .offers
        .iter()
        .enumerate()
        .any(|(at, offer)| is_left(at) && job.sets.iter().any(|set| set.fits_type(at, offer)))
}

/// No VM that is rented now could finish even the shortest of its tasks in time.
fn boots_too_late(Situation { snapshot, forecasts, now, .. }: &Situation, id: JobId, job: &Job) -> bool {
    job.waiting.bands().all(|(group, _)| {
        let work = forecasts.of(id).expected(job.groups[group].runtime);
        let mut types =
            snapshot.offers.iter().enumerate().filter(|(at, offer)| job.set_of(group).fits_type(*at, offer));
        types.all(|(_, offer)| now + offer.terms.boot + run_time(work, offer.terms.speed) > job.deadline)
    })
}

fn without_caps(situation: &Situation, shares: &Shares) -> Uncapped {
    let mut snapshot = situation.snapshot.clone();
    let budgets = std::mem::take(&mut snapshot.budgets);
    snapshot.jobs.values_mut().for_each(|job| job.max_cost = None);
    let (Situation { settings, forecasts, purpose, now, .. }, uncapped) = (situation, Budgets::new(&snapshot));
    let planned = replan(
        &Situation::new(&snapshot, settings, &uncapped, forecasts, *purpose, *now),
        shares,
        &mut Default::default(),
    );
    let (problem, mut tallies) = (&planned.input.problem, planned.tallies().clone());
    let uses =
        planned.plan.assignments.iter().filter_map(|task| {
            Some((planned.input.sources[task.group].job, task.host.checked_sub(problem.hosts.len())?))
        });
    let ends = planned.plan.ends(problem);
    for (job, index) in uses.collect::<BTreeSet<_>>() {
        let (vm, end) = (&planned.plan.vms[index], ends[problem.hosts.len() + index]);
        tallies.entry(job).or_default().cost += reserve(&problem.vm_types[vm.vm_type].billing, vm.launch, end);
    }
    // Where VMs are billed by the hour, the time to spare may be paid for already.
    let bill = |stretch: f64| {
        let vms = planned.plan.vms.iter().zip(&ends[problem.hosts.len()..]);
        let cost = |(vm, end): (&Rental, &Millis)| {
            problem.vm_types[vm.vm_type]
                .billing
                .cost(vm.launch, vm.launch + ((end - vm.launch) as f64 * stretch) as Millis)
        };
        vms.map(cost).sum::<f64>().max(f64::MIN_POSITIVE)
    };
    let most = if forecasts.is_exact() { 1.0 } else { 1.0 + ADVICE_TO_SPARE };
    let to_spare = if planned.plan.vms.is_empty() { most } else { (bill(most) / bill(1.0)).min(most) };
    Uncapped { tallies, wanted: shortfall::wanted_by(&planned, &budgets), to_spare }
}

/// Why a job is late, its caps on money aside.
pub fn cause(Situation { snapshot, forecasts, limits, now, .. }: &Situation, id: JobId, job: &Job) -> Risk {
    let soonest_of = |(group, _): (usize, u32)| {
        let (set, work) = (job.set_of(group), forecasts.of(id).expected(job.groups[group].runtime));
        let hosts = snapshot.hosts.iter().filter(|(id, host)| host.is_usable() && set.fits_host(**id, host));
        let types = snapshot.offers.iter().enumerate().filter(|(index, offer)| set.fits_type(*index, offer));
        let on_types = types.map(|(_, offer)| offer.terms.boot + run_time(work, offer.terms.speed));
        hosts.map(|(_, host)| run_time(work, host.speed)).chain(on_types).min()
    };
    let longest_of = |set: usize| {
        job.waiting
            .bands()
            .filter(|(group, _)| job.groups[*group].set == set)
            .max_by_key(|(group, _)| job.groups[*group].runtime)
    };
    let soonest: Option<Vec<Millis>> = (0..job.sets.len()).filter_map(longest_of).map(soonest_of).collect();
    let Some(soonest) = soonest.map(|times| times.into_iter().max()) else { return Risk::NothingFits };
    let is_in_reach = |limit: &&Limit| limits.binary_search_by(|known| known.name.cmp(&limit.name)).is_ok();
    let binding = || job.sets.iter().flat_map(|set| &set.placement.limits).filter(is_in_reach);
    let is_pooled = |limit: &Limit| limit.scope != crate::planner::Scope::Host;
    match soonest {
        _ if job.is_hopeless() => {
            Risk::of_hope(snapshot, job, job.hope, forecasts.of(id), *now).unwrap_or(Risk::Behind)
        }
        Some(_) if binding().any(is_pooled) => {
            Risk::Limited { by_quota: binding().any(|limit| limit.name.starts_with(Limit::QUOTA)) }
        }
        Some(soonest) if now + snapshot.experience.startup() + soonest <= job.deadline => Risk::Capacity,
        _ => Risk::Behind,
    }
}
