use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::{Billing, Claim, DAY, HOUR, HostId, Limit, Millis, Place, Resources, Scope};

/// Keeps a million tasks in a row far from overflow.
const LONGEST_RUN: Millis = 10_000 * DAY;

/// How long `work`, measured on a core of speed 1, takes at `speed`, to the nearest millisecond.
pub fn run_time(work: Millis, speed: f64) -> Millis {
    ((work as f64 / speed + 0.5) as Millis).clamp(1, LONGEST_RUN)
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub now: Millis,
    pub jobs: Vec<Job>,
    pub sets: Vec<TaskSet>,
    pub groups: Vec<Group>,
    pub shapes: Vec<Shape>,
    pub hosts: Vec<Host>,
    /// This and all higher IDs are free for new VMs.
    pub next_host: HostId,
    pub vm_types: Vec<VmType>,
    pub limits: Arc<[Limit]>,
    /// Time that a task holds its resources before its work begins.
    pub startup: Millis,
    /// What new VMs may add to the hourly rent, beside the VMs that are there now.
    pub rent_per_hour_left: f64,
    /// The chance that rent which is put off for long turns out needless, as run times become known.
    pub doubt: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// Its groups are planned to finish earlier, by their margins.
    pub deadline: Millis,
    /// What it may still spend.
    pub cap: f64,
    /// Its risk: the share by which a chain of its tasks may well take longer than planned.
    pub slowdown: f64,
}

/// The tasks of one job that have the same demand and placement.
#[derive(Clone, Debug)]
pub struct TaskSet {
    pub job: usize,
    pub shape: usize,
    pub claims: Vec<Claim>,
    /// How many of its tasks may take own nodes.
    pub most_on_own: u32,
}

/// Equal tasks.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub count: u32,
    pub work: Millis,
    /// What a task adds on average to the life of its VM, by the chance that it runs far longer than the others.
    pub straggle: Millis,
    /// No task starts before this.
    pub earliest: Millis,
    pub deadline: Millis,
    pub set: usize,
    /// Planned after all the others, so that it never makes one of them late.
    pub yields: bool,
    /// Its deadline is only the best that can still be done, and would slip with each new plan if it were waited for.
    pub hurries: bool,
}

/// What a task takes, and where it may run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    /// Always includes some CPU.
    pub demand: Resources,
    pub hosts: FixedBitSet,
    pub vm_types: FixedBitSet,
}

/// An own node, or a VM that is already rented.
#[derive(Clone, Debug)]
pub struct Host {
    pub place: Place,
    pub capacity: Resources,
    pub speed: f64,
    pub ready: Millis,
    pub running: Vec<Running>,
    pub rent: Option<Rent>,
    /// The type of which one more may be rented once this VM has gone.
    pub returns_to: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Running {
    pub end: Millis,
    pub demand: Resources,
    /// The set whose limits it counts under.
    pub set: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Rent {
    pub billing: Billing,
    pub launched: Millis,
    /// Time up to here is spent, whatever the plan.
    pub held_until: Millis,
    /// No task may run past this.
    pub expires: Millis,
}

impl Rent {
    /// What it adds to the bill to keep the VM until `until`.
    pub fn extra_cost(&self, until: Millis) -> f64 {
        let billed = |until| self.billing.billed(self.launched, until);
        self.billing.price_of(billed(until.max(self.held_until)) - billed(self.held_until))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct VmType {
    pub capacity: Resources,
    pub speed: f64,
    pub billing: Billing,
    pub boot: Millis,
    /// How many more may be there at once.
    pub available: u32,
    /// The longest that one may live.
    pub lifetime: Millis,
}

impl VmType {
    /// The hourly price of room for one such task, at speed 1.
    pub fn price_of_work(&self, demand: &Resources) -> f64 {
        self.billing.price_per_hour / (self.capacity.copies_of(demand) as f64 * self.speed)
    }
}

impl Problem {
    pub fn set_of(&self, group: usize) -> &TaskSet {
        &self.sets[self.groups[group].set]
    }

    pub fn shape_of(&self, group: usize) -> &Shape {
        &self.shapes[self.set_of(group).shape]
    }

    /// The types that hold the shape, and of which a VM can be had now or once another has gone.
    pub fn rentable<'a>(&'a self, shape: &'a Shape) -> impl Iterator<Item = usize> + 'a {
        shape.vm_types.ones().filter(|&at| {
            let (offer, vms) = (&self.vm_types[at], || self.hosts.iter().filter_map(|host| host.rent));
            let ceiling = || self.rent_per_hour_left + vms().map(|rent| rent.billing.price_per_hour).sum::<f64>();
            let price = offer.billing.price_per_hour - 1e-9;
            offer.capacity.holds(&shape.demand)
                && (offer.available > 0 || self.hosts.iter().any(|host| host.returns_to == Some(at)))
                && (price <= self.rent_per_hour_left || price <= ceiling())
        })
    }

    /// How many of the set's tasks its limits allow on a new VM, at the least.
    pub fn most_on_a_host(&self, set: &TaskSet) -> usize {
        let claims =
            set.claims.iter().filter(|claim| claim.each > 0).map(|claim| (&self.limits[claim.limit], claim.each));
        let binding = claims.filter(|(limit, _)| limit.least_domains.is_none() || limit.scope == Scope::Host);
        binding.map(|(limit, each)| (limit.most / each).max(1) as usize).min().unwrap_or(usize::MAX)
    }

    /// The chance that rent for this long is not needed after all, if it is put off for `wait`. Little is learned in
    /// less time than the work takes, or within the hour.
    pub fn chance_of_needless(&self, wait: Millis, length: Millis) -> f64 {
        self.doubt * wait.max(0) as f64 / (wait.max(0) + length.max(HOUR)) as f64
    }

    /// Each limit on skew, with the shapes of the sets that have it.
    pub fn skews(&self) -> BTreeMap<usize, BTreeSet<usize>> {
        let mut skews: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
        for set in &self.sets {
            for claim in set.claims.iter().filter(|claim| self.limits[claim.limit].least_domains.is_some()) {
                skews.entry(claim.limit).or_default().insert(set.shape);
            }
        }
        skews
    }

    pub fn duration(&self, group: usize, speed: f64) -> Millis {
        self.startup + run_time(self.groups[group].work, speed)
    }

    pub fn latest_start(&self, group: usize, speed: f64) -> Millis {
        self.groups[group].deadline - self.duration(group, speed)
    }

    pub fn demand(&self, group: usize) -> &Resources {
        &self.shape_of(group).demand
    }

    /// When a task would finish on a VM of this type rented now for it alone, if it can run there.
    pub fn finish_on_new(&self, group: usize, vm_type: usize) -> Option<Millis> {
        let (shape, offer) = (self.shape_of(group), &self.vm_types[vm_type]);
        let life = offer.boot + self.duration(group, offer.speed);
        (shape.vm_types.contains(vm_type) && offer.capacity.holds(&shape.demand) && life <= offer.lifetime)
            .then_some(self.now + life)
    }

    pub fn on_time_on_new(&self, group: usize, vm_type: usize) -> bool {
        self.finish_on_new(group, vm_type).is_some_and(|finish| finish <= self.groups[group].deadline)
    }

    /// The groups that are planned to their deadlines.
    pub fn punctual_groups(&self) -> impl Iterator<Item = usize> {
        (0..self.groups.len()).filter(|&group| !self.groups[group].yields && self.groups[group].count > 0)
    }
}
