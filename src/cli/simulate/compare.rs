//! Replays one fleet's cases: on own nodes only, under the autoscaler's model, and under Burstline.

use super::progress::Progress;
use crate::cli::input::History;
use crate::cli::output::{Case, Figures};
use crate::policy::Settings;
use crate::simulator::{Faults, Scenario, Schedule, Variant, simulate, simulate_variant};

/// A case for each rule for deadlines, and the schedules of the first.
pub struct Compared {
    pub cases: Vec<Case>,
    pub autoscaler: Schedule,
    pub burstline: Schedule,
}

pub fn count_replays(history: &History, scenario: &Scenario) -> usize {
    1 + Variant::all(scenario).count() + history.deadlines().len()
}

/// It leaves the scenario with the deadlines of the first case.
pub fn compare(
    history: &History,
    scenario: &mut Scenario,
    settings: Settings,
    faults: Faults,
    progress: &Progress,
) -> anyhow::Result<Compared> {
    let rules = history.deadlines();
    // The model takes no notice of deadlines, so one replay serves for every rule.
    let replay_model = |scenario: &mut Scenario, variant| -> anyhow::Result<(Vec<Figures>, Schedule)> {
        history.set_deadlines(scenario, rules[0])?;
        let schedule = simulate_variant(scenario, variant, faults, &progress.next());
        let judge = |rule: &_| history.set_deadlines(scenario, *rule).map(|()| Figures::of(scenario, &schedule));
        Ok((rules.iter().map(judge).collect::<Result<_, _>>()?, schedule))
    };
    let (unaided, _) = replay_model(scenario, Variant::OWN_NODES_ONLY)?;
    let (mut best, mut autoscaler) = (Vec::<Figures>::new(), Schedule::default());
    let is_better = |new: &Figures, old: &Figures| (old.jobs_on_time, new.cost) < (new.jobs_on_time, old.cost);
    for variant in Variant::all(scenario) {
        let (figures, schedule) = replay_model(scenario, variant)?;
        if best.first().is_none_or(|old| is_better(&figures[0], old)) {
            autoscaler = schedule;
        }
        let better =
            |(rule, new): (usize, Figures)| *best.get(rule).filter(|old| !is_better(&new, old)).unwrap_or(&new);
        best = figures.into_iter().enumerate().map(better).collect();
    }
    let (mut cases, mut burstline) = (Vec::new(), None);
    for ((rule, own_nodes_only), autoscaler) in rules.iter().zip(unaided).zip(best) {
        history.set_deadlines(scenario, *rule)?;
        let schedule = simulate(scenario, settings, faults, &progress.next());
        let (own_nodes, deadline_factor) = (scenario.node_names.len(), rule.map(|rule| rule.factor));
        cases.push(Case {
            own_nodes,
            deadline_factor,
            own_nodes_only,
            autoscaler,
            burstline: Figures::of(scenario, &schedule),
        });
        burstline.get_or_insert(schedule);
    }
    history.set_deadlines(scenario, rules[0])?;
    Ok(Compared { cases, autoscaler, burstline: burstline.unwrap_or_default() })
}
