//! Chooses the tasks that get the own cores.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use super::board::{Board, Task};
use crate::planner::draft::{Draft, Vacancies};
use crate::planner::{Assignment, Millis, Resources, Shape};

/// List scheduling, most urgent first: each task takes the first own core on which it is on time.
pub fn fill_forwards<'a>(base: &Draft<'a>) -> Draft<'a> {
    let problem = base.problem;
    let own = || problem.hosts.iter().filter(|host| host.rent.is_none());
    let speed = own().map(|host| host.speed).fold(f64::MIN_POSITIVE, f64::max);
    let mut groups: Vec<usize> = problem.punctual_groups().collect();
    groups.sort_by_cached_key(|&group| problem.latest_start(group, speed));
    let draft = fill_in_order(base, &groups);

    let can_rent = |group: usize| {
        let mut types = problem.shape_of(group).vm_types.ones();
        types.any(|vm_type| draft.quota.allows(problem, vm_type) && problem.on_time_on_new(group, vm_type))
    };
    let stranded = |draft: &Draft| -> Vec<usize> {
        groups.iter().copied().filter(|&group| draft.left[group] > 0 && !can_rent(group)).collect()
    };
    let Some(&last) = stranded(&draft).last() else { return draft };
    // Tasks that could go to the cloud may have taken the cores of tasks that cannot. Let those go first.
    let urgency = problem.latest_start(last, speed);
    let mut ahead = groups.iter().take_while(|group| **group != last);
    if !ahead.any(|&group| draft.left[group] < base.left[group] && can_rent(group)) {
        return draft;
    }
    let mut reordered = groups.clone();
    reordered.sort_by_cached_key(|&group| problem.latest_start(group, speed) > urgency || can_rent(group));
    let second = fill_in_order(base, &reordered);
    let tasks = |draft: &Draft| stranded(draft).iter().map(|&group| u64::from(draft.left[group])).sum::<u64>();
    if tasks(&second) < tasks(&draft) { second } else { draft }
}

fn fill_in_order<'a>(base: &Draft<'a>, groups: &[usize]) -> Draft<'a> {
    let (problem, mut draft) = (base.problem, base.clone());
    let own = || (0..problem.hosts.len()).filter(|&host| problem.hosts[host].rent.is_none());
    let Some(first) = problem.shapes.first() else { return draft };
    let is_alike = |shape: &Shape| {
        shape.demand == first.demand && own().all(|at| shape.hosts.contains(at) == first.hosts.contains(at))
    };
    let is_apart = |shape: &Shape| own().all(|at| !shape.hosts.contains(at));
    let speeds = || own().map(|host| problem.hosts[host].speed);
    if speeds().reduce(f64::min) == speeds().reduce(f64::max)
        && problem.shapes.iter().all(|shape| is_apart(shape) || is_alike(shape))
    {
        let uses_own: Vec<bool> = problem.shapes.iter().map(|shape| !is_apart(shape)).collect();
        let groups = groups.iter().copied().filter(|group| uses_own[problem.set_of(*group).shape]);
        fill_lanes(&mut draft, own().filter(|at| first.hosts.contains(*at)), &first.demand, groups);
        return draft;
    }
    let mut by_shape: Vec<Option<Vacancies>> = problem.shapes.iter().map(|_| None).collect();
    for &group in groups {
        let (shape, deadline) = (problem.set_of(group).shape, problem.groups[group].deadline);
        let vacancies = by_shape[shape].get_or_insert_with(|| Vacancies::new(&draft, shape, own()));
        while draft.left[group] > 0 {
            let Some((start, _, site)) = vacancies.offers(&draft, group).filter(|offer| offer.1 <= deadline).min()
            else {
                break;
            };
            draft.assign(group, site, start);
        }
    }
    draft
}

