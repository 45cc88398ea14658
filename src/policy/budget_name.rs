//! A RentBudget's name.

use std::fmt;

/// Held inline, so that an outlook that names a budget is still a plain value.
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(from = "String", into = "String")]
pub struct BudgetName([u8; Self::LONGEST]);

impl BudgetName {
    pub const LONGEST: usize = 63;

    /// The parts of a run share its cap under this name, which no RentBudget can have.
    pub const OF_A_RUN: Self = Self([0; Self::LONGEST]);

    pub fn is_of_a_run(&self) -> bool {
        *self == Self::OF_A_RUN
    }

    /// A longer name is cut short.
    pub fn new(name: &str) -> Self {
        let (mut bytes, length) = ([0; Self::LONGEST], name.floor_char_boundary(Self::LONGEST));
        bytes[..length].copy_from_slice(&name.as_bytes()[..length]);
        Self(bytes)
    }
}

impl From<String> for BudgetName {
    fn from(name: String) -> Self {
        Self::new(&name)
    }
}

impl From<BudgetName> for String {
    fn from(name: BudgetName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for BudgetName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(String::from_utf8_lossy(&self.0).trim_end_matches('\0'))
    }
}

impl fmt::Debug for BudgetName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
