//! What the oracles check, and what they find.

use std::collections::BTreeSet;

macro_rules! checks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Check {
            $($(#[$doc])* $name,)*
        }

        pub const CHECKS: &[Check] = &[$(Check::$name),*];
    };
}

checks! {
    /// The controller does not panic or spin.
    NoCrash,
    /// Nor does it exit.
    StaysUp,
    /// With nothing to do, it writes nothing.
    Quiet,
    /// A task that is said to have succeeded has, and a job that is said to be complete is.
    TrueResults,
    /// A recorded success never runs again.
    RunsOnce,
    /// Results are recorded before their VM is released.
    RecordedFirst,
    /// A task or a job fails only by failures that count against it.
    FairFailures,
    /// A task that keeps failing is given up.
    BoundedRetries,
    /// A job that has somewhere to run ends.
    Finishes,
    /// No more tasks run at once than the job allows.
    Parallelism,
    /// A job gets no pod and no VM before the one that it comes after has succeeded.
    InOrder,
    /// When all goes as declared, only a preemptible task is stopped on an own node, and at most twice.
    FairStops,
    /// A VM has a record for as long as it exists.
    VmHasRecord,
    /// A VM that no job needs goes when its paid time ends, and so does its record.
    NoLeak,
    /// `maxVms`, `maxLifetime` and the ceiling on the hourly rent hold.
    FleetCaps,
    /// `maxCost` and budgets hold.
    MoneyCaps,
    /// Nothing is rented for a job that may not rent, or whose pods admission refuses.
    MayRent,
    /// Nothing is rented while own nodes can safely meet the deadlines.
    OwnNodesFirst,
    /// A job gets no VM while its first pods do not start.
    RentFollowsProof,
    /// The records, the jobs' costs and the ledger agree with the cloud's bill.
    BillAddsUp,
    /// The store has each success that a job has recorded, and none that never was.
    ResultsKept,
    /// Each attempt's log there is its own, and is lost only with its node or its pod.
    LogsKept,
    /// Each job has a row, with its outcome and all that it was charged.
    RowsAddUp,
    /// A pod on a VM gets its grace period, unless a cap forbids that.
    Grace,
    /// When all goes as declared, no task is started on a VM and then stopped.
    NoCutOff,
    /// A type is paused for no longer than the manual says for its cause.
    ShortPauses,
    /// A job that could be on time after its mishaps, with a third of its remaining window to spare, is on time.
    OnTime,
    /// The bill is near that of a simple policy that knows the run times.
    NoWaste,
    /// A VM is bought only for a job that it can help.
    UsefulVms,
    /// A job that makes no progress says why.
    SaysWhy,
    /// A job that says that nothing can run it, that no VM is to be had, or that its pods are refused, is right.
    TrueReason,
    /// When nothing more goes wrong, a projected finish is not far before the real one, nor far after it.
    NotTooEarly,
    NotTooLate,
    /// A tool's pod loses our gate at once in a drain or if its annotation is bad, and no pod keeps it for good.
    NotStranded,
    /// A VM stays until the tool has seen the end of its pods there.
    ToolSeesResults,
    /// A first run's stage ends in about half of the time that is left, if it can. A later run is on time if the first was.
    LeavesTime,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub check: Check,
    pub words: String,
}

#[derive(Default)]
pub struct Verdict {
    applied: BTreeSet<Check>,
    findings: Vec<Finding>,
}

impl Verdict {
    /// Keeps the first finding of each check.
    pub fn require(&mut self, check: Check, holds: bool, words: impl FnOnce() -> String) {
        self.applied.insert(check);
        if !holds && !self.fails(check) {
            self.findings.push(Finding { check, words: words() });
        }
    }

    /// The checks that had something to judge.
    pub fn applied(&self) -> &BTreeSet<Check> {
        &self.applied
    }

    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub fn fails(&self, check: Check) -> bool {
        self.findings.iter().any(|finding| finding.check == check)
    }
}
