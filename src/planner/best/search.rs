//! Local search: swaps short runs of tasks, or whole tails, between two lanes.
//!
//! The true bill is flat until an increment is emptied, so the search descends a smoothed one. In that, a machine's
//! last increment costs less the emptier it is, and steeply so: work drains from nearly empty increments into nearly
//! full ones, and into own cores.

use fastrand::Rng;

use super::board::{Board, Entry, Lane, Origin};
use crate::planner::Millis;

/// Uphill moves accepted at the start, as a share of a lane's shortest bill: for loose lanes, and then for whole VMs.
const HEAT: [f64; 2] = [0.12, 0.002];
/// The share of a last increment that counts as owed however empty it is.
const OWED: f64 = 0.5;
/// The share of moves that are tried with an own core, which are few but take work for nothing.
const TO_OWN: f32 = 0.2;

/// The search is bounded by work, not by the clock, so that a plan is the same on every machine.
pub fn moves_for(tasks: u64) -> u64 {
    (tasks * 400).clamp(20_000, 3_000_000)
}

struct Search<'b, 'a> {
    board: &'b mut Board<'a>,
    rng: Rng,
    costs: Vec<f64>,
}

/// `count` tasks of a lane, from `first` on.
#[derive(Clone, Copy)]
struct Segment {
    lane: usize,
    first: usize,
    count: usize,
}

/// With `loose`, each new lane is billed on its own, and the search starts warm.
pub fn improve(board: &mut Board, moves: u64, loose: bool) {
    if moves == 0 {
        return;
    }
    let in_play = |lane: &Lane| loose || !matches!(board.machines[lane.machine].origin, Origin::Loose(_));
    let lanes: Vec<usize> = (0..board.lanes.len()).filter(|&lane| in_play(&board.lanes[lane])).collect();
    let rent_of = |lane: usize| board.machines[board.lanes[lane].machine].rent;
    let Some(billing) = lanes.iter().rev().find_map(|&lane| rent_of(lane)).map(|rent| rent.billing) else { return };
    let own: Vec<usize> = lanes.iter().copied().filter(|&lane| rent_of(lane).is_none()).collect();
    let heat = billing.price_of(billing.shortest()) * HEAT[usize::from(!loose)];
    board.lanes.iter_mut().for_each(|lane| lane.retime(0));

    let mut search = Search { board, rng: Rng::with_seed(1), costs: Vec::new() };
    search.costs = (0..search.board.machines.len()).map(|machine| search.cost(machine, &[])).collect();

    let mut spent = 0;
    while spent < moves {
        let a = lanes[search.rng.usize(..lanes.len())];
        let pool = if !own.is_empty() && search.rng.f32() < TO_OWN { &own } else { &lanes };
        let b = pool[search.rng.usize(..pool.len())];
        spent += 1 + search.attempt(a, b, heat * (1.0 - spent as f64 / moves as f64).powi(2));
    }
}

impl Search<'_, '_> {
    /// Returns the work done beyond one evaluation.
    fn attempt(&mut self, a: usize, b: usize, heat: f64) -> u64 {
        let Some((from, to)) = self.propose(a, b) else { return 0 };
        let Some(end_b) = self.end_with(to, from) else { return 0 };
        let Some(end_a) = self.end_with(from, to) else { return 0 };
        let (machine_a, machine_b) = (self.board.lanes[a].machine, self.board.lanes[b].machine);
        let ends = [(a, end_a), (b, end_b)];
        let (cost_a, cost_b) = (self.cost(machine_a, &ends), self.cost(machine_b, &ends));
        if cost_a + cost_b - self.costs[machine_a] - self.costs[machine_b] > heat * self.rng.f64() {
            return 0;
        }
        (self.costs[machine_a], self.costs[machine_b]) = (cost_a, cost_b);
        let Ok([lane_a, lane_b]) = self.board.lanes.get_disjoint_mut([a, b]) else { return 0 };
        let moved = lane_a.entries[from.first..][..from.count].to_vec();
        let returned = lane_b.entries.splice(to.first..to.first + to.count, moved);
        lane_a.entries.splice(from.first..from.first + from.count, returned);
        lane_a.retime(from.first);
        lane_b.retime(to.first);
        (lane_a.entries.len() + lane_b.entries.len()) as u64 / 16
    }

