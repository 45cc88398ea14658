//! One seed, drawn, run and judged.

use super::history::History;
use super::oracles::verdict::{Check, Verdict};
use super::scenario::Scenario;
use super::scenario::ingredient::Ingredients;
use super::{oracles, world};

pub struct Run {
    pub seed: u64,
    pub left_out: Ingredients,
    pub scenario: Scenario,
    pub history: History,
    pub verdict: Verdict,
}

impl Run {
    pub fn of(seed: u64, left_out: Ingredients) -> Self {
        let scenario = Scenario::draw(seed, left_out);
        let history = world::run(&scenario);
        Self { seed, left_out, verdict: oracles::judge(&scenario, &history), scenario, history }
    }

    /// The features that were drawn, and the mishaps that found a victim.
    pub fn ingredients(&self) -> Ingredients {
        self.scenario.all_features().with(self.history.mishaps.iter().map(|struck| struck.kind))
    }

    pub fn without(&self, more: Ingredients) -> Self {
        Self::of(self.seed, self.left_out.with(more.iter()))
    }

    /// Leaves out each ingredient in turn that the check fails without.
    pub fn shrunk(self, check: Check) -> Self {
        let ingredients: Vec<_> = self.ingredients().iter().collect();
        ingredients.into_iter().rev().fold(self, |run, ingredient| {
            let simpler = run.ingredients().has(ingredient).then(|| run.without([ingredient].into_iter().collect()));
            simpler.filter(|simpler| simpler.verdict.fails(check)).unwrap_or(run)
        })
    }

    pub fn replay_command(&self) -> String {
        let without =
            if self.left_out.iter().count() > 0 { format!(" --without {}", self.left_out) } else { "".into() };
        format!("hack/seeds --replay {}{without}", self.seed)
    }
}
