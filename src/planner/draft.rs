//! A plan in the making, which every algorithm fills in.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::plan::Rental;
use super::slots::Slots;
use super::{Assignment, Group, Host, Millis, NEVER, Plan, Problem, Rent};

#[derive(Clone)]
pub struct Draft<'a> {
    pub problem: &'a Problem,
    /// The problem's hosts, then the new VMs.
    pub sites: Vec<Site>,
    /// Unassigned tasks of each group.
    pub left: Vec<u32>,
    pub quota: Quota,
    pub plan: Plan,
}

#[derive(Clone)]
pub struct Site {
    pub speed: f64,
    pub slots: Slots,
    pub rent: Option<Rent>,
}

impl Site {
    pub fn expires(&self) -> Millis {
        self.rent.map_or(NEVER, |rent| rent.expires)
    }
}

/// What may still be rented. Packing never gives it back, so the caps hold however its VMs are moved in time.
#[derive(Clone)]
pub struct Quota {
    vms: Vec<u32>,
    rent_per_hour: f64,
}

impl Quota {
    pub fn allows(&self, problem: &Problem, vm_type: usize) -> bool {
        self.vms[vm_type] > 0 && problem.vm_types[vm_type].billing.price_per_hour <= self.rent_per_hour + 1e-9
    }

    pub fn take(&mut self, problem: &Problem, vm_type: usize) {
        self.vms[vm_type] = self.vms[vm_type].saturating_sub(1);
        self.rent_per_hour -= problem.vm_types[vm_type].billing.price_per_hour;
    }

    pub fn vms_left(&self, problem: &Problem, vm_type: usize) -> u32 {
        let affordable = (self.rent_per_hour + 1e-9) / problem.vm_types[vm_type].billing.price_per_hour;
        self.vms[vm_type].min(affordable as u32)
    }
}

impl<'a> Draft<'a> {
    pub fn new(problem: &'a Problem) -> Self {
        Self::with_room_on(problem, |_| true)
    }

    /// The VMs that are rented have no room in it.
    pub fn of_own_nodes(problem: &'a Problem) -> Self {
        Self::with_room_on(problem, |host| host.rent.is_none())
    }

    fn with_room_on(problem: &'a Problem, has_room: impl Fn(&Host) -> bool) -> Self {
        let slots = |host: &Host| if has_room(host) { Slots::of(host, problem.now) } else { Slots::default() };
        let site = |host: &Host| Site { speed: host.speed, slots: slots(host), rent: host.rent };
        Self {
            problem,
            sites: problem.hosts.iter().map(site).collect(),
            left: problem.groups.iter().map(|group| group.count).collect(),
            quota: Quota {
                vms: problem.vm_types.iter().map(|vm_type| vm_type.available).collect(),
                rent_per_hour: problem.rent_per_hour_left,
            },
            plan: Plan::default(),
        }
    }

    /// Goes on from a plan whose assignments are in order of start, with the groups that are `still_open`.
    pub fn after(problem: &'a Problem, plan: Plan, still_open: impl Fn(&Group) -> bool) -> Self {
        let mut draft = Self::new(problem);
        for task in &plan.assignments {
            draft.left[task.group] -= 1;
        }
        draft
            .left
            .iter_mut()
            .zip(&problem.groups)
            .filter(|(_, group)| !still_open(group))
            .for_each(|(left, _)| *left = 0);
        if draft.left.iter().any(|left| *left > 0) {
            plan.vms.iter().for_each(|vm| draft.add_site(vm));
            for task in &plan.assignments {
                let (site, demand) = (&mut draft.sites[task.host], *problem.demand(task.group));
                site.slots.give(task.finish, demand);
                site.slots.take(task.start, demand);
                site.rent.iter_mut().for_each(|rent| rent.held_until = rent.held_until.max(task.finish));
            }
        }
        Self { plan, ..draft }
    }

    pub fn is_done(&self) -> bool {
        self.left.iter().all(|left| *left == 0)
    }

    pub fn admits(&self, shape: usize, site: usize) -> bool {
        let shape = &self.problem.shapes[shape];
        match self.plan.rental(self.problem, site) {
            Some(vm) => shape.vm_types.contains(vm.vm_type),
            None => shape.hosts.contains(site),
        }
    }

    /// Own nodes, most capacity first, and then the VMs that are already rented.
    pub fn hosts_by_capacity(&self) -> Vec<usize> {
        let hosts = &self.problem.hosts;
        let power = |host: usize| hosts[host].capacity.cores() * hosts[host].speed;
        let mut order: Vec<usize> = (0..hosts.len()).collect();
        order.sort_by(|&a, &b| {
            hosts[a].rent.is_some().cmp(&hosts[b].rent.is_some()).then(power(b).total_cmp(&power(a)))
        });
        order
    }

