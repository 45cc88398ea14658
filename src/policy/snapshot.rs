//! All that the policy is told. It holds no true run time and no future arrival.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Errors, Experience};
use crate::planner::{Billing, Millis, Resources, VmType};

pub type JobId = u64;
pub type HostId = u64;
/// Jobs and their shares, which add up to 1.
pub type Payers = Vec<(JobId, f64)>;

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub jobs: BTreeMap<JobId, Job>,
    pub hosts: BTreeMap<HostId, Host>,
    pub offers: Vec<Offer>,
    /// This and all higher IDs are free for new VMs.
    pub next_host: HostId,
    pub experience: Experience,
    pub max_rent_per_hour: Option<f64>,
    /// Rent nothing, and give everything back.
    pub draining: bool,
}

#[derive(Clone, Debug)]
pub struct Job {
    pub submitted: Millis,
    pub deadline: Millis,
    pub groups: Arc<[TaskGroup]>,
    /// Tasks of each group that could start now.
    pub waiting: Vec<u32>,
    pub demand: Resources,
    pub placement: Arc<Placement>,
    pub max_cost: Option<f64>,
    /// Charged so far.
    pub cost: f64,
    /// The earliest that the job could finish, if that was past its deadline from the start.
    pub hopeless: Option<Millis>,
    /// Set while the cluster refuses the job's pods: no more than this many may start, and nothing is rented.
    pub start_limit: Option<u32>,
    pub errors: Errors,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TaskGroup {
    pub count: u32,
    /// Declared, on a core of speed 1.
    pub runtime: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Placement {
    pub barred_hosts: BTreeSet<HostId>,
    /// By position in the offers.
    pub barred_types: BTreeSet<usize>,
}

#[derive(Clone, Debug)]
pub struct Host {
    /// Less what other workloads request.
    pub capacity: Resources,
    pub speed: f64,
    /// Takes tasks now.
    pub open: bool,
    pub runs: Vec<Run>,
    pub vm: Option<Vm>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub job: JobId,
    pub group: usize,
    pub started: Millis,
    pub demand: Resources,
}

#[derive(Clone, Debug)]
pub struct Vm {
    /// None once the type has left the catalog.
    pub vm_type: Option<usize>,
    pub billing: Billing,
    pub launched: Millis,
    pub boot: Millis,
    pub expires: Millis,
    pub interruptible: bool,
    /// Time up to here is committed to, and counts against the payers' caps.
    pub held_until: Millis,
    /// Billed time that jobs have been charged for.
    pub settled: Millis,
    pub payers: Payers,
    /// On its way out, but still counted against every cap.
    pub leaving: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    /// With `available` as the type's whole `maxVms`.
    pub terms: VmType,
    /// False while the type cools off or is paused.
    pub open: bool,
    pub interruptible: bool,
}

impl Job {
    pub fn waiting_tasks(&self) -> u32 {
        self.waiting.iter().sum()
    }

    /// Declared, in core-milliseconds.
    pub fn work(&self) -> f64 {
        self.groups.iter().map(|group| f64::from(group.count) * group.runtime as f64).sum::<f64>() * self.demand.cores()
    }

    pub fn waiting_groups(&self) -> impl Iterator<Item = (usize, u32)> {
        self.waiting.iter().copied().enumerate().filter(|(_, waiting)| *waiting > 0)
    }

    pub fn may_use_vms(&self) -> bool {
        self.hopeless.is_none() && self.start_limit.is_none() && self.max_cost != Some(0.0)
    }

    pub fn fits_host(&self, id: HostId, host: &Host) -> bool {
        let vm_type = host.vm.as_ref().and_then(|vm| vm.vm_type);
        host.capacity.holds(&self.demand)
            && !self.placement.barred_hosts.contains(&id)
            && vm_type.is_none_or(|vm_type| !self.placement.barred_types.contains(&vm_type))
    }

    pub fn fits_type(&self, index: usize, offer: &Offer) -> bool {
        offer.terms.capacity.holds(&self.demand) && !self.placement.barred_types.contains(&index)
    }
}

impl Host {
    pub fn free(&self) -> Resources {
        self.runs.iter().fold(self.capacity, |free, run| free - run.demand)
    }

    /// Takes tasks now, or will once it has booted.
    pub fn is_usable(&self) -> bool {
        self.vm.as_ref().map_or(self.open, |vm| !vm.leaving)
    }
}

impl Snapshot {
    pub fn vms(&self) -> impl Iterator<Item = (HostId, &Host, &Vm)> {
        self.hosts.iter().filter_map(|(id, host)| Some((*id, host, host.vm.as_ref()?)))
    }

    pub fn own_nodes(&self) -> impl Iterator<Item = (HostId, &Host)> {
        self.hosts.iter().filter(|(_, host)| host.vm.is_none() && host.open).map(|(id, host)| (*id, host))
    }

    /// The catalog with only what may still be rented, and what is left under the cluster's ceiling.
    pub fn headroom(&self) -> (Vec<VmType>, f64) {
        let mut types: Vec<VmType> = self.offers.iter().map(|offer| offer.terms.clone()).collect();
        let mut rent_left = self.max_rent_per_hour.unwrap_or(f64::INFINITY);
        for (_, _, vm) in self.vms() {
            rent_left -= vm.billing.price_per_hour;
            if let Some(terms) = vm.vm_type.and_then(|index| types.get_mut(index)) {
                terms.available = terms.available.saturating_sub(1);
            }
        }
        for (terms, _) in types.iter_mut().zip(&self.offers).filter(|(_, offer)| !offer.open || self.draining) {
            terms.available = 0;
        }
        (types, rent_left)
    }
}
