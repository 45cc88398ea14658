//! A virtual cluster and cloud that drive the controller's own policy, or quote a plan for the same input.

mod advice;
mod eager;
mod limits;
mod lines;
mod months;
mod quote;
mod runs;
mod scenario;
mod schedule;
#[cfg(test)]
mod tests;
mod world;

pub use eager::Variant;
pub use months::BudgetUse;
pub use quote::{deadlines, quote};
pub use scenario::{Bag, Scenario, Tasks};
pub use schedule::{Schedule, Summary, TaskRow, VmRow};
pub use world::Faults;

use crate::planner::Algorithm;
use crate::policy::{Policy, Settings};
use eager::Eager;
use runs::Packed;
use world::World;

/// Replays the jobs as they arrive. `progress` hears the share of tasks done.
pub fn simulate(scenario: &Scenario, settings: Settings, faults: Faults, progress: &dyn Fn(f64)) -> Schedule {
    if let Some(packed) = Packed::of(scenario) {
        return packed.unpack(simulate(&packed.scenario, settings, faults, progress));
    }
    let mut policy = Policy::new(settings);
    if scenario.cluster.budgets.all.is_empty() {
        policy = policy.without_outlooks();
    }
    World::new(scenario, faults, settings).run(progress, |snapshot, now| policy.decide(snapshot, now))
}

/// The same under a model of a node autoscaler, at its best: the cheapest of each VM type, released when empty or
/// after ten idle minutes.
pub fn simulate_eager(scenario: &Scenario, faults: Faults, progress: &dyn Fn(f64)) -> Schedule {
    let variants = Variant::all(scenario).count() as f64;
    let replay = |(before, variant): (usize, Variant)| {
        let schedule = simulate_variant(scenario, variant, faults, &|done| progress((before as f64 + done) / variants));
        let summary = schedule.summary(scenario);
        (summary.jobs - summary.jobs_on_time, summary.cost, schedule)
    };
    let cheapest =
        Variant::all(scenario).enumerate().map(replay).min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    cheapest.map(|(.., schedule)| schedule).unwrap_or_default()
}

pub fn simulate_variant(scenario: &Scenario, variant: Variant, faults: Faults, progress: &dyn Fn(f64)) -> Schedule {
    let (mut eager, settings) = (Eager::new(variant), Settings { algorithm: Algorithm::Best, risk: None });
    World::new(scenario, faults, settings).run(progress, |snapshot, now| eager.decide(snapshot, now))
}
