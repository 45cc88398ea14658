//! The hosts of a sweep at one moment: what is free on each, and which VMs the caps still allow.

use std::collections::BTreeSet;

use crate::planner::{HostId, Millis, NEVER, Place, Problem, Rent, Resources, Shape};

pub struct Site {
    pub place: Place,
    pub speed: f64,
    pub free: Resources,
    pub running: Vec<(Millis, Resources)>,
    /// With `held_until` as the end of its last task so far.
    pub rent: Option<Rent>,
    /// The type whose cap it counts against.
    pub returns_to: Option<usize>,
    /// A VM that was suggested takes tasks early for as long as it was meant to live.
    pub wanted_until: Millis,
    boot: Millis,
}

impl Site {
    fn gone(&self) -> Millis {
        let gone = |rent: Rent| rent.billing.paid_until(rent.launched, rent.held_until) + rent.billing.release;
        self.rent.map_or(NEVER, gone)
    }

    /// An idle VM is worth keeping for as long as another would take to boot.
    pub fn closes(&self) -> Millis {
        (self.gone() + self.boot).max(self.wanted_until)
    }
}

pub struct Fleet<'a> {
    problem: &'a Problem,
    sites: Vec<Site>,
    /// The own nodes, and the VMs, that are up and have CPU to spare.
    vacant: [BTreeSet<usize>; 2],
    vms: BTreeSet<usize>,
    least_cpu: i64,
    available: Vec<i64>,
    rent_left: f64,
    /// VMs that are closed, but were still there when a slow type would have had to be launched.
    leaving: Vec<usize>,
}

impl<'a> Fleet<'a> {
    pub fn new(problem: &'a Problem) -> Self {
        let site = |host: &crate::planner::Host| {
            let running: Vec<_> = host.running.iter().map(|run| (run.end, run.demand)).collect();
            let busy_until = running.iter().map(|(end, _)| *end).fold(host.ready.max(problem.now), Millis::max);
            Site {
                place: host.place,
                speed: host.speed,
                free: running.iter().fold(host.capacity, |free, (_, demand)| free - *demand),
                running,
                rent: host.rent.map(|rent| Rent { held_until: rent.held_until.max(busy_until), ..rent }),
                returns_to: host.returns_to,
                wanted_until: Millis::MIN,
                boot: host.place.vm_type.map_or(0, |vm_type| problem.vm_types[vm_type].boot),
            }
        };
        Self {
            problem,
            sites: problem.hosts.iter().map(site).collect(),
            vacant: Default::default(),
            vms: BTreeSet::new(),
            least_cpu: problem.shapes.iter().map(|shape| shape.demand.milli_cpus()).min().unwrap_or(1),
            available: problem.vm_types.iter().map(|offer| offer.available.into()).collect(),
            rent_left: problem.rent_per_hour_left,
            leaving: Vec::new(),
        }
    }

    pub fn site(&self, site: usize) -> &Site {
        &self.sites[site]
    }

    /// The VMs that were added, in order.
    pub fn added(&self) -> &[Site] {
        &self.sites[self.problem.hosts.len()..]
    }

    pub fn vacant(&self, are_rented: bool) -> impl Iterator<Item = usize> {
        self.vacant[usize::from(are_rented)].iter().copied()
    }

    pub fn vms(&self) -> impl Iterator<Item = usize> {
        self.vms.iter().copied()
    }

    pub fn allows(&self, shape: &Shape, site: usize) -> bool {
        match self.sites[site].place.vm_type.filter(|_| site >= self.problem.hosts.len()) {
            Some(vm_type) => shape.vm_types.contains(vm_type),
            None => shape.hosts.contains(site),
        }
    }

    /// Where the next VM would be.
    pub fn next_place(&self, vm_type: usize) -> Place {
        Place { id: self.problem.next_host + self.added().len() as HostId, vm_type: Some(vm_type) }
    }