    /// The paper's C2 and C3 among the `candidates` that the quota allows: most work for the money, then least price.
    pub fn best_value(&self, candidates: impl Fn(usize) -> bool) -> Option<usize> {
        let types = &self.problem.vm_types;
        let price = |index: usize| types[index].billing.price_per_hour;
        // Rounded, so that a size of twice the cores at twice the price ties.
        let per_work = |index: usize| (price(index) / (types[index].capacity.cores() * types[index].speed)) as f32;
        (0..types.len())
            .filter(|&index| self.quota.allows(self.problem, index) && candidates(index))
            .min_by(|&a, &b| per_work(a).total_cmp(&per_work(b)).then(price(a).total_cmp(&price(b))))
    }

    /// Rents a VM now, and returns its site. The quota must allow it.
    pub fn rent(&mut self, vm_type: usize) -> usize {
        let vm = Rental { vm_type, launch: self.problem.now };
        self.add_site(&vm);
        self.plan.vms.push(vm);
        self.sites.len() - 1
    }

    fn add_site(&mut self, &Rental { vm_type, launch: now }: &Rental) {
        let offer = &self.problem.vm_types[vm_type];
        self.quota.take(self.problem, vm_type);
        self.sites.push(Site {
            speed: offer.speed,
            slots: Slots::empty_host(now + offer.boot, offer.capacity),
            rent: Some(Rent { billing: offer.billing, launched: now, held_until: now, expires: now + offer.lifetime }),
        });
    }

    /// Starts one task of the group at one of the site's possible start times.
    pub fn assign(&mut self, group: usize, site: usize, start: Millis) {
        let demand = *self.problem.demand(group);
        let finish = self.record(group, site, start);
        self.sites[site].slots.give(finish, demand);
        self.sites[site].slots.take(start, demand);
    }

    /// Notes an assignment whose resources the caller accounts for, and returns its finish.
    pub fn record(&mut self, group: usize, host: usize, start: Millis) -> Millis {
        let site = &mut self.sites[host];
        let finish = (start + self.problem.duration(group, site.speed)).min(NEVER);
        if let Some(rent) = &mut site.rent {
            rent.held_until = rent.held_until.max(finish);
        }
        self.left[group] -= 1;
        self.plan.assignments.push(Assignment { group, host, start, finish });
        finish
    }
}

type SitesByStart = BinaryHeap<Reverse<(Millis, usize)>>;

/// Finds the site that can start a task of one shape soonest, at each speed.
pub struct Vacancies {
    shape: usize,
    /// Entries may be stale, but only ever too early, so they are corrected as they surface.
    by_speed: Vec<(f64, SitesByStart)>,
}

impl Vacancies {
    pub fn new(draft: &Draft, shape: usize, sites: impl Iterator<Item = usize>) -> Self {
        let mut vacancies = Self { shape, by_speed: Vec::new() };
        sites.for_each(|site| vacancies.add(draft, site));
        vacancies
    }

    pub fn add(&mut self, draft: &Draft, site: usize) {
        if !draft.admits(self.shape, site) {
            return;
        }
        let Site { speed, slots, .. } = &draft.sites[site];
        let Some(start) = slots.earliest(&draft.problem.shapes[self.shape].demand) else { return };
        match self.by_speed.iter_mut().find(|(known, _)| known == speed) {
            Some((_, heap)) => heap.push(Reverse((start, site))),
            None => self.by_speed.push((*speed, BinaryHeap::from([Reverse((start, site))]))),
        }
    }

    /// Yields start, finish and site for a task of the group. A VM that would expire under it is dropped for good.
    pub fn offers<'s>(
        &'s mut self,
        draft: &'s Draft,
        group: usize,
    ) -> impl Iterator<Item = (Millis, Millis, usize)> + 's {
        self.by_speed.iter_mut().filter_map(move |(speed, heap)| {
            let duration = draft.problem.duration(group, *speed);
            loop {
                let Reverse((noted, site)) = *heap.peek()?;
                let start = draft.sites[site].slots.earliest(draft.problem.demand(group));
                match start.filter(|start| start + duration <= draft.sites[site].expires()) {
                    Some(start) if start == noted => return Some((start, start + duration, site)),
                    moved => {
                        heap.pop();
                        heap.extend(moved.map(|start| Reverse((start, site))));
                    }
                }
            }
        })
    }
}
