//! One class's tasks, laid out in lanes. A lane is room for one task at a time on one machine.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::classes::Class;
use crate::planner::draft::{Draft, Quota};
use crate::planner::{Billing, Millis, NEVER, Problem, Rent, VmType, run_time};

pub struct Board<'a> {
    pub problem: &'a Problem,
    /// Tasks with no lane, by deadline and then longest first.
    pub waiting: Vec<Task>,
    pub lanes: Vec<Lane>,
    pub machines: Vec<Machine>,
    /// Lanes in a VM of each type; none if the class may not use it.
    pub widths: Vec<usize>,
    /// As it was before this class.
    pub quota: Quota,
}

#[derive(Clone, Copy)]
pub struct Task {
    pub group: usize,
    pub work: Millis,
    pub deadline: Millis,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub task: Task,
    pub end: Millis,
    /// How far this task and all that follow could be delayed.
    pub slack: Millis,
}

pub struct Lane {
    pub machine: usize,
    pub speed: f64,
    pub startup: Millis,
    pub ready: Millis,
    pub expires: Millis,
    pub entries: Vec<Entry>,
}

pub struct Machine {
    pub origin: Origin,
    pub rent: Option<Rent>,
    pub lanes: std::ops::Range<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Site(usize),
    /// One lane of a VM type, at its share of the price, and not yet part of any VM.
    Loose(usize),
    New(usize),
}

impl Lane {
    pub fn duration(&self, task: &Task) -> Millis {
        self.startup + run_time(task.work, self.speed)
    }

    pub fn due(&self, task: &Task) -> Millis {
        task.deadline.min(self.expires)
    }

    /// When the task at `position` starts; past the last, when the lane comes free.
    pub fn start_of(&self, position: usize) -> Millis {
        position.checked_sub(1).map_or(self.ready, |before| self.entries[before].end)
    }

    pub fn end(&self) -> Millis {
        self.start_of(self.entries.len())
    }

    /// Leaves the slacks stale until [`Self::retime`].
    pub fn push(&mut self, task: Task) {
        self.entries.push(Entry { task, end: self.end() + self.duration(&task), slack: 0 });
    }

    /// Recomputes the ends from `position` on, and every slack.
    pub fn retime(&mut self, position: usize) {
        for at in position..self.entries.len() {
            self.entries[at].end = self.start_of(at) + self.duration(&self.entries[at].task);
        }
        let mut slack = NEVER;
        for entry in self.entries.iter_mut().rev() {
            slack = slack.min(entry.task.deadline.min(self.expires) - entry.end);
            entry.slack = slack;
        }
    }

    /// When these tasks would end, run in a row from `start`, if each is on time.
    pub fn end_after(&self, start: Millis, entries: &[Entry]) -> Option<Millis> {
        entries.iter().try_fold(start, |start, Entry { task, .. }| {
            Some(start + self.duration(task)).filter(|end| *end <= self.due(task))
        })
    }
}

impl<'a> Board<'a> {
    /// Cuts what is left of the draft's VMs, and of its own nodes if `with_own`, into lanes.
    pub fn new(draft: &Draft<'a>, class: &Class, with_own: bool) -> Self {
        let problem = draft.problem;
        let tasks_of = |&group: &usize| {
            let task = Task { group, work: problem.groups[group].work, deadline: problem.groups[group].deadline };
            std::iter::repeat_n(task, draft.left[group] as usize)
        };
        let waiting: Vec<Task> = class.groups.iter().flat_map(tasks_of).collect();
        let open = class.groups.iter().filter(|group| draft.left[**group] > 0);
        let most = open.map(|group| problem.most_on_a_host(problem.set_of(*group))).fold(waiting.len(), usize::min);
        let width = |(index, offer): (usize, &VmType)| {
            let allowed = problem.shapes[class.shape].vm_types.contains(index);
            if allowed { offer.capacity.copies_of(&class.demand).min(most) } else { 0 }
        };
        let widths = problem.vm_types.iter().enumerate().map(width).collect();
        let mut board =
            Self { problem, waiting, lanes: Vec::new(), machines: Vec::new(), widths, quota: draft.quota.clone() };
        let last_deadline = board.waiting.last().map_or(problem.now, |task| task.deadline);
        for (index, site) in draft.sites.iter().enumerate() {
            if (site.rent.is_none() && !with_own) || !draft.admits(class.shape, index) {
                continue;
            }
            let readies = site.slots.clone().take_lanes(&class.demand, most);
            let useful = readies.into_iter().take_while(|ready| *ready < last_deadline);
            board.add_machine(Origin::Site(index), site.rent, site.speed, useful);
        }
        board
    }

