use std::ops::{Add, AddAssign, Sub, SubAssign};

/// Amounts of each resource, CPU first, in thousandths. What the others stand for is the caller's business.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Resources(pub [i64; Resources::KINDS]);

impl Resources {
    pub const KINDS: usize = 8;

    pub fn cpus(cpus: i64) -> Self {
        let mut amounts = [0; Self::KINDS];
        amounts[0] = cpus * 1000;
        Self(amounts)
    }

    pub fn milli_cpus(&self) -> i64 {
        self.0[0]
    }

    pub fn cores(&self) -> f64 {
        self.0[0] as f64 / 1000.0
    }

    /// A resource that is not asked for may be overdrawn.
    pub fn holds(&self, demand: &Self) -> bool {
        self.0.iter().zip(&demand.0).all(|(have, need)| *need == 0 || have >= need)
    }

    /// How many tasks of this demand fit side by side.
    pub fn copies_of(&self, demand: &Self) -> usize {
        let copies = self.0.iter().zip(&demand.0).filter(|(_, need)| **need > 0).map(|(have, need)| have / need);
        copies.min().unwrap_or(0).max(0) as usize
    }

    pub fn is_zero(&self) -> bool {
        self.0.iter().fold(0, |all, amount| all | amount) == 0
    }

    pub fn combine(&self, other: &Self, each: impl Fn(i64, i64) -> i64) -> Self {
        Self(std::array::from_fn(|kind| each(self.0[kind], other.0[kind])))
    }
}

impl Add for Resources {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.combine(&other, i64::saturating_add)
    }
}

impl Sub for Resources {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(&other, i64::saturating_sub)
    }
}

impl AddAssign for Resources {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Resources {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}
