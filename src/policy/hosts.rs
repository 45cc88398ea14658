//! Own nodes, VMs and the types to rent, as the policy knows them.

use crate::planner::{Billing, HostId, Millis, Place, Resources, VmType};

pub type JobId = u64;
/// Jobs and their shares, which add up to 1.
pub type Payers = Vec<(JobId, f64)>;

#[derive(Clone, Debug)]
pub struct Host {
    /// Less what other workloads request.
    pub capacity: Resources,
    /// The part of that which the scheduler would have to evict other pods for.
    pub preemptible: Resources,
    pub speed: f64,
    /// Takes tasks now.
    pub open: bool,
    /// It stopped answering at this time, and is planned for as if it will soon be back.
    pub silent_since: Option<Millis>,
    pub runs: Vec<Run>,
    pub vm: Option<Vm>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub job: JobId,
    pub group: usize,
    pub started: Millis,
    pub demand: Resources,
    /// For a pod of several tasks, which may have more or fewer than its group's next.
    pub runtime: Option<Millis>,
    /// Its task has been stopped for others often enough.
    pub is_protected: bool,
}

impl Run {
    pub fn new(job: JobId, group: usize, started: Millis, demand: Resources) -> Self {
        Self { job, group, started, demand, runtime: None, is_protected: false }
    }

    /// It belongs to no job, and only holds its resources. It may be known how long that `takes` from `since`.
    pub fn stopping(demand: Resources, since: Millis, takes: Option<Millis>) -> Self {
        Self { runtime: takes, ..Self::new(JobId::MAX, 0, since, demand) }
    }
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

impl Host {
    pub fn place(&self, id: HostId) -> Place {
        Place { id, vm_type: self.vm.as_ref().and_then(|vm| vm.vm_type) }
    }

    /// What a core of speed 1 would need for the work done here in `time`.
    pub fn work_in(&self, time: Millis) -> Millis {
        (time as f64 * self.speed) as Millis
    }

    pub fn free(&self) -> Resources {
        self.runs.iter().fold(self.capacity, |free, run| free - run.demand)
    }

    /// Takes tasks now, or will once it has booted or is back.
    pub fn is_usable(&self) -> bool {
        self.vm.as_ref().map_or(self.open || self.silent_since.is_some(), |vm| !vm.leaving)
    }
}
