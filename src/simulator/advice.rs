//! Replays a quote's jobs where one plan cannot tell how they would fare: under limits, and under caps.
//!
//! The policy plans again as it goes, keeps time in hand, and holds VM time before it is billed. So it needs more room
//! under a bound than one plan does, and only a replay shows how much.

use std::collections::BTreeMap;

use super::{Faults, Scenario, Schedule, simulate};
use crate::policy::{Limit, Offer, Risk, Settings, rounded_up};

/// A cap of this many times a quote is never in the way, and needs no replay.
const AMPLE: f64 = 10.0;
/// Each try raises the caps of late jobs by this share, and by more each time.
const RAISE: f64 = 0.03;
/// By then they have grown over a hundredfold.
const MOST_TRIES: u32 = 20;

/// A replay of more tasks than this would keep the user waiting for a quote.
const MOST_TASKS: usize = 100_000;

/// The scenario in which tasks take what the quote expects of them.
fn as_expected(given: &Scenario, quoted: &Schedule) -> Scenario {
    let mut trial = given.clone();
    for job in given.jobs() {
        let Some(runtime) = quoted.runtimes[job] else { continue };
        let ratio = runtime.declared.map(|declared| runtime.expected as f64 / declared as f64);
        for tasks in trial.bags[job..][..given.bags_of(job).len()].iter_mut().flat_map(|bag| &mut bag.tasks) {
            let expected = tasks.estimate.zip(ratio).map(|(declared, ratio)| (declared as f64 * ratio).round() as i64);
            tasks.runtime = expected.unwrap_or(runtime.expected);
        }
    }
    trial
}

fn without_caps(mut scenario: Scenario) -> Scenario {
    scenario.cluster.budgets.all.iter_mut().for_each(|budget| budget.per_month = Some(f64::MAX));
    scenario.bags.iter_mut().for_each(|bag| bag.max_cost = bag.max_cost.filter(|cap| *cap == 0.0));
    scenario
}

/// Where limits or the caps on VMs make a job late in a replay although one plan had it on time, the replay is quoted.
/// So it is where a late job has types to fall back on, which only a later plan would use, and where jobs
/// come after others.
pub fn check_bounds(given: &Scenario, settings: Settings, quoted: &mut Schedule, risks: &mut BTreeMap<usize, Risk>) {
    let limits_of = |job: usize| given.bags_of(job).iter().flat_map(|bag| &bag.placement.limits);
    let is_scarce = |offer: &Offer| offer.terms.available as usize <= quoted.vms.len();
    let is_bound = given.jobs().any(|job| limits_of(job).next().is_some())
        || (!quoted.vms.is_empty()
            && (given.cluster.max_rent_per_hour.is_some() || given.cluster.offers.iter().any(is_scarce)));
    let has_fallback = |job: &usize| given.bags_of(*job).iter().any(|bag| !bag.placement.fallback_types.is_empty());
    let falls_back = risks.iter().any(|(job, risk)| *risk == Risk::Capacity && has_fallback(job));
    let has_steps = !given.after.is_empty();
    if !has_steps && (!(is_bound || falls_back) || quoted.tasks.len() > MOST_TASKS) {
        return;
    }
    let mut trial = as_expected(given, quoted);
    // A job that is out of reach rents nothing in a quote.
    risks.keys().filter(|job| quoted.costs[**job] == 0.0).for_each(|job| trial.bags[*job].max_cost = Some(0.0));
    let trial = without_caps(trial);
    let replayed = simulate(&trial, settings, Faults::default(), &|_| ());
    let results = replayed.summary(&trial).by_job;
    let late: Vec<usize> = given.jobs().filter(|job| !results[given.bags[*job].job].is_on_time()).collect();
    if has_steps || falls_back || late.iter().any(|job| !risks.contains_key(job)) {
        risks.retain(|job, _| late.contains(job));
        for job in late {
            let by_quota = limits_of(job).any(|limit| limit.name.starts_with(Limit::QUOTA));
            let unlimited = if given.after.contains_key(&job) { Risk::StartsTooLate } else { Risk::Capacity };
            risks.entry(job).or_insert(limits_of(job).next().map_or(unlimited, |_| Risk::Limited { by_quota }));
        }
        *quoted = Schedule { runtimes: std::mem::take(&mut quoted.runtimes), ..replayed };
    }
}

