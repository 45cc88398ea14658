//! What is kept of a job for good: how it ended, and its bill.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::JobKey;
use crate::api::job::Outcome;
use crate::api::selectors::Labels;
use crate::api::{money, timestamp};
use crate::planner::Millis;

pub const RUN_KIND: &str = "Run";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    #[serde(flatten)]
    pub job: JobKey,
    #[serde(flatten)]
    pub story: Story,
    #[serde(default)]
    pub rent: Vec<Rent>,
    /// This copy was made then.
    #[serde(default)]
    pub updated: Timestamp,
}

/// This is all that a job says of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Story {
    pub kind: String,
    pub labels: Labels,
    pub deadline: Option<Timestamp>,
    pub finish: Option<Timestamp>,
    /// There is none while it runs.
    pub outcome: Option<Outcome>,
    pub message: Option<String>,
    pub tasks: u32,
    pub succeeded: u32,
    pub failed: u32,
    pub own_core_hours: f64,
    pub rented_core_hours: f64,
    /// This can be more than the row's `rent`, if the job rented before there was a store.
    pub cost: f64,
    /// By a model, renting at once would have cost this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rent_at_once: Option<f64>,
    pub why_rented: Option<String>,
    pub why_late: Option<String>,
    pub lost_logs: u32,
    pub lost_results: u32,
}

impl Story {
    /// A job that has gone without ending was deleted.
    pub fn end_by_deletion(&mut self, now: Millis) {
        if self.outcome.is_none() {
            (self.outcome, self.finish) = (Some(Outcome::Deleted), Some(timestamp(now / 1000 * 1000)));
            self.message = Some("It had not ended.".into());
        }
    }
}

/// The job's share of some VMs of one type, in one month.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rent {
    pub vm_type: String,
    pub month: String,
    pub vm_seconds: f64,
    pub cost: f64,
    /// While a VM can charge more, it has entries of its own, under its record's UID.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vm: Option<String>,
}

impl Row {
    pub fn new(job: JobKey) -> Self {
        Self { job, story: Story::default(), rent: Vec::new(), updated: Timestamp::default() }
    }

    pub fn cost(&self) -> f64 {
        money(self.story.cost.max(self.rent.iter().map(|rent| rent.cost).sum()))
    }

    /// `total` is all that one VM has charged the job. What is new in it goes to its month, as in the ledger, so a
    /// charge that is taken twice counts once. It says whether anything was new.
    pub fn take_charge(&mut self, total: Rent) -> bool {
        let known = self.rent.iter().filter(|rent| rent.vm == total.vm);
        let (seconds, cost) =
            known.fold((total.vm_seconds, total.cost), |left, it| (left.0 - it.vm_seconds, left.1 - it.cost));
        let (vm_seconds, cost) = (seconds.max(0.0), cost.max(0.0));
        if cost <= 1e-12 && vm_seconds <= 1e-3 {
            return false;
        }
        match self.rent.iter_mut().find(|rent| rent.vm == total.vm && rent.month == total.month) {
            Some(rent) => (rent.vm_seconds, rent.cost) = (rent.vm_seconds + vm_seconds, rent.cost + cost),
            None => self.rent.push(Rent { vm_seconds, cost, ..total }),
        }
        true
    }

    /// It takes in the row that an earlier leader left. This one has seen only the VMs that still exist.
    pub fn resume(&mut self, earlier: Self) {
        let mut totals = BTreeMap::<Option<String>, (f64, f64)>::new();
        for rent in std::mem::replace(&mut self.rent, earlier.rent) {
            let total = totals.entry(rent.vm.clone()).or_default();
            *total = (total.0 + rent.vm_seconds, total.1 + rent.cost);
            self.take_charge(Rent { vm_seconds: total.0, cost: total.1, ..rent });
        }
        self.story.why_rented = earlier.story.why_rented.or(self.story.why_rented.take());
    }

    /// It sums the rent by month and type, but for that of the VMs which `can_charge` more.
    pub fn sum_rent(&mut self, can_charge: impl Fn(&str) -> bool) {
        let mut sums = BTreeMap::<_, (f64, f64)>::new();
        for Rent { vm_type, month, vm_seconds, cost, vm } in std::mem::take(&mut self.rent) {
            let sum = sums.entry((month, vm_type, vm.filter(|vm| can_charge(vm)))).or_default();
            *sum = (sum.0 + vm_seconds, sum.1 + cost);
        }
        let rent = |((month, vm_type, vm), (vm_seconds, cost))| Rent { vm_type, month, vm_seconds, cost, vm };
        self.rent = sums.into_iter().map(rent).collect();
    }

    /// This is all that a reader needs.
    pub fn summed(mut self) -> Self {
        self.sum_rent(|_| false);
        self.story.cost = self.cost();
        self
    }

    /// A run that goes on after it has seemed to end begins another row, with the whole story and only the later rent.
    fn is_continued_in(&self, later: &Self) -> bool {
        (self.story.kind == RUN_KIND && self.story.outcome.is_some()) && later.story.tasks > self.story.tasks
    }

    fn continuing(mut self, earlier: Self) -> Self {
        let rent: f64 = self.rent.iter().chain(&earlier.rent).map(|rent| rent.cost).sum();
        // With more than the run has cost, the earlier row's rent is here already.
        if rent <= self.story.cost + 1e-6 {
            self.rent.extend(earlier.rent);
        }
        self.story.why_rented = earlier.story.why_rented.or(self.story.why_rented);
        self
    }

    /// A kill or a late label leaves another copy of a row. That has the newest labels, and may lack the rent.
    pub fn join(self, other: Self) -> Self {
        if self.is_continued_in(&other) {
            return other.continuing(self);
        } else if other.is_continued_in(&self) {
            return self.continuing(other);
        }
        let fullness = |row: &Self| {
            let seconds: f64 = row.rent.iter().map(|rent| rent.vm_seconds).sum();
            (
                seconds.round(),
                row.story.outcome.map(|outcome| outcome != Outcome::Deleted),
                row.story.why_rented.is_some(),
            )
        };
        let (mut fuller, rest) = if fullness(&other) > fullness(&self) { (other, self) } else { (self, other) };
        if rest.updated > fuller.updated && !rest.story.kind.is_empty() {
            (fuller.story.labels, fuller.updated) = (rest.story.labels, rest.updated);
        }
        fuller
    }
}
