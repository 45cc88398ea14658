//! A VM's life: record, launch, registration, release.
//!
//! Each step is written to the `BurstVm` before the cloud is asked to take it, and each can be taken twice.

mod api_calls;
mod bill;
mod cause;
mod cloud_calls;
mod grace;
mod launch;
mod record;
mod registration;
mod release;
mod rental;
mod sweep;
mod vm;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kube::ResourceExt;
use tracing::warn;

pub use bill::Payer;
pub use grace::Caps;
pub use vm::{LIVE_PHASES, Vm};

use super::change::Change;
use super::cluster::{Cluster, HostIds};
use super::pod::Pod;
use super::replies::{CloudReply, SweepReply, VmReply};
use super::step::Step;
use crate::api::burst_vm::{BurstVm, Charge, VmStatus};
use crate::api::providers::ProviderSpec;
use crate::api::vm_type::Catalogued;
use crate::planner::Millis;
use crate::policy::HostId;
use grace::Grace;
use release::Reason;
use rental::Rental;
use sweep::Sweeper;

/// VMs may know this much of the jobs that they serve.
pub trait JobsView {
    /// Answers for the job with this UID, from dry runs sent at `since` or later.
    fn admission(&self, job: &str, since: Millis) -> Admission;

    /// Says whether all task pods on the node are deleted or recorded.
    fn is_clear(&self, node: &str, step: &mut Step) -> bool;

    /// Says whether the jobs, their rows and the ledger have stored these charges of the VM with this UID.
    fn are_stored(&self, vm: &str, charges: &[Charge]) -> bool;
}

/// This says whether a job could use a new VM. For several jobs, the least counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Admission {
    /// It has ended, is suspended, or its pods are held up.
    Unwanted,
    Awaited,
    Granted,
    /// Its pods have yet to start on what it has. A VM that another job needs too goes ahead.
    Unproven,
}

pub struct Vms {
    by_id: BTreeMap<HostId, Vm>,
    grace: Grace,
    sweeper: Sweeper,
    revision: u64,
}

impl Vms {
    pub fn new(providers: &[String]) -> Self {
        Self { by_id: BTreeMap::new(), grace: Grace::default(), sweeper: Sweeper::new(providers), revision: 0 }
    }

