//! Problem in, plan out. Nothing here knows of Kubernetes, a clock or I/O.

mod best;
mod billing;
mod bound;
mod draft;
mod ffd;
mod late;
mod limit;
mod occupancy;
mod paper;
mod plan;
mod problem;
mod rating;
mod resources;
mod slots;
mod sweep;
#[cfg(test)]
mod tests;
mod verify;
mod waves;

pub use best::left_by_own_nodes;
pub use billing::Billing;
pub use bound::lower_bound;
pub use limit::{Claim, Domain, HostId, Limit, Place, Scope};
pub use occupancy::Occupancy;
pub use plan::{Assignment, Plan, Rental};
pub use problem::{Group, Host, Job, Problem, Rent, Running, Shape, TaskSet, VmType, run_time};
pub use resources::Resources;
pub use verify::{Flaw, verify};

use draft::Draft;
use waves::{Pace, Waves};

/// A time or a duration in milliseconds. Whole numbers keep plans exact and repeatable.
pub type Millis = i64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// Later than anything, yet far enough from overflow to add durations to.
pub const NEVER: Millis = i64::MAX / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Best,
    Paper,
    Ffd,
}

/// What a plan is for, which decides how `best` spends its effort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// All the work is known, so the plan is worth polishing.
    Quote,
    /// The plan lasts until the next surprise: it is made quickly, and buys as late as it can.
    Rolling,
}

/// Plans every task that some host can run, within every limit and cap. Tasks that cannot be on time are planned as
/// early as they can be.
pub fn plan(problem: &Problem, algorithm: Algorithm, purpose: Purpose) -> Plan {
    let can_pack = problem.skews().is_empty()
        && problem.sets.iter().all(|set| set.most_on_own == u32::MAX)
        && problem.groups.iter().all(|group| group.earliest <= problem.now);
    let packed = |problem: &Problem| {
        let plan = can_pack.then(|| pack(Draft::new(problem), algorithm, purpose))?;
        verify::limits(problem, &plan).is_ok().then_some(plan)
    };
    let waves = Waves::new(problem, Pace::Cheapest);
    // A quote is never planned again, so it needs waves only for their margins.
    let is_plain =
        !waves.has_cut() || (purpose == Purpose::Quote && problem.jobs.iter().all(|job| job.slowdown == 0.0));
    let first = match packed(if is_plain { problem } else { waves.problem() }) {
        Some(plan) if !is_plain && plan.is_punctual(waves.problem()) => return waves.restore(plan),
        Some(plan) if is_plain && (plan.is_punctual(problem) || !is_at_a_cap(problem, &plan)) => return plan,
        plan => plan.filter(|_| is_plain),
    };
    let swept = rating::Rated::new(problem, sweep::plan(problem, &waves, algorithm, purpose), 1.0);
    first
        .into_iter()
        .fold(swept, |swept, first| rating::Rated::new(problem, first, 1.0).or_better(swept, problem))
        .into_plan()
}

/// Whether packing may have run out of VMs that it could have had one after another.
fn is_at_a_cap(problem: &Problem, plan: &Plan) -> bool {
    let mut left: Vec<i64> = problem.vm_types.iter().map(|offer| offer.available.into()).collect();
    let mut rent_left = problem.rent_per_hour_left + 1e-9;
    for vm in &plan.vms {
        left[vm.vm_type] -= 1;
        rent_left -= problem.vm_types[vm.vm_type].billing.price_per_hour;
    }
    let mut types = problem.shapes.iter().flat_map(|shape| problem.rentable(shape));
    types.any(|at| left[at] <= 0 || problem.vm_types[at].billing.price_per_hour > rent_left)
}

/// Completes a draft by an algorithm, which knows no limits and counts all VMs as if they were there at once.
fn pack(draft: Draft, algorithm: Algorithm, purpose: Purpose) -> Plan {
    let (problem, fixed) = (draft.problem, draft.plan.vms.len());
    let mut plan = match algorithm {
        _ if draft.is_done() => draft.plan,
        Algorithm::Best => return best::plan(draft, purpose),
        Algorithm::Paper => paper::plan(draft),
        Algorithm::Ffd => ffd::plan(draft),
    };
    if purpose == Purpose::Rolling {
        plan.postpone(problem, purpose, fixed);
    }
    plan
}
