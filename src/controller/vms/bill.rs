//! A VM's bill, and who pays it.

use jiff::Timestamp;

use crate::api::burst_vm::{Charge, VmStatus};
use crate::api::vm_type::Catalogued;
use crate::api::{money, timestamp};
use crate::controller::step::Step;
use crate::planner::{Billing, MINUTE, Millis, NEVER, SECOND};
use crate::policy::{self, JobId, settle};

/// The record of a VM that is billed by the second may lag by this much.
const SETTLE_EVERY: Millis = 30 * SECOND;

/// A payer is a job with a share of the time that is held.
pub struct Payer<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub uid: &'a str,
    pub share: f64,
}

/// The fields from `launch_time` on mean what they do in the record.
pub struct Bill {
    billing: Billing,
    requested: Millis,
    launch_time: Option<Timestamp>,
    end_time: Option<Timestamp>,
    paid_until: Option<Timestamp>,
    held_until: Option<Timestamp>,
    billed_seconds: f64,
    cost: f64,
    charges: Vec<Charge>,
}

impl Bill {
    pub fn new(billing: Billing, requested: Millis, status: &VmStatus) -> Self {
        let &VmStatus { launch_time, end_time, paid_until, held_until, billed_seconds, cost, .. } = status;
        let charges = status.charges.clone();
        Self { billing, requested, launch_time, end_time, paid_until, held_until, billed_seconds, cost, charges }
    }

    pub fn restore(&mut self, status: &VmStatus) {
        *self = Self::new(self.billing, self.requested, status);
    }

    pub fn show(&self, status: &mut VmStatus) {
        (status.launch_time, status.end_time) = (self.launch_time, self.end_time);
        (status.paid_until, status.held_until) = (self.paid_until, self.held_until);
        (status.billed_seconds, status.cost, status.charges) = (self.billed_seconds, self.cost, self.charges.clone());
    }

    /// Until the cloud has answered, this is when the VM was asked for.
    pub fn launched(&self) -> Millis {
        self.launch_time.map_or(self.requested, |time| time.as_millisecond())
    }

    pub fn billing(&self) -> Billing {
        self.billing
    }

    pub fn billed_seconds(&self) -> f64 {
        self.billed_seconds
    }

    pub fn cost(&self) -> f64 {
        self.cost
    }

    pub fn has_begun(&self) -> bool {
        self.paid_until.is_some()
    }

    pub fn has_ended(&self) -> bool {
        self.end_time.is_some()
    }

    pub fn is_running(&self) -> bool {
        self.has_begun() && !self.has_ended()
    }

    pub fn held_until(&self) -> Millis {
        self.held_until.map_or(self.launched(), |time| time.as_millisecond())
    }

    fn settled(&self) -> Millis {
        ((self.billed_seconds * 1000.0).round() as Millis).clamp(0, NEVER)
    }

    /// The VM exists. What was held for it moves with its launch, so that it is still the same money.
    pub fn begin(&mut self, launched: Option<Millis>, now: Millis) {
        if self.has_begun() {
            return;
        }
        let launched = launched.unwrap_or(now).clamp(self.launched(), now.max(self.launched()));
        let delay = if self.billing.on_the_clock { 0 } else { launched - self.launched() };
        self.held_until = Some(timestamp(self.billing.paid_until(launched, self.held_until() + delay)));
        (self.launch_time, self.paid_until) = (Some(timestamp(launched)), Some(timestamp(launched)));
        self.settle(now);
    }

    pub fn end(&mut self, at: Millis) {
        self.settle(at);
        self.end_time.get_or_insert(timestamp(at));
    }

    fn settle(&mut self, until: Millis) {
        if !self.is_running() {
            return;
        }
        let (billing, launched, mut settled) = (self.billing, self.launched(), self.settled());
        let amount = settle(&billing, launched, &mut settled, until);
        self.charges.iter_mut().for_each(|charge| charge.cost += amount * charge.share);
        self.billed_seconds = settled as f64 / 1000.0;
        self.cost = money(billing.price_of(settled));
        self.paid_until = self.paid_until.max(Some(timestamp(billing.paid_until(launched, until))));
    }

    /// Charges time as it is billed. After an outage, that includes all of the outage. While a deletion is in flight,
    /// it is not known yet when billing stopped.
    pub fn settle_if_due(&mut self, is_being_deleted: bool, step: &mut Step) {
        let Some(paid_until) = self.paid_until.filter(|_| self.is_running()) else { return };
        let lag = if self.billing.increment >= MINUTE { 0 } else { SETTLE_EVERY };
        if step.is_due(paid_until.as_millisecond() + lag + 1) && !is_being_deleted {
            self.settle(step.now);
        }
    }

    /// These jobs pay for the time now held.
    pub fn payers(&self) -> impl Iterator<Item = &Charge> {
        self.charges.iter().filter(|charge| charge.share > 0.0)
    }

    /// The amounts add up to what has been charged and is not in `stored` yet.
    pub fn beyond<'a>(&'a self, stored: &'a VmStatus) -> impl Iterator<Item = (&'a Charge, f64)> {
        let sides = [(&self.charges, 1.0), (&stored.charges, -1.0)];
        let sides = sides.into_iter().filter(|_| self.cost != stored.cost);
        sides.flat_map(|(charges, sign)| charges.iter().map(move |charge| (charge, sign * charge.cost)))
    }

    /// Gives each payer, and its part of the time that is held and not charged yet.
    pub fn held_costs(&self) -> impl Iterator<Item = (&Charge, f64)> {
        let billing = self.billing;
        let held = billing.price_of((billing.billed(self.launched(), self.held_until()) - self.settled()).max(0));
        self.payers().map(move |payer| (payer, held * payer.share))
    }

    pub fn hold<'a>(&mut self, until: Millis, payers: impl Iterator<Item = Payer<'a>>, now: Millis) {
        self.settle(now);
        self.held_until = Some(timestamp(until));
        self.charges.iter_mut().for_each(|charge| charge.share = 0.0);
        for Payer { namespace, name, uid, share } in payers {
            match self.charges.iter_mut().find(|charge| charge.uid == uid) {
                Some(charge) => charge.share += share,
                None => {
                    let (namespace, job, uid) = (namespace.into(), name.into(), uid.into());
                    self.charges.push(Charge { namespace, job, uid, share, cost: 0.0 });
                }
            }
        }
    }

    /// The policy sees a VM as its terms and its bill. This one is of no type on offer, and is not leaving.
    pub fn for_policy<'a>(&'a self, terms: &Catalogued, mut id_of: impl FnMut(&'a Charge) -> JobId) -> policy::Vm {
        policy::Vm {
            vm_type: None,
            billing: self.billing,
            launched: self.launched(),
            boot: terms.boot,
            expires: self.launched() + terms.lifetime,
            interruptible: terms.is_interruptible(),
            held_until: self.held_until(),
            settled: self.settled(),
            payers: self.payers().map(|charge| (id_of(charge), charge.share)).collect(),
            leaving: false,
        }
    }
}