/// Gives each job that its caps would make late a risk with the cap that is enough.
pub fn check_caps(given: &Scenario, settings: Settings, quoted: &Schedule, risks: &mut BTreeMap<usize, Risk>) {
    let hourly = given.cluster.offers.iter().map(|offer| offer.terms.billing.price_per_hour).fold(0.0, f64::max);
    let (total, budgets) = (quoted.costs.iter().sum::<f64>(), &given.cluster.budgets.all);
    let caps = given.bags.iter().filter_map(|bag| bag.max_cost.filter(|cap| *cap > 0.0));
    if total == 0.0
        || caps.chain(budgets.iter().map(|it| it.cap() - it.spent)).all(|cap| cap > AMPLE * (total + hourly))
    {
        return;
    }
    let mut trial = as_expected(given, quoted);
    let capped: Vec<usize> = given.jobs().filter(|job| !risks.contains_key(job)).collect();
    let late_in = |trial: &Scenario, jobs: &[usize]| {
        let summary = simulate(trial, settings, Faults::default(), &|_| ()).summary(trial);
        jobs.iter().copied().filter(|job| !summary.by_job[trial.bags[*job].job].is_on_time()).collect::<Vec<_>>()
    };
    let mut late = late_in(&trial, &capped);
    // No cap is to blame for a job that is late without them.
    let late_anyway = if late.is_empty() { Vec::new() } else { late_in(&without_caps(trial.clone()), &capped) };
    let curable: Vec<usize> = capped.into_iter().filter(|job| !late_anyway.contains(job)).collect();
    late.retain(|job| curable.contains(job));
    let shortest = |job: usize| {
        let types =
            given.cluster.offers.iter().enumerate().filter(|(at, offer)| given.bags[job].set().fits_type(*at, offer));
        types
            .map(|(_, offer)| offer.terms.billing.price_of(offer.terms.billing.shortest()))
            .reduce(f64::min)
            .unwrap_or(0.0)
    };
    for attempt in 0..MOST_TRIES {
        let mut has_raised = raise_to_the_quote(&mut trial, quoted);
        if !has_raised {
            has_raised = raise(&mut trial, quoted, &late, RAISE * f64::from(attempt + 1), shortest);
        }
        if !has_raised {
            break;
        }
        late = late_in(&trial, &curable);
    }
    for job in given.jobs() {
        let is_enough = curable.contains(&job) && !late.contains(&job);
        if trial.bags[job].max_cost > given.bags[job].max_cost {
            risks.entry(job).or_insert(Risk::Budget { needed: trial.bags[job].max_cost.filter(|_| is_enough) });
        }
        let applying = given.budgets_of(&given.bags[job]).filter(|_| quoted.costs[job] > 0.0);
        let raised =
            applying.iter().flat_map(|it| it.iter()).map(|at| (&budgets[*at], trial.cluster.budgets.all[*at].cap()));
        let lacks_max_cost = matches!(risks.get(&job), Some(Risk::Budget { .. }));
        let too_low = raised.filter(|(budget, needed)| *needed > budget.cap());
        risks.extend(Risk::of_budgets(too_low, is_enough, lacks_max_cost).map(|risk| (job, risk)));
    }
}

/// No cap below the quote is advised. Says whether any was.
fn raise_to_the_quote(trial: &mut Scenario, quoted: &Schedule) -> bool {
    let own = trial.bags.iter_mut().zip(&quoted.costs).filter_map(|(bag, cost)| Some((bag.max_cost.as_mut()?, *cost)));
    let shared = trial.cluster.budgets.all.iter_mut().zip(&quoted.budgets).filter(|(_, used)| used.cost > 0.0);
    let shared = shared.map(|(budget, used)| (budget.per_month.get_or_insert(0.0), budget.spent + used.cost));
    own.chain(shared).filter(|(cap, cost)| *cost > **cap + 1e-9).map(|(cap, cost)| *cap = rounded_up(cost)).count() > 0
}

/// Raises the tightest cap of each late job, or every cap if none of them has one. Says whether there was any.
fn raise(trial: &mut Scenario, quoted: &Schedule, late: &[usize], share: f64, least: impl Fn(usize) -> f64) -> bool {
    let mut budgets = BTreeMap::new();
    let is_capped = |job: &usize| trial.bags[*job].max_cost.is_some() || trial.budgets_of(&trial.bags[*job]).is_some();
    let mut jobs: Vec<usize> = late.iter().copied().filter(is_capped).collect();
    if jobs.is_empty() && !late.is_empty() {
        jobs = trial.jobs().filter(is_capped).filter(|job| trial.bags[*job].max_cost != Some(0.0)).collect();
    }
    for &job in &jobs {
        let (all, least) = (&trial.cluster.budgets.all, least(job));
        let left = |at: &usize| all[*at].cap() - all[*at].spent;
        let room_in = |at: &usize| left(at) / quoted.budgets[*at].cost.max(least);
        let applying = trial.budgets_of(&trial.bags[job]).into_iter().flat_map(|it| it.iter().copied());
        let tightest = applying.min_by(|a, b| room_in(a).total_cmp(&room_in(b)));
        let own = trial.bags[job]
            .max_cost
            .filter(|cap| tightest.is_none_or(|at| cap / quoted.costs[job].max(least) <= room_in(&at)));
        match (own, tightest) {
            (Some(cap), _) => trial.bags[job].max_cost = Some(rounded_up(cap.max(least) * (1.0 + share))),
            (None, Some(at)) => {
                _ = budgets.insert(at, rounded_up(all[at].spent + left(&at).max(least) * (1.0 + share)))
            }
            (None, None) => {}
        }
    }
    budgets.into_iter().for_each(|(at, cap)| trial.cluster.budgets.all[at].per_month = Some(cap));
    !jobs.is_empty()
}
