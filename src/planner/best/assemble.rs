//! Turns loose lanes into VMs, of whichever types cover them most cheaply.

use std::cmp::Reverse;

use super::board::{Board, Entry, Origin};
use crate::planner::plan::overhang;
use crate::planner::{Millis, run_time};

struct Loose {
    entries: Vec<Entry>,
    home: usize,
    /// The sum of its tasks' straggles.
    straggle: Millis,
    /// Its work in all, and that of its longest task.
    work: Millis,
    longest: Millis,
    /// When the lane would end on each type, where it is on time there.
    ends: Vec<Option<Millis>>,
}

/// A VM's type, and how many of the next lanes it takes.
type Cut = (usize, usize);

pub fn assemble(board: &mut Board) {
    let mut loose = Vec::new();
    for machine in 0..board.machines.len() {
        if let Origin::Loose(home) = board.machines[machine].origin {
            let entries = std::mem::take(&mut board.lanes[board.machines[machine].lanes.start].entries);
            loose.extend((!entries.is_empty()).then(|| Loose::new(board, entries, home)));
        }
    }
    let mut usable = vec![true; board.widths.len()];
    cut_off_tails(board, &mut loose);
    loose.sort_by_key(|lane| Reverse(lane.ends[lane.home]));
    let cuts = loop {
        let Some(cuts) = cheapest_cuts(board, &loose, &usable) else { break home_cuts(board, &mut loose) };
        match first_over_quota(board, &cuts) {
            Some(vm_type) => usable[vm_type] = false,
            None => break cuts,
        }
    };
    let mut loose = loose.into_iter();
    for (vm_type, width) in cuts {
        let first = board.open(vm_type, true);
        for (lane, tasks) in board.lanes[first..].iter_mut().zip(loose.by_ref().take(width)) {
            tasks.entries.into_iter().for_each(|entry| lane.push(entry.task));
        }
    }
}

impl Loose {
    fn new(board: &Board, entries: Vec<Entry>, home: usize) -> Self {
        let end = |vm_type: usize| {
            let lane = board.fresh_lane(vm_type);
            if board.widths[vm_type] == 0 { None } else { lane.end_after(lane.ready, &entries) }
        };
        let works = || entries.iter().map(|entry| entry.task.work);
        let (work, longest) = (works().sum(), works().max().unwrap_or(0));
        let straggle = entries.iter().map(|entry| board.problem.groups[entry.task.group].straggle).sum();
        Self { ends: (0..board.widths.len()).map(end).collect(), entries, home, straggle, work, longest }
    }
}

/// Packing prices a lane as if its whole VM stayed busy. Where a few lanes would keep a wide VM alive on their own,
/// their last tasks become loose lanes instead.
fn cut_off_tails(board: &mut Board, loose: &mut Vec<Loose>) {
    let problem = board.problem;
    let Some(narrowest) = (0..board.widths.len()).filter(|&vm_type| board.widths[vm_type] > 0).min_by(|&a, &b| {
        problem.vm_types[a].billing.price_per_hour.total_cmp(&problem.vm_types[b].billing.price_per_hour)
    }) else {
        return;
    };
    let mut quota = board.quota.clone();
    for (vm_type, _) in home_cuts(board, loose) {
        quota.take(problem, vm_type);
    }
    let mut spare_lanes = quota.vms_left(problem, narrowest) as usize;
    let (fresh, billing) = (board.fresh_lane(narrowest), board.lane_billing(narrowest));
    for machine in 0..board.machines.len() {
        let range = board.machines[machine].lanes.clone();
        let Some(rent) = board.machines[machine].rent else { continue };
        if rent.billing.price_per_hour <= problem.vm_types[narrowest].billing.price_per_hour {
            continue;
        }
        let lanes = &board.lanes[range.clone()];
        let mut horizons: Vec<Millis> =
            lanes.iter().filter(|lane| !lane.entries.is_empty()).map(|lane| lane.end()).collect();
        horizons.push(rent.held_until);
        horizons.iter_mut().for_each(|end| *end = rent.billing.paid_until(rent.launched, rent.held_until.max(*end)));
        horizons.sort_unstable_by_key(|end| Reverse(*end));
        horizons.dedup();
        let cost = |horizon: Millis| {
            let tails =
                lanes.iter().map(|lane| &lane.entries[lane.entries.partition_point(|entry| entry.end <= horizon)..]);
            let (mut cost, mut count, mut dearest) = (rent.extra_cost(horizon), 0, 0.0_f64);
            for tail in tails.filter(|tail| !tail.is_empty()) {
                let apart = billing.cost(problem.now, fresh.end_after(fresh.ready, tail)?);
                (cost, count, dearest) = (cost + apart, count + 1, dearest.max(apart));
            }
            let unused = (board.widths[narrowest] - count % board.widths[narrowest]) % board.widths[narrowest];
            (count <= spare_lanes).then_some((cost + dearest * unused as f64, horizon))
        };
        let Some((_, horizon)) = horizons.into_iter().filter_map(cost).min_by(|a, b| a.0.total_cmp(&b.0)) else {
            continue;
        };
        for lane in range {
            let entries = &mut board.lanes[lane].entries;
            let tail = entries.split_off(entries.partition_point(|entry| entry.end <= horizon));
            if !tail.is_empty() {
                spare_lanes -= 1;
                loose.push(Loose::new(board, tail, narrowest));
            }
        }
    }
}

