//! What VM time costs each job, and what each may still commit to.
//!
//! VM time is first held: committed to, and counted against the caps of the jobs that it is for. It is charged to
//! them as the cloud bills it. Time that was held but never billed costs nothing.

use std::collections::BTreeMap;

use super::snapshot::{JobId, Payers, Snapshot, Vm};
use crate::planner::{Billing, MINUTE, Millis, NEVER, SECOND};

/// How long before a billing boundary a VM is kept or let go, to leave time for its release.
pub fn lead(billing: &Billing, is_exact: bool) -> Millis {
    if is_exact { 0 } else { billing.release }
}

/// A VM that is due this soon goes now, to spare a new plan for each. That must not raise a bill on the clock.
pub fn head_start(billing: &Billing, life: Millis) -> Millis {
    if billing.on_the_clock { 0 } else { (life / 25).max(SECOND) }
}

/// What must be held past a VM's last task, for its release, and is seldom billed. Plans leave room for that within
/// coarse increments.
pub fn reserve(billing: &Billing, launched: Millis, end: Millis) -> f64 {
    let until = if billing.increment <= MINUTE { end + 2 * billing.release } else { end };
    billing.cost(launched, until) - billing.cost(launched, end)
}

/// Brings `settled`, the billed time charged so far, up to `now`. Returns the amount that the payers share.
pub fn settle(billing: &Billing, launched: Millis, settled: &mut Millis, now: Millis) -> f64 {
    let more = (billing.billed(launched, now) - *settled).max(0);
    *settled += more;
    billing.price_of(more)
}

pub fn unsettled(vm: &Vm, until: Millis) -> f64 {
    vm.billing.price_of((vm.billing.billed(vm.launched, until) - vm.settled).max(0))
}

/// For each capped job: what it may still commit to, and how many VMs it pays for.
pub struct Budgets(BTreeMap<JobId, (f64, u32)>);

impl Budgets {
    pub fn new(snapshot: &Snapshot) -> Self {
        let capped = snapshot.jobs.iter().filter_map(|(id, job)| Some((*id, (job.max_cost? - job.cost, 0))));
        let mut budgets = Self(capped.collect());
        if !budgets.0.is_empty() {
            snapshot.vms().for_each(|(_, _, vm)| budgets.commit(&vm.payers, unsettled(vm, vm.held_until)));
        }
        budgets
    }

    pub fn left(&self, job: JobId) -> f64 {
        self.0.get(&job).map_or(f64::INFINITY, |(left, _)| *left)
    }

    pub fn commit(&mut self, payers: &Payers, amount: f64) {
        for (job, share) in payers {
            self.0.entry(*job).and_modify(|(left, vms)| (*left, *vms) = (*left - amount * share, *vms + 1));
        }
    }

    pub fn refund(&mut self, payers: &Payers, amount: f64) {
        for (job, share) in payers {
            self.0
                .entry(*job)
                .and_modify(|(left, vms)| (*left, *vms) = (*left + amount * share, vms.saturating_sub(1)));
        }
    }

    pub fn first_short(&self, payers: &Payers, amount: f64) -> Option<JobId> {
        payers.iter().find(|(job, share)| amount * share > self.left(*job) + 1e-12).map(|(job, _)| *job)
    }

    /// How long the VM's richest payer could keep it, if it spread what it has left over all its VMs.
    pub fn affordable_until(&self, vm: &Vm) -> Millis {
        let each = |(job, _): &(JobId, f64)| {
            self.0.get(job).map_or(f64::INFINITY, |(left, vms)| left / f64::from(*vms.max(&1)))
        };
        let money = vm.payers.iter().map(each).fold(0.0, f64::max);
        let increments = (money / vm.billing.price_of(vm.billing.increment)).floor();
        if increments.is_finite() {
            vm.held_until + (increments * vm.billing.increment as f64).min(1e15) as Millis
        } else {
            NEVER
        }
    }
}
