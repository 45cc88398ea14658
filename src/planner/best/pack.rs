//! Puts each waiting task, in deadline order, in the rented lane where it adds least to the bill.

use std::collections::BTreeSet;

use super::board::{Board, Origin, Task};
use crate::planner::draft::Quota;
use crate::planner::{Billing, MINUTE, Millis, run_time};

/// Lanes looked at from each end of each index. More finds next to nothing.
const CANDIDATES: usize = 6;
/// A lane that is this many boots long spends little of its bill on booting.
const BOOTS_PER_SPAN: Millis = 40;

#[derive(Clone, Copy)]
pub struct Style {
    /// Prefer many short lanes, which can be rented later, to a few long ones.
    pub spread: bool,
    pub first_choice: Option<usize>,
}

/// The rented lanes of one speed.
struct Shelf {
    speed: f64,
    by_end: BTreeSet<(Millis, usize)>,
    /// By paid time that is still unused.
    by_room: BTreeSet<(Millis, usize)>,
}

struct Packer<'b, 'a> {
    board: &'b mut Board<'a>,
    style: Style,
    shelves: Vec<Shelf>,
    quota: Quota,
    /// Loose lanes opened of each type.
    opened: Vec<usize>,
}

pub fn pack(board: &mut Board, style: Style) {
    let waiting = std::mem::take(&mut board.waiting);
    let (quota, opened) = (board.quota.clone(), vec![0; board.widths.len()]);
    let mut packer = Packer { board, style, shelves: Vec::new(), quota, opened };
    for lane in 0..packer.board.lanes.len() {
        packer.shelve(lane, true);
    }
    let mut refused = None;
    for task in waiting {
        if refused == Some(task.group) || !packer.place(task) {
            refused = Some(task.group);
        }
    }
}

impl Packer<'_, '_> {
    fn place(&mut self, task: Task) -> bool {
        let existing = self.cheapest_lane(&task);
        let lane = match existing {
            Some((added, lane)) if added == 0.0 || !self.style.spread => lane,
            _ => match (existing, self.type_for(&task)) {
                (Some((added, lane)), Some(vm_type)) if !self.is_better_apart(&task, lane, added, vm_type) => lane,
                (Some((_, lane)), None) => lane,
                (_, Some(vm_type)) => self.open(vm_type),
                (None, None) => return false,
            },
        };
        self.shelve(lane, false);
        self.board.lanes[lane].push(task);
        self.shelve(lane, true);
        true
    }

    /// The lane's own share of its VM's billing, its launch, and the end of its paid time.
    fn terms(&self, lane: usize) -> Option<(Billing, Millis, Millis)> {
        let machine = &self.board.machines[self.board.lanes[lane].machine];
        let rent = machine.rent?;
        let billing =
            Billing { price_per_hour: rent.billing.price_per_hour / machine.lanes.len() as f64, ..rent.billing };
        Some((
            billing,
            rent.launched,
            billing.paid_until(rent.launched, rent.held_until.max(self.board.lanes[lane].end())),
        ))
    }

    fn shelve(&mut self, lane: usize, present: bool) {
        let Some((.., paid_until)) = self.terms(lane) else { return };
        let (speed, end) = (self.board.lanes[lane].speed, self.board.lanes[lane].end());
        let at = self.shelves.iter().position(|shelf| shelf.speed == speed).unwrap_or_else(|| {
            self.shelves.push(Shelf { speed, by_end: BTreeSet::new(), by_room: BTreeSet::new() });
            self.shelves.len() - 1
        });
        let Shelf { by_end, by_room, .. } = &mut self.shelves[at];
        for (index, key) in [(by_end, (end, lane)), (by_room, (paid_until - end, lane))] {
            if present {
                index.insert(key)
            } else {
                index.remove(&key)
            };
        }
    }