/// The same, several times as fast, where all the tasks are of one size and all the nodes of one speed.
fn fill_lanes(
    draft: &mut Draft,
    nodes: impl Iterator<Item = usize>,
    demand: &Resources,
    groups: impl Iterator<Item = usize>,
) {
    let (problem, mut lanes) = (draft.problem, BinaryHeap::new());
    let tasks = draft.left.iter().map(|left| *left as usize).sum();
    for node in nodes {
        lanes.extend(draft.sites[node].slots.take_lanes(demand, tasks).into_iter().map(|free| Reverse((free, node))));
    }
    let Some(speed) = lanes.peek().map(|Reverse((_, node))| draft.sites[*node].speed) else { return };
    for group in groups {
        let (duration, deadline) = (problem.duration(group, speed), problem.groups[group].deadline);
        while draft.left[group] > 0
            && let Some(mut lane) = lanes.peek_mut().filter(|lane| lane.0.0 + duration <= deadline)
        {
            let Reverse((start, host)) = *lane;
            draft.plan.assignments.push(Assignment { group, host, start, finish: start + duration });
            draft.left[group] -= 1;
            lane.0.0 += duration;
        }
    }
    for Reverse((free, node)) in lanes.into_sorted_vec().into_iter().rev() {
        draft.sites[node].slots.give(free, *demand);
    }
}

/// Which task a core takes, of those that can end at the time in hand.
#[derive(Clone, Copy)]
pub enum Pick {
    Longest,
    /// The one due soonest, which leaves the cloud the tasks that are easiest to pack.
    Tightest,
}

/// Sweeps from the last deadline back to now, so each own core is busy for as long as any deadline allows.
pub fn fill_backwards(board: &mut Board, pick: Pick) {
    let tasks = std::mem::take(&mut board.waiting);
    let Some(last) = tasks.last() else { return };
    let mut own: Vec<usize> =
        (0..board.lanes.len()).filter(|&lane| board.machines[board.lanes[lane].machine].rent.is_none()).collect();
    own.sort_by(|&a, &b| board.lanes[a].speed.total_cmp(&board.lanes[b].speed));
    // Each lane is free before this time. At equal times the fastest goes first.
    let mut sweep: BinaryHeap<(Millis, usize)> = (0..own.len()).map(|rank| (last.deadline, rank)).collect();
    let mut backwards: Vec<Vec<Task>> = vec![Vec::new(); own.len()];
    let mut taken = vec![false; tasks.len()];
    // The tasks from `unseen` on are due at or after the sweep's time.
    let mut unseen = tasks.len();
    let mut by_work: BTreeSet<(Millis, usize)> = BTreeSet::new();
    let mut by_deadline: Vec<usize> = Vec::new();
    while let Some((time, rank)) = sweep.pop() {
        while unseen > 0 && tasks[unseen - 1].deadline >= time {
            unseen -= 1;
            by_work.insert((tasks[unseen].work, unseen));
            by_deadline.push(unseen);
        }
        while by_deadline.pop_if(|index| taken[*index]).is_some() {}
        let lane = &board.lanes[own[rank]];
        let fits = |index: &usize| lane.ready + lane.duration(&tasks[*index]) <= time;
        let most_work = ((time - lane.ready - lane.startup) as f64 * lane.speed) as Millis;
        let longest = || by_work.range(..=(most_work, usize::MAX)).rev().map(|(_, index)| *index).find(fits);
        let chosen = match pick {
            Pick::Longest => longest(),
            Pick::Tightest => by_deadline.last().copied().filter(fits).or_else(longest),
        };
        if let Some(index) = chosen {
            by_work.remove(&(tasks[index].work, index));
            taken[index] = true;
            backwards[rank].push(tasks[index]);
            sweep.push((time - lane.duration(&tasks[index]), rank));
        } else if unseen > 0 {
            sweep.push((tasks[unseen - 1].deadline, rank));
        }
    }
    for (lane, tasks) in own.into_iter().zip(backwards) {
        tasks.into_iter().rev().for_each(|task| board.lanes[lane].push(task));
    }
    board.waiting = tasks.into_iter().zip(taken).filter(|(_, taken)| !taken).map(|(task, _)| task).collect();
}