    fn propose(&mut self, a: usize, b: usize) -> Option<(Segment, Segment)> {
        let (lane_a, lane_b) = (&self.board.lanes[a], &self.board.lanes[b]);
        let (len_a, len_b) = (lane_a.entries.len(), lane_b.entries.len());
        if a == b || len_a == 0 {
            return None;
        }
        let first_a = self.rng.usize(..len_a).max(self.rng.usize(..len_a));
        // The same stretch of time in the other lane, or the last one that the task could take there.
        let task = &lane_a.entries[first_a].task;
        let time = if self.rng.bool() { lane_a.start_of(first_a) } else { task.deadline - lane_b.duration(task) };
        let first_b = lane_b.entries.partition_point(|entry| entry.end <= time);
        let (count_a, count_b) = match self.rng.u8(..10) {
            0..3 => (1, 0),
            3..6 => (1, 1),
            6 => (1, 2),
            7 => (2, 1),
            _ => (len_a, len_b),
        };
        Some((
            Segment { lane: a, first: first_a, count: count_a.min(len_a - first_a) },
            Segment { lane: b, first: first_b, count: count_b.min(len_b - first_b) },
        ))
    }

    /// When `target`'s lane would end with `incoming` in its place, if every task stays on time; and whether it is empty.
    fn end_with(&self, target: Segment, incoming: Segment) -> Option<Option<Millis>> {
        let (lane, source) = (&self.board.lanes[target.lane], &self.board.lanes[incoming.lane]);
        let entries: &[Entry] = &source.entries[incoming.first..][..incoming.count];
        let start = lane.start_of(target.first);
        let is_whole_tail = incoming.count > 2 && (lane.speed, lane.expires) == (source.speed, source.expires);
        let end = if is_whole_tail {
            let delay = start - source.start_of(incoming.first);
            (delay <= entries[0].slack).then(|| source.end() + delay)?
        } else {
            lane.end_after(start, entries)?
        };
        let rest = target.first + target.count;
        let delay = end - lane.start_of(rest);
        let is_used = lane.entries.len() + incoming.count > target.count;
        lane.entries.get(rest).is_none_or(|next| delay <= next.slack).then(|| is_used.then(|| lane.end() + delay))
    }

    /// The machine's smoothed bill, with some lanes' ends replaced.
    fn cost(&self, machine: usize, replaced: &[(usize, Option<Millis>)]) -> f64 {
        let machine = &self.board.machines[machine];
        let Some(rent) = machine.rent else { return 0.0 };
        let ends = || {
            machine.lanes.clone().filter_map(|index| match replaced.iter().find(|(lane, _)| *lane == index) {
                Some((_, end)) => *end,
                None => self.board.lanes[index].entries.last().map(|entry| entry.end),
            })
        };
        let Some(last) = ends().max() else { return 0.0 };
        let billing = rent.billing;
        let bill = match machine.origin {
            Origin::Site(_) => rent.extra_cost(last),
            _ => billing.cost(rent.launched, last),
        };
        if bill == 0.0 {
            return 0.0;
        }
        let last_increment = billing.paid_until(rent.launched, last) - billing.increment;
        let used: Millis = ends().map(|end| (end - last_increment).max(0)).sum();
        let empty = 1.0 - used as f64 / (billing.increment as f64 * machine.lanes.len() as f64);
        bill - billing.price_of(billing.increment) * (1.0 - OWED) * empty * (empty + 1.0) / 2.0
    }
}
