//! A VM's bill, and who pays it.

use super::Vm;
use crate::api::burst_vm::{Charge, Phase};
use crate::api::{money, timestamp};
use crate::controller::pass::Controller;
use crate::controller::writer::is_due;
use crate::planner::{MINUTE, Millis, SECOND};
use crate::policy::{HostId, Payers, settle};

/// How far the record of a VM that is billed by the second may lag.
const SETTLE_EVERY: Millis = 30 * SECOND;

impl Vm {
    /// Until the cloud has answered, when the VM was asked for.
    pub fn launched(&self) -> Millis {
        self.status.launch_time.map_or(self.requested, |time| time.as_millisecond())
    }

    pub fn held_until(&self) -> Millis {
        self.status.held_until.map_or(self.launched(), |time| time.as_millisecond())
    }

    pub fn settled(&self) -> Millis {
        (self.status.billed_seconds * 1000.0).round() as Millis
    }

    pub(super) fn is_billing(&self) -> bool {
        self.status.paid_until.is_some() && self.status.end_time.is_none()
    }

    /// The VM exists. What was held for it moves with its launch, so that it is still the same money.
    pub(super) fn begin_billing(&mut self, launched: Millis, now: Millis) {
        if self.status.paid_until.is_some() {
            return;
        }
        let (billing, launched) = (self.terms.billing, launched.clamp(self.launched(), now.max(self.launched())));
        let delay = if billing.on_the_clock { 0 } else { launched - self.launched() };
        self.status.held_until = Some(timestamp(billing.paid_until(launched, self.held_until() + delay)));
        (self.status.launch_time, self.status.paid_until) = (Some(timestamp(launched)), Some(timestamp(launched)));
        self.settle(now);
    }

    pub(super) fn end_billing(&mut self, at: Millis) {
        self.settle(at);
        self.status.end_time.get_or_insert(timestamp(at));
    }

    pub(super) fn settle(&mut self, until: Millis) {
        if !self.is_billing() {
            return;
        }
        let (billing, launched, mut settled) = (self.terms.billing, self.launched(), self.settled());
        let amount = settle(&billing, launched, &mut settled, until);
        self.status.charges.iter_mut().for_each(|charge| charge.cost += amount * charge.share);
        self.status.billed_seconds = settled as f64 / 1000.0;
        self.status.cost = money(billing.price_of(settled));
        self.status.paid_until = self.status.paid_until.max(Some(timestamp(billing.paid_until(launched, until))));
    }

    /// Charges time as it is billed. After an outage, that includes all of the outage.
    pub(super) fn settle_if_due(&mut self, now: Millis, wake: &mut Millis) {
        let Some(paid_until) = self.status.paid_until.filter(|_| self.is_billing()).map(|time| time.as_millisecond())
        else {
            return;
        };
        let lag = if self.terms.billing.increment >= MINUTE { 0 } else { SETTLE_EVERY };
        // While a deletion is in flight, it is not known yet when billing stopped.
        let is_ending = self.status.phase == Phase::Releasing && self.cloud_backoff.is_busy();
        if is_due(paid_until + lag + 1, now, wake) && !is_ending {
            self.settle(now);
        }
    }
}

impl Controller {
    pub fn hold_vm(&mut self, id: HostId, until: Millis, payers: &Payers, now: Millis) {
        let Some(vm) = self.vms.get_mut(&id) else { return };
        vm.settle(now);
        vm.status.held_until = Some(timestamp(until));
        vm.status.charges.iter_mut().for_each(|charge| charge.share = 0.0);
        for (job, share) in payers.iter().filter_map(|(job, share)| Some((self.jobs.by_id.get(job)?, *share))) {
            match vm.status.charges.iter_mut().find(|charge| charge.uid == job.uid) {
                Some(charge) => charge.share = share,
                None => vm.status.charges.push(Charge {
                    namespace: job.namespace.clone(),
                    job: job.name.clone(),
                    uid: job.uid.clone(),
                    share,
                    cost: 0.0,
                }),
            }
        }
    }
}
