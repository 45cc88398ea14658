//! What VM time costs each job, and what each may still commit to.
//!
//! VM time is first held: committed to, and counted against the caps of the jobs that it is for. It is charged to
//! them as the cloud bills it. Time that was held but never billed costs nothing.

use std::collections::BTreeMap;

use super::hosts::{JobId, Payers, Vm};
use super::snapshot::{RentBudgets, Snapshot};
use super::tuning::{BRIEF_VM, HEAD_START, OVERRUN_UNDER_A_CAP};
use crate::planner::{Billing, MINUTE, Millis, NEVER, SECOND};

/// How long before a billing boundary a VM is kept or let go, to leave time for its release.
pub fn lead(billing: &Billing, is_exact: bool) -> Millis {
    if is_exact { 0 } else { billing.release }
}

/// What a capped job must be able to pay for beyond a task of this length. Within coarse increments that is mostly
/// free, and must not rule out a task that fits one.
pub fn leeway(billing: &Billing, length: Millis, is_exact: bool) -> Millis {
    if is_exact || billing.increment > MINUTE { 0 } else { (length as f64 * OVERRUN_UNDER_A_CAP) as Millis }
}

/// A VM that is due this soon goes now, to spare a new plan for each. That must not raise a bill on the clock.
pub fn head_start(billing: &Billing, life: Millis) -> Millis {
    if billing.on_the_clock { 0 } else { ((life as f64 * HEAD_START) as Millis).max(SECOND) }
}

/// The same for a VM whose tasks are free to start early. Where the bill is the same, it is better to be early than to
/// need a second VM for a slip at the last moment.
pub fn longest_head_start(billing: &Billing, life: Millis, is_exact: bool) -> Millis {
    let is_brief =
        !is_exact && !billing.on_the_clock && life <= BRIEF_VM.0 && billing.cost(0, life) <= billing.cost(0, 1);
    head_start(billing, life).max(if is_brief { (life as f64 * BRIEF_VM.1) as Millis } else { 0 })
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

/// What may still be committed to under one cap, and how many VMs it pays for.
#[derive(Clone, Copy)]
struct Purse {
    left: f64,
    vms: u32,
}

/// One purse for each job's `maxCost`, and one for each RentBudget.
#[derive(Clone, Default)]
pub struct Budgets {
    own: BTreeMap<JobId, Purse>,
    shared: Vec<Purse>,
    terms: RentBudgets,
}

impl Budgets {
    pub fn new(snapshot: &Snapshot) -> Self {
        let purse = |left: f64| Purse { left, vms: 0 };
        let own = snapshot.jobs.iter().filter_map(|(id, job)| Some((*id, purse(job.max_cost? - job.cost))));
        let shared = snapshot.budgets.all.iter().map(|budget| purse(budget.cap() - budget.spent));
        let mut budgets = Self { own: own.collect(), shared: shared.collect(), terms: snapshot.budgets.clone() };
        if !(budgets.own.is_empty() && budgets.shared.is_empty()) {
            snapshot.vms().for_each(|(_, _, vm)| budgets.commit(&vm.payers, unsettled(vm, vm.held_until)));
        }
        budgets
    }

    fn purses_of(&self, job: JobId) -> impl Iterator<Item = &Purse> {
        self.own.get(&job).into_iter().chain(self.terms.of(job).iter().map(|budget| &self.shared[*budget]))
    }

    /// The shares of payers under the same RentBudget add up.
    fn shared_by(&self, payers: &Payers) -> BTreeMap<usize, f64> {
        let mut shares = BTreeMap::new();
        for (job, share) in payers {
            self.terms.of(*job).iter().for_each(|budget| *shares.entry(*budget).or_default() += share);
        }
        shares
    }

    /// Under the tightest of the job's caps.
    pub fn left(&self, job: JobId) -> f64 {
        self.purses_of(job).map(|purse| purse.left).fold(f64::INFINITY, f64::min)
    }

    pub fn left_of_max_cost(&self, job: JobId) -> f64 {
        self.own.get(&job).map_or(f64::INFINITY, |purse| purse.left)
    }

    /// In the RentBudget at this position.
    pub fn left_in(&self, budget: usize) -> f64 {
        self.shared[budget].left
    }

    /// What the VM's present payers owe, whoever pays from now on. Until the cloud has begun to bill, the next payers
    /// inherit all of it, which a RentBudget must be asked for.
    pub fn sunk(&self, vm: &Vm, now: Millis) -> f64 {
        if vm.settled == 0 && !self.shared.is_empty() { 0.0 } else { unsettled(vm, now) }
    }

    fn adjust(&mut self, payers: &Payers, amount: f64, vms: i32) {
        let adjust = |purse: &mut Purse, share: f64| {
            *purse = Purse { left: purse.left + amount * share, vms: purse.vms.saturating_add_signed(vms) };
        };
        for (job, share) in payers {
            self.own.entry(*job).and_modify(|purse| adjust(purse, *share));
        }
        for (budget, share) in self.shared_by(payers) {
            adjust(&mut self.shared[budget], share);
        }
    }

    pub fn commit(&mut self, payers: &Payers, amount: f64) {
        self.adjust(payers, -amount, 1);
    }

    pub fn refund(&mut self, payers: &Payers, amount: f64) {
        self.adjust(payers, amount, -1);
    }

    pub fn first_short(&self, payers: &Payers, amount: f64) -> Option<JobId> {
        let shared = self.shared_by(payers);
        let is_short = |(job, share): &&(JobId, f64)| {
            amount * share > self.left_of_max_cost(*job) + 1e-12
                || self.terms.of(*job).iter().any(|budget| amount * shared[budget] > self.left_in(*budget) + 1e-12)
        };
        payers.iter().find(is_short).map(|(job, _)| *job)
    }

    /// How long the VM's richest payer could keep it, if it spread what it has left over all its VMs.
    pub fn affordable_until(&self, vm: &Vm) -> Millis {
        let each = |(job, _): &(JobId, f64)| {
            self.purses_of(*job).map(|purse| purse.left / f64::from(purse.vms.max(1))).fold(f64::INFINITY, f64::min)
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
