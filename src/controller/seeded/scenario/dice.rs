//! Chance without state. Each choice has a name, so that no choice depends on which others were made.

use std::ops::Range;

use super::ingredient::{Ingredient, Ingredients};

#[derive(Clone, Copy)]
pub struct Dice {
    key: u64,
    left_out: Ingredients,
}

impl Dice {
    pub fn new(seed: u64, left_out: Ingredients) -> Self {
        Self { key: 0, left_out }.nth(seed)
    }

    /// Mixes the number in, as SplitMix64 does.
    pub fn nth(self, number: u64) -> Self {
        let key = (self.key ^ number).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let key = (key ^ key >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let key = (key ^ key >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self { key: key ^ key >> 31, ..self }
    }

    pub fn of(self, name: &str) -> Self {
        name.bytes().fold(self, |dice, byte| dice.nth(byte.into()))
    }

    pub fn between(self, range: Range<f64>) -> f64 {
        range.start + (range.end - range.start) * (self.key >> 11) as f64 / (1_u64 << 53) as f64
    }

    pub fn within(self, range: Range<i64>) -> i64 {
        range.start + (self.key % (range.end - range.start) as u64) as i64
    }

    pub fn chance(self, chance: f64) -> bool {
        self.between(0.0..1.0) < chance
    }

    /// There is no choice among none.
    pub fn choose<T>(self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.within(0..choices.len() as i64) as usize))
    }

    pub fn pick<T: Copy>(self, choices: &[T]) -> T {
        choices[self.within(0..choices.len() as i64) as usize]
    }

    pub fn allows(self, ingredient: Ingredient) -> bool {
        !self.left_out.has(ingredient)
    }

    /// Draws each of the ingredients with its chance.
    pub fn draw(self, chances: &[(Ingredient, f64)]) -> Ingredients {
        let is_drawn = |(one, chance): &&(Ingredient, f64)| self.of(&format!("{one:?}")).chance(*chance);
        chances.iter().filter(is_drawn).map(|(one, _)| *one).filter(|one| self.allows(*one)).collect()
    }
}