/// With the lanes sorted by length, each VM takes a run of neighbours. Dynamic programming finds the cheapest runs.
fn cheapest_cuts(board: &Board, loose: &[Loose], usable: &[bool]) -> Option<Vec<Cut>> {
    let problem = board.problem;
    let mut from: Vec<(f64, Cut)> = vec![(f64::INFINITY, (0, 0)); loose.len()];
    from.push((0.0, (0, 0)));
    for first in (0..loose.len()).rev() {
        for (vm_type, offer) in problem.vm_types.iter().enumerate().filter(|(vm_type, _)| usable[*vm_type]) {
            let ends = loose[first..].iter().take(board.widths[vm_type]).map_while(|lane| lane.ends[vm_type]);
            let (width, end) = ends.fold((0_usize, 0), |(width, longest), end| (width + 1, end.max(longest)));
            if width == 0 {
                continue;
            }
            // The last VM may have lanes to spare, over which its tasks are then levelled.
            let is_partial = width < board.widths[vm_type] && first + width == loose.len();
            let end = if is_partial { levelled_end(board, vm_type, &loose[first..]).min(end) } else { end };
            let straggles = loose[first..first + width].iter().map(|lane| lane.straggle as f64);
            let cost = offer.billing.cost(problem.now, end) + offer.billing.price_of(overhang(straggles));
            if cost + from[first + width].0 < from[first].0 - 1e-12 {
                from[first] = (cost + from[first + width].0, (vm_type, width));
            }
        }
    }
    from[0].0.is_finite().then(|| {
        let firsts = std::iter::successors(Some(0), |&first| Some(first + from[first].1.1));
        firsts.take_while(|&first| first < loose.len()).map(|first| from[first].1).collect()
    })
}

/// About when a VM would end that ran the lanes' tasks on all of its own.
fn levelled_end(board: &Board, vm_type: usize, loose: &[Loose]) -> Millis {
    let (lane, width) = (board.fresh_lane(vm_type), board.widths[vm_type]);
    let (tasks, work, longest) = loose.iter().fold((0, 0, 0), |(tasks, work, longest), lane| {
        (tasks + lane.entries.len(), work + lane.work, lane.longest.max(longest))
    });
    let duration = |work: Millis| lane.startup + run_time(work, lane.speed);
    lane.ready + duration(longest).max(duration(work / tasks as Millis) * tasks.div_ceil(width) as Millis)
}

/// Every lane on the type that it was opened for, which the quota is known to allow.
fn home_cuts(board: &Board, loose: &mut [Loose]) -> Vec<Cut> {
    loose.sort_by_key(|lane| lane.home);
    let by_type = loose.chunk_by(|a, b| a.home == b.home);
    by_type.flat_map(|lanes| lanes.chunks(board.widths[lanes[0].home])).map(|vm| (vm[0].home, vm.len())).collect()
}

fn first_over_quota(board: &Board, cuts: &[Cut]) -> Option<usize> {
    let mut quota = board.quota.clone();
    cuts.iter().map(|(vm_type, _)| *vm_type).find(|&vm_type| {
        let allowed = quota.allows(board.problem, vm_type);
        if allowed {
            quota.take(board.problem, vm_type);
        }
        !allowed
    })
}