    /// The first time from `ready` on at which a new VM of the type could be up, as far as is known now.
    pub fn earliest_ready(&self, vm_type: usize, ready: Millis) -> Option<Millis> {
        let offer = &self.problem.vm_types[vm_type];
        let (mut places, mut rent_left) = (self.available[vm_type], self.rent_left + 1e-9);
        let is_allowed = |places: i64, rent_left: f64| places > 0 && offer.billing.price_per_hour <= rent_left;
        is_allowed(places, rent_left).then_some(())?;
        let mut launch = (ready - offer.boot).max(self.problem.now);
        for site in self.leaving.iter().rev().map(|site| &self.sites[*site]) {
            places -= i64::from(site.returns_to == Some(vm_type));
            rent_left -= site.rent.map_or(0.0, |rent| rent.billing.price_per_hour);
            if !is_allowed(places, rent_left) {
                launch = launch.max(site.gone());
                break;
            }
        }
        Some(launch + offer.boot)
    }

    /// Adds a VM that is up at `ready`. The caps must allow it.
    pub fn add(&mut self, vm_type: usize, ready: Millis, wanted_until: Millis) -> usize {
        let offer = &self.problem.vm_types[vm_type];
        let launched = ready - offer.boot;
        self.sites.push(Site {
            place: self.next_place(vm_type),
            speed: offer.speed,
            free: offer.capacity,
            running: Vec::new(),
            rent: Some(Rent {
                billing: offer.billing,
                launched,
                held_until: ready,
                expires: launched + offer.lifetime,
            }),
            returns_to: Some(vm_type),
            wanted_until,
            boot: offer.boot,
        });
        self.available[vm_type] -= 1;
        self.rent_left -= offer.billing.price_per_hour;
        self.open(self.sites.len() - 1);
        self.sites.len() - 1
    }

    pub fn open(&mut self, site: usize) {
        self.vms.extend(self.sites[site].rent.map(|_| site));
        self.note_room(site);
    }

    pub fn close_if_idle(&mut self, index: usize, now: Millis) {
        let site = &self.sites[index];
        if site.running.is_empty() && site.closes() <= now && self.vms.remove(&index) {
            self.vacant[1].remove(&index);
            site.returns_to.into_iter().for_each(|vm_type| self.available[vm_type] += 1);
            self.rent_left += site.rent.map_or(0.0, |rent| rent.billing.price_per_hour);
            let longest_boot = self.problem.vm_types.iter().map(|offer| offer.boot).max().unwrap_or(0);
            self.leaving.push(index);
            self.leaving.retain(|site| self.sites[*site].gone() + longest_boot > now);
            self.leaving.sort_by_key(|site| self.sites[*site].gone());
        }
    }

    pub fn start(&mut self, index: usize, finish: Millis, demand: Resources) {
        let site = &mut self.sites[index];
        site.free -= demand;
        site.running.push((finish, demand));
        site.rent.iter_mut().for_each(|rent| rent.held_until = rent.held_until.max(finish));
        self.note_room(index);
    }

    pub fn end_runs(&mut self, index: usize, now: Millis) {
        let Site { running, free, .. } = &mut self.sites[index];
        running.extract_if(.., |(end, _)| *end <= now).for_each(|(_, demand)| *free += demand);
        if self.problem.hosts.get(index).is_none_or(|host| host.ready <= now) {
            self.note_room(index);
        }
    }

    /// When the site will have room for the demand, if nothing more starts there.
    pub fn room_from(&self, site: usize, demand: &Resources) -> Option<Millis> {
        let (mut running, mut free) = (self.sites[site].running.clone(), self.sites[site].free);
        running.sort_unstable_by_key(|(end, _)| *end);
        running.into_iter().find_map(|(end, freed)| {
            free += freed;
            free.holds(demand).then_some(end)
        })
    }

    fn note_room(&mut self, index: usize) {
        let vacant = &mut self.vacant[usize::from(self.sites[index].rent.is_some())];
        if self.sites[index].free.milli_cpus() >= self.least_cpu {
            vacant.insert(index);
        } else {
            vacant.remove(&index);
        }
    }
}