    /// This grows with each VM that this leader finds and did not rent.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn iter(&self) -> impl Iterator<Item = &Vm> {
        self.by_id.values()
    }

    pub fn get(&self, id: HostId) -> Option<&Vm> {
        self.by_id.get(&id)
    }

    pub fn count_of(&self, vm_type: &str) -> u32 {
        self.iter().filter(|vm| vm.terms().name == vm_type && !vm.is_released()).count() as u32
    }

    /// Gives the UID, the type and the status of each record.
    pub fn records(&self) -> impl Iterator<Item = (&str, &str, &VmStatus)> {
        self.iter().filter_map(|vm| Some((vm.launch_uid()?, vm.terms().name.as_str(), vm.record().stored())))
    }

    /// Gives the UIDs of the jobs that a VM has charged, or may yet.
    pub fn billed_jobs(&self) -> impl Iterator<Item = &str> {
        let charges = self.iter().flat_map(|vm| vm.held_costs().chain(vm.unstored_charges())).map(|(charge, _)| charge);
        charges.chain(self.records().flat_map(|(.., status)| &status.charges)).map(|charge| charge.uid.as_str())
    }

    /// Gives what has been charged and is in no record yet, by job's UID.
    pub fn unstored_costs(&self) -> HashMap<&str, f64> {
        let mut unstored: HashMap<&str, f64> = HashMap::new();
        for (charge, cost) in self.iter().flat_map(Vm::unstored_charges) {
            *unstored.entry(&charge.uid).or_default() += cost;
        }
        unstored
    }

    pub fn observe(&mut self, change: Change<BurstVm>, ids: &mut HostIds, step: &mut Step) {
        let Change::Applied(record) = change else {
            // If someone strips the finalizer, the sweep deletes the VM.
            return self.by_id.retain(|_, vm| !vm.record().is_removed_by(&change));
        };
        let name = record.name_any();
        if !self.iter().any(|vm| vm.name() == name) {
            let vm = match Vm::resume(&record, ids, step.now) {
                Ok(vm) => vm,
                Err(invalid) => return warn!(vm = name, %invalid, "skipped a record that cannot be read"),
            };
            self.sweeper.remember(&vm.terms().spec.provider);
            self.by_id.insert(vm.id(), vm);
            self.revision += 1;
        }
        if let Some(vm) = self.by_id.values_mut().find(|vm| vm.name() == name) {
            vm.observe(record, step);
        }
    }

    /// A tool's pod comes with the name and the UID of its `run`.
    pub fn observe_pod(&mut self, change: &Change<Pod>, run: Option<(&str, &str)>, cluster: &Cluster, now: Millis) {
        self.grace.observe_pod(change, run, cluster, now);
    }

    pub fn take_reply(&mut self, id: HostId, reply: VmReply, step: &mut Step) {
        let Some(vm) = self.by_id.get_mut(&id) else { return };
        match reply {
            VmReply::RecordDeleted(Err(failure)) if failure.is_not_found() && !vm.record().is_seen() => {
                self.by_id.remove(&id);
            }
            reply => vm.take_reply(reply, step),
        }
    }

    pub fn take_cloud_reply(&mut self, id: HostId, reply: CloudReply, step: &mut Step) {
        if let Some(vm) = self.by_id.get_mut(&id) {
            vm.take_cloud_reply(reply, step);
        }
    }

    /// Brings each VM's phase and bill up to date, before the policy sees them.
    pub fn review(&mut self, cluster: &Cluster, led_since: Millis, step: &mut Step) {
        self.by_id.values_mut().for_each(|vm| vm.review(cluster, led_since, step));
    }

    /// Notes what the jobs on VMs may still spend, in case one is deleted before the next pass.
    pub fn note_caps(&mut self, caps: &impl Caps) {
        self.grace.note_caps(self.by_id.values().flat_map(|vm| vm.unstored_charges().chain(vm.held_costs())), caps);
    }

    /// Keeps the VMs that are being released for their pods. The jobs and the budgets must have counted every charge.
    pub fn give_grace(&mut self, cluster: &Cluster, caps: &impl Caps, step: &mut Step) {
        if self.iter().any(Vm::is_leaving) {
            self.note_caps(caps);
            self.by_id.values_mut().for_each(|vm| vm.give_grace(&mut self.grace, cluster, caps, step));
        }
    }

    pub fn request(&mut self, id: HostId, terms: Arc<Catalogued>, install: String, subnet: u32, step: &mut Step) {
        let prefix: String = terms.name.replace('.', "-").chars().take(40).collect();
        let name = format!("{}-{:010x}", prefix.trim_end_matches('-'), step.rng.u64(..1 << 40));
        self.by_id.insert(id, Vm::new(Rental { id, name, terms, install, subnet, requested: step.now }));
        step.wake_now();
    }

    pub fn hold<'a>(&mut self, id: HostId, until: Millis, payers: impl Iterator<Item = Payer<'a>>, now: Millis) {
        if let Some(vm) = self.by_id.get_mut(&id) {
            vm.hold(until, payers, now);
        }
    }

    pub fn release(&mut self, id: HostId, is_draining: bool, step: &mut Step) {
        if let Some(vm) = self.by_id.get_mut(&id) {
            vm.dismiss(if is_draining { Reason::Drained } else { Reason::NotNeeded }, step);
        }
    }

    /// Takes each VM's next step, and drops those that are no longer wanted and cannot have a record.
    pub fn advance(&mut self, cluster: &Cluster, jobs: &impl JobsView, step: &mut Step) {
        self.by_id.retain(|_, vm| vm.advance(cluster, jobs, step));
    }

    pub fn remember_place(&mut self, provider: &ProviderSpec) {
        self.sweeper.remember(provider);
    }

    pub fn sweep(&mut self, cluster: &Cluster, step: &mut Step) {
        cluster.install().into_iter().for_each(|install| self.sweeper.sweep(&install, step));
    }

    pub fn take_sweep_reply(&mut self, place: usize, reply: SweepReply, step: &mut Step) {
        self.sweeper.take_reply(place, reply, step);
    }
}