    /// Rules out the types that bill more coarsely than this one, if the class can use it.
    pub fn keep_to_types_like(&mut self, first: usize) {
        let types = &self.problem.vm_types;
        if self.widths[first] > 0 {
            let is_coarser = |offer: &VmType| offer.billing.shortest() > types[first].billing.shortest();
            self.widths.iter_mut().zip(types).filter(|(_, offer)| is_coarser(offer)).for_each(|(width, _)| *width = 0);
        }
    }

    fn add_machine(&mut self, origin: Origin, rent: Option<Rent>, speed: f64, readies: impl Iterator<Item = Millis>) {
        let (machine, first, startup) = (self.machines.len(), self.lanes.len(), self.problem.startup);
        let expires = rent.map_or(NEVER, |rent| rent.expires);
        self.lanes.extend(readies.map(|ready| Lane { machine, speed, startup, ready, expires, entries: Vec::new() }));
        if self.lanes.len() > first {
            self.machines.push(Machine { origin, rent, lanes: first..self.lanes.len() });
        }
    }

    /// An empty lane of a VM rented now.
    pub fn fresh_lane(&self, vm_type: usize) -> Lane {
        let (Problem { now, startup, .. }, offer) = (self.problem, &self.problem.vm_types[vm_type]);
        let (ready, expires) = (now + offer.boot, now + offer.lifetime);
        Lane {
            machine: self.machines.len(),
            speed: offer.speed,
            startup: *startup,
            ready,
            expires,
            entries: Vec::new(),
        }
    }

    /// The billing of one lane in a full VM of this type.
    pub fn lane_billing(&self, vm_type: usize) -> Billing {
        let offer = &self.problem.vm_types[vm_type];
        Billing { price_per_hour: offer.billing.price_per_hour / self.widths[vm_type] as f64, ..offer.billing }
    }

    /// Adds a loose lane or a whole new VM, and returns its first lane.
    pub fn open(&mut self, vm_type: usize, whole: bool) -> usize {
        let (lane, now, first) = (self.fresh_lane(vm_type), self.problem.now, self.lanes.len());
        let (origin, billing, width) = if whole {
            (Origin::New(vm_type), self.problem.vm_types[vm_type].billing, self.widths[vm_type])
        } else {
            (Origin::Loose(vm_type), self.lane_billing(vm_type), 1)
        };
        let rent = Rent { billing, launched: now, held_until: now, expires: lane.expires };
        self.add_machine(origin, Some(rent), lane.speed, std::iter::repeat_n(lane.ready, width));
        first
    }

    /// Lets each VM's tasks start in the same order on whichever of its lanes is free first. None ends later for it,
    /// and a VM that a few long lanes kept alive ends sooner. With `across_vms`, new VMs of one type pool their lanes.
    pub fn level_vms(&mut self, across_vms: bool) {
        let is_pooled =
            |a: &Machine, b: &Machine| across_vms && matches!(a.origin, Origin::New(_)) && a.origin == b.origin;
        for machines in self.machines.chunk_by(is_pooled).filter(|machines| machines[0].rent.is_some()) {
            let lanes = &mut self.lanes[machines[0].lanes.start..machines[machines.len() - 1].lanes.end];
            if lanes.len() < 2 {
                continue;
            }
            let started = |lane: &Lane| {
                Vec::from_iter(lane.entries.iter().enumerate().map(|(at, it)| (lane.start_of(at), it.task)))
            };
            let mut tasks: Vec<(Millis, Task)> = lanes.iter().flat_map(started).collect();
            tasks.sort_by_key(|(start, _)| *start);
            lanes.iter_mut().for_each(|lane| lane.entries.clear());
            let mut free: BinaryHeap<_> =
                lanes.iter().enumerate().map(|(at, lane)| Reverse((lane.ready, at))).collect();
            for (_, task) in tasks {
                let Some(mut first) = free.peek_mut() else { break };
                lanes[first.0.1].push(task);
                first.0.0 = lanes[first.0.1].end();
            }
        }
    }

    /// Writes the lanes into the draft. Loose lanes must have been assembled into VMs.
    pub fn commit(&self, draft: &mut Draft) {
        for machine in &self.machines {
            let lanes = self.lanes[machine.lanes.clone()].iter();
            let mut starts: Vec<(Millis, usize)> = lanes
                .flat_map(|lane| {
                    lane.entries.iter().enumerate().map(|(at, entry)| (lane.start_of(at), entry.task.group))
                })
                .collect();
            starts.sort();
            let site = match machine.origin {
                Origin::Site(site) => site,
                Origin::New(vm_type) if !starts.is_empty() => draft.rent(vm_type),
                _ => continue,
            };
            for (start, group) in starts {
                draft.assign(group, site, start);
            }
        }
    }
}
