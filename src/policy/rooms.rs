//! What is free while one plan stands: on each host, and under each limit.

use std::collections::{BTreeMap, BTreeSet};

use super::hosts::Host;
use super::queue::Queue;
use super::situation::position_of;
use super::snapshot::Snapshot;
use crate::planner::{HostId, Occupancy, Place, Problem};

pub struct Rooms {
    /// The own nodes, and the VMs, that are open and have CPU for a task.
    vacant: [BTreeSet<HostId>; 2],
    least_cpu: i64,
    occupancy: Occupancy,
    /// The sets of the tasks that it counts on each host.
    counted: BTreeMap<HostId, (Place, Vec<usize>)>,
    has_limits: bool,
    skews: BTreeMap<usize, BTreeSet<usize>>,
}

impl Rooms {
    pub fn new(problem: &Problem) -> Self {
        Self {
            vacant: Default::default(),
            least_cpu: problem.shapes.iter().map(|shape| shape.demand.milli_cpus()).min().unwrap_or(1),
            occupancy: Occupancy::new(problem.limits.clone()),
            counted: BTreeMap::new(),
            has_limits: !problem.limits.is_empty(),
            skews: problem.skews(),
        }
    }

    pub fn vacant(&self, are_rented: bool) -> &BTreeSet<HostId> {
        &self.vacant[usize::from(are_rented)]
    }

    pub fn least_cpu(&self) -> i64 {
        self.least_cpu
    }

    pub fn occupancy(&self) -> &Occupancy {
        &self.occupancy
    }

    /// A task that ends on one host may then let another start elsewhere.
    pub fn has_limits(&self) -> bool {
        self.has_limits
    }

    /// A task that starts may then do so too.
    pub fn has_skews(&self) -> bool {
        !self.skews.is_empty()
    }

    /// Takes in the hosts that may have changed.
    pub fn update(&mut self, snapshot: &Snapshot, queue: &Queue, hosts: &BTreeSet<HostId>) {
        for id in hosts {
            let host = snapshot.hosts.get(id);
            let is_vacant = |host: &&Host| host.open && host.is_usable() && host.free().milli_cpus() >= self.least_cpu;
            let kind = host.filter(is_vacant).map(|host| usize::from(host.vm.is_some()));
            for (at, vacant) in self.vacant.iter_mut().enumerate() {
                _ = if kind == Some(at) { vacant.insert(*id) } else { vacant.remove(id) };
            }
            if let Some((place, sets)) = self.counted.remove(id) {
                sets.into_iter().for_each(|set| self.occupancy.count(&queue.sets()[set].claims, place, -1));
            }
            for (host, run) in
                host.filter(|_| self.has_limits).iter().flat_map(|host| host.runs.iter().map(move |run| (host, run)))
            {
                if let Some(set) = snapshot.set_of(run).and_then(|set| position_of(queue.sets(), run.job, set)) {
                    self.count(queue, set, host.place(*id));
                }
            }
        }
        for limit in self.skews.keys() {
            let is_under = |set: &&super::situation::PlacedSet| set.claims.iter().any(|claim| claim.limit == *limit);
            let jobs =
                queue.sets().iter().filter(is_under).filter_map(|set| Some((snapshot.jobs.get(&set.job)?, set.set)));
            let sets: Vec<_> = jobs.filter(|(job, _)| job.may_use_vms()).map(|(job, set)| &job.sets[set]).collect();
            // A VM that the tasks may not use does not count, or another job's rent would hold them back.
            let vms =
                snapshot.vms().filter(|(id, host, _)| host.open && sets.iter().any(|set| set.fits_host(*id, host)));
            self.occupancy.spread_over(*limit, vms.map(|(id, host, _)| host.place(id)));
        }
    }

    /// Counts a task under its limits, until its host is next taken in.
    pub fn count(&mut self, queue: &Queue, set: usize, place: Place) {
        if !queue.sets()[set].claims.is_empty() {
            self.occupancy.count(&queue.sets()[set].claims, place, 1);
            self.counted.entry(place.id).or_insert((place, Vec::new())).1.push(set);
        }
    }
}
