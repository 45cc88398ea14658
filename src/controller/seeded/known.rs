//! The faults that the world is known to find, by cause. One that is mended leaves the list.

use super::oracles::verdict::Check::{self, *};
use super::scenario::ingredient::Ingredient;

pub struct Known {
    pub fault: &'static str,
    /// The fault needs one of these. A few need none, and only their rate then bounds what they can hide.
    pub causes: &'static [Ingredient],
    pub checks: &'static [Check],
    /// It shows in at most about this many of 10,000 seeds. A run fails if it shows much more often.
    pub rate: u32,
}

pub const KNOWN: &[Known] = &[
    Known { fault: "A projection is far too late", causes: &[], checks: &[NotTooLate], rate: 60 },
    Known { fault: "A projection is far too early", causes: &[], checks: &[NotTooEarly], rate: 15 },
    Known { fault: "Margins buy more VMs than a job needs", causes: &[], checks: &[NoWaste, OwnNodesFirst], rate: 15 },
    Known { fault: "A job is late that could be on time", causes: &[], checks: &[OnTime], rate: 15 },
];
