//! Chooses the tasks that get the own cores.

use std::collections::{BTreeSet, BinaryHeap};

use super::board::{Board, Task};
use crate::planner::draft::{Draft, Vacancies};
use crate::planner::{Millis, Problem};

/// List scheduling, most urgent first: each task takes the first own core on which it is on time.
pub fn fill_forwards(problem: &Problem) -> Draft<'_> {
    let own = || problem.hosts.iter().filter(|host| host.rent.is_none());
    let speed = own().map(|host| host.speed).fold(f64::MIN_POSITIVE, f64::max);
    let mut groups: Vec<usize> = problem.punctual_groups().collect();
    groups.sort_by_cached_key(|&group| problem.latest_start(group, speed));
    let draft = fill_in_order(problem, &groups);

    let can_rent = |group: usize| {
        let allowed = |vm_type: &usize| draft.quota.allows(problem, *vm_type);
        (0..problem.vm_types.len()).filter(allowed).any(|vm_type| problem.on_time_on_new(group, vm_type))
    };
    let stranded = |draft: &Draft| -> Vec<usize> {
        groups.iter().copied().filter(|&group| draft.left[group] > 0 && !can_rent(group)).collect()
    };
    let Some(&last) = stranded(&draft).last() else { return draft };
    if !groups.iter().any(|&group| can_rent(group)) {
        return draft;
    }
    // Tasks that could go to the cloud took the cores of tasks that cannot. Let those go first.
    let urgency = problem.latest_start(last, speed);
    let mut reordered = groups.clone();
    reordered.sort_by_cached_key(|&group| can_rent(group) || problem.latest_start(group, speed) > urgency);
    let second = fill_in_order(problem, &reordered);
    let tasks = |draft: &Draft| stranded(draft).iter().map(|&group| u64::from(draft.left[group])).sum::<u64>();
    if tasks(&second) < tasks(&draft) { second } else { draft }
}

fn fill_in_order<'a>(problem: &'a Problem, groups: &[usize]) -> Draft<'a> {
    let mut draft = Draft::new(problem);
    let own = || (0..problem.hosts.len()).filter(|&host| problem.hosts[host].rent.is_none());
    let mut by_shape: Vec<Option<Vacancies>> = problem.shapes.iter().map(|_| None).collect();
    for &group in groups {
        let (shape, deadline) = (problem.groups[group].shape, problem.groups[group].deadline);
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