    /// Of equally cheap lanes the fullest wins, which keeps the others for tighter tasks. A task in a hurry takes the emptiest.
    fn cheapest_lane(&self, task: &Task) -> Option<(f64, usize)> {
        let hurries = self.board.problem.groups[task.group].hurries;
        let mut best: Option<(f32, Millis, usize)> = None;
        for shelf in &self.shelves {
            let duration = self.board.problem.startup + run_time(task.work, shelf.speed);
            let early_enough = shelf.by_end.range(..=(task.deadline - duration, usize::MAX));
            let candidates = (early_enough.clone().rev().take(CANDIDATES))
                .chain(early_enough.take(1))
                .chain(shelf.by_room.range((duration, 0)..).take(CANDIDATES))
                .chain(shelf.by_room.iter().rev().take(CANDIDATES / 2));
            for &(_, index) in candidates {
                let lane = &self.board.lanes[index];
                let finish = lane.end() + duration;
                if finish > lane.due(task) {
                    continue;
                }
                let Some((billing, launched, paid_until)) = self.terms(index) else { continue };
                // Rounding to fine increments would only break ties at random.
                let added = match billing.increment {
                    _ if finish <= paid_until => 0,
                    fine if fine <= MINUTE && paid_until - lane.end() < fine => duration,
                    _ => billing.paid_until(launched, finish) - paid_until,
                };
                let price = billing.price_of(added) / (1.0 - self.worth_of_waiting(task, index));
                let offer = (price as f32, if hurries { lane.end() } else { -lane.end() }, index);
                if best.is_none_or(|best| offer < best) {
                    best = Some(offer);
                }
            }
        }
        best.map(|(added, _, lane)| (f64::from(added), lane))
    }

    /// A task on a VM that is rented starts sooner than it must, and so before it is known to need a VM at all.
    fn worth_of_waiting(&self, task: &Task, lane: usize) -> f64 {
        let (problem, lane) = (self.board.problem, &self.board.lanes[lane]);
        if !self.style.spread || !matches!(self.board.machines[lane.machine].origin, Origin::Site(_)) {
            return 0.0;
        }
        let chance =
            problem.chance_of_needless(problem.latest_start(task.group, lane.speed) - lane.end(), lane.duration(task));
        // A short wait teaches too little to give up a VM for.
        if chance > problem.doubt / 2.0 { chance } else { 0.0 }
    }

    fn type_for(&self, task: &Task) -> Option<usize> {
        let (problem, widths) = (self.board.problem, &self.board.widths);
        let usable = |&vm_type: &usize| {
            widths[vm_type] > 0
                && (!self.opened[vm_type].is_multiple_of(widths[vm_type]) || self.quota.allows(problem, vm_type))
                && problem.on_time_on_new(task.group, vm_type)
        };
        let per_work =
            |vm_type: usize| (self.board.lane_billing(vm_type).price_per_hour / problem.vm_types[vm_type].speed) as f32;
        let cheapest = || (0..widths.len()).filter(usable).min_by(|&a, &b| per_work(a).total_cmp(&per_work(b)));
        self.style.first_choice.filter(usable).or_else(cheapest)
    }

    fn is_better_apart(&self, task: &Task, lane: usize, added: f64, vm_type: usize) -> bool {
        let can_wait = self.worth_of_waiting(task, lane) > 0.0;
        let (problem, lane) = (self.board.problem, &self.board.lanes[lane]);
        let (offer, billing) = (&problem.vm_types[vm_type], self.board.lane_billing(vm_type));
        // Half of the caps stay free, for a lost node or estimates that prove too low.
        let room_to_spare =
            self.quota.vms_left(problem, vm_type) > self.board.quota.vms_left(problem, vm_type).div_ceil(2);
        let span = billing.shortest().max(BOOTS_PER_SPAN * offer.boot).max(10 * MINUTE);
        let is_idle_vm = lane.entries.is_empty() && matches!(self.board.machines[lane.machine].origin, Origin::Site(_));
        // A VM is launched a little before it is due, by a share of its life.
        let is_due_soon = problem.latest_start(task.group, lane.speed) < lane.end() + span + lane.duration(task) / 10;
        let apart = billing.cost(problem.now, problem.now + offer.boot + problem.duration(task.group, offer.speed));
        room_to_spare
            && !problem.groups[task.group].hurries
            && (can_wait || lane.end() + lane.duration(task) > problem.now + span)
            && !(is_idle_vm && is_due_soon)
            && apart <= added * 1.05 + billing.price_of(offer.boot + billing.increment.min(MINUTE))
    }

    fn open(&mut self, vm_type: usize) -> usize {
        if self.opened[vm_type].is_multiple_of(self.board.widths[vm_type]) {
            self.quota.take(self.board.problem, vm_type);
        }
        self.opened[vm_type] += 1;
        self.board.open(vm_type, false)
    }
}
