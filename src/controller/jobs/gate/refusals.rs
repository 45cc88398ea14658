//! Which of a job's groups admission refuses. Groups with the same arguments and environment are one variant.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// Admission is asked about so many variants before a job begins. The others are found out when their turn comes.
const MOST_ASKED: usize = 32;
const RETRY_EVERY: Millis = 5 * SECOND;

#[derive(Default)]
pub struct Refusals {
    /// Each group has the first one like it here. It is empty if all are alike, since a refusal is then the job's.
    variants: Vec<usize>,
    unasked: Vec<usize>,
    /// Each refused variant has admission's message.
    refused: BTreeMap<usize, String>,
    last_refused: usize,
    retry_at: Millis,
}

impl Refusals {
    /// Each item is what one group changes in the pod.
    pub fn new(overrides: impl Iterator<Item = impl Hash + Eq>) -> Self {
        let mut firsts = HashMap::new();
        let variants: Vec<usize> = overrides.zip(0..).map(|(group, at)| *firsts.entry(group).or_insert(at)).collect();
        if firsts.len() <= 1 {
            return Self::default();
        }
        let distinct = (0..variants.len()).filter(|group| variants[*group] == *group);
        let unasked = distinct.step_by(firsts.len().div_ceil(MOST_ASKED)).collect();
        Self { variants, unasked, ..Self::default() }
    }

    /// The new variants are found out when their turn comes, so that the job does not pause for their answers.
    pub fn grow_to(&mut self, all: Self) {
        self.variants = all.variants;
    }

    pub fn variant_of(&self, group: usize) -> usize {
        self.variants.get(group).copied().unwrap_or(0)
    }

    pub fn is_refused(&self, group: usize) -> bool {
        self.refused.contains_key(&self.variant_of(group))
    }

    /// It returns the first refused group, and why.
    pub fn first(&self) -> Option<(&usize, &String)> {
        self.refused.first_key_value()
    }

    pub fn are_all_asked(&self) -> bool {
        self.unasked.is_empty()
    }

    pub fn is_question_due(&self, step: &mut Step) -> bool {
        !self.are_all_asked() || (!self.refused.is_empty() && step.is_due(self.retry_at))
    }

    /// Once all have been asked about, the refused variants take turns.
    pub fn next_to_ask(&self) -> Option<usize> {
        let refused = || self.refused.range(self.last_refused + 1..).next().or(self.first());
        self.unasked.last().or_else(|| refused().map(|(variant, _)| variant)).copied()
    }

    pub fn clear(&mut self, group: usize) {
        let variant = self.variant_of(group);
        self.unasked.retain(|unasked| *unasked != variant);
        self.refused.remove(&variant);
    }

    /// It says whether the job has other variants.
    pub fn refuse(&mut self, group: usize, message: &str, now: Millis) -> bool {
        let Some(&variant) = self.variants.get(group) else { return false };
        self.unasked.retain(|unasked| *unasked != variant);
        self.refused.entry(variant).or_insert_with(|| message.chars().take(900).collect());
        (self.last_refused, self.retry_at) = (variant, now + RETRY_EVERY);
        true
    }
}
