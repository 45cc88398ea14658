//! What each namespace has spent this month and has held, from the ledger and the VMs.

use std::collections::BTreeMap;

use crate::controller::accounting::ledger::Ledger;
use crate::controller::jobs::Jobs;
use crate::controller::vms::Vms;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub spent: f64,
    /// All of it counts in this month, and what is left of it at the turn counts in the next.
    pub held: f64,
}

/// Covers every namespace with a job or a bill. The ledger must have counted what the VMs' records hold.
pub fn by_namespace<'a>(month: &str, ledger: &'a Ledger, jobs: &'a Jobs, vms: &'a Vms) -> BTreeMap<&'a str, Usage> {
    let mut usage: BTreeMap<&str, Usage> =
        ledger.spent_in(month).map(|(namespace, spent)| (namespace, Usage { spent, held: 0.0 })).collect();
    for job in jobs.iter().filter(|job| !job.has_ended()) {
        usage.entry(job.namespace()).or_default();
    }
    for vm in vms.iter() {
        vm.unstored_charges().for_each(|(charge, cost)| usage.entry(&charge.namespace).or_default().spent += cost);
        vm.held_costs().for_each(|(payer, cost)| usage.entry(&payer.namespace).or_default().held += cost);
    }
    usage
}
