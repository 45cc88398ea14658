//! The faults that the world is known to find, by cause. One that is mended leaves the list.

use super::oracles::verdict::Check::{self, *};
use super::scenario::ingredient::Ingredient::{self, *};

pub struct Known {
    pub fault: &'static str,
    /// The fault needs one of these. A few need none, and only their rate then bounds what they can hide.
    pub causes: &'static [Ingredient],
    pub checks: &'static [Check],
    /// It shows in at most about this many of 10,000 seeds. A run fails if it shows much more often.
    pub rate: u32,
}

pub const KNOWN: &[Known] = &[
    Known { fault: "A projection is far too late", causes: &[], checks: &[NotTooLate], rate: 35 },
    Known { fault: "A projection is far too early", causes: &[], checks: &[NotTooEarly], rate: 6 },
    Known { fault: "Margins buy more VMs than a job needs", causes: &[], checks: &[NoWaste, OwnNodesFirst], rate: 17 },
    Known { fault: "A job is late that could be on time", causes: &[], checks: &[OnTime], rate: 10 },
    Known {
        fault: "Failures on a bad node count against a task",
        causes: &[BadNode],
        checks: &[FairFailures],
        rate: 3,
    },
    Known { fault: "A log is lost while the store is full", causes: &[StoreFull], checks: &[LogsKept], rate: 3 },
    Known { fault: "A task starts on a VM and is stopped", causes: &[Budget], checks: &[NoCutOff], rate: 1 },
    Known {
        fault: "A job says that it has no place while there is one",
        causes: &[Backlog, Workflow],
        checks: &[TrueReason],
        rate: 4,
    },
];
