//! Algorithm 1 of Bo Wang, Ying Song et al., "Managing Deadline-constrained Bag-of-Tasks Jobs on Hybrid Clouds" (2016).
//!
//! It opens one machine at a time, and keeps giving it the task that would finish closest to its deadline.

use std::cmp::Reverse;

use super::draft::Draft;
use super::{Millis, Plan, late};

pub fn plan(mut draft: Draft) -> Plan {
    let mut indexes: Vec<SpeedIndex> = Vec::new();
    for site in draft.hosts_by_capacity() {
        fill(&mut draft, &mut indexes, site);
    }
    let mut choice = TypeChoice::new(&draft);
    while let Some(vm_type) = choice.next(&draft) {
        let site = draft.rent(vm_type);
        fill(&mut draft, &mut indexes, site);
    }
    late::finish(draft)
}

/// C4 to C6: of all tasks and cores, the pair with the least slack, and of those the longest task.
fn fill(draft: &mut Draft, indexes: &mut Vec<SpeedIndex>, site: usize) {
    let (problem, speed, expires) = (draft.problem, draft.sites[site].speed, draft.sites[site].expires());
    let known = indexes.iter().position(|index| index.speed == speed).unwrap_or_else(|| {
        indexes.push(SpeedIndex::new(draft, speed));
        indexes.len() - 1
    });
    loop {
        let mut closest = None;
        for (shape, queue) in indexes[known].by_shape.iter_mut().enumerate() {
            if !draft.admits(shape, site) {
                continue;
            }
            for start in draft.sites[site].slots.starts(&problem.shapes[shape].demand) {
                let lasts = |group| start + problem.duration(group, speed) <= expires;
                let Some((latest, group)) = queue.successor(start, &draft.left, lasts) else { break };
                let pair = (latest - start, Reverse(problem.groups[group].work), group, start);
                if closest.is_none_or(|closest| pair < closest) {
                    closest = Some(pair);
                }
            }
        }
        let Some((_, _, group, start)) = closest else { return };
        draft.assign(group, site, start);
    }
}

/// At one speed, a task's slack on a core is its latest start less the core's finish time.
/// C5 is then a successor query on latest starts, which makes the whole algorithm O(T log T).
struct SpeedIndex {
    speed: f64,
    by_shape: Vec<Queue>,
}

#[derive(Default)]
struct Queue {
    by_latest_start: Vec<(Millis, usize)>,
    /// A union-find that skips over groups with no tasks left.
    next: Vec<usize>,
}

impl SpeedIndex {
    fn new(draft: &Draft, speed: f64) -> Self {
        let problem = draft.problem;
        let mut by_shape: Vec<Queue> = problem.shapes.iter().map(|_| Queue::default()).collect();
        for group in problem.punctual_groups().filter(|&group| draft.left[group] > 0) {
            by_shape[problem.set_of(group).shape].by_latest_start.push((problem.latest_start(group, speed), group));
        }
        for queue in &mut by_shape {
            queue
                .by_latest_start
                .sort_unstable_by_key(|&(latest, group)| (latest, Reverse(problem.groups[group].work), group));
            queue.next = (0..=queue.by_latest_start.len()).collect();
        }
        Self { speed, by_shape }
    }
}

impl Queue {
    fn successor(&mut self, start: Millis, left: &[u32], accept: impl Fn(usize) -> bool) -> Option<(Millis, usize)> {
        let mut at = self.by_latest_start.partition_point(|(latest, _)| *latest < start);
        loop {
            while self.next[at] != at {
                self.next[at] = self.next[self.next[at]];
                at = self.next[at];
            }
            let (latest, group) = *self.by_latest_start.get(at)?;
            if left[group] == 0 {
                self.next[at] = at + 1;
            } else if accept(group) {
                return Some((latest, group));
            }
            at += 1;
        }
    }
}

/// C1: a type must be able to finish every remaining task on time. The paper has no answer when none can;
/// here any type that can finish some task then qualifies.
struct TypeChoice {
    /// For each type, the remaining groups that it can, and cannot, finish on time.
    reach: Vec<(Vec<usize>, Vec<usize>)>,
}

impl TypeChoice {
    fn new(draft: &Draft) -> Self {
        let (problem, types) = (draft.problem, 0..draft.problem.vm_types.len());
        let rentable =
            |&group: &usize| draft.left[group] > 0 && types.clone().any(|t| problem.on_time_on_new(group, t));
        let groups: Vec<usize> = problem.punctual_groups().filter(rentable).collect();
        let split = |vm_type| groups.iter().partition(|&&group| problem.on_time_on_new(group, vm_type));
        Self { reach: types.clone().map(split).collect() }
    }

    fn next(&mut self, draft: &Draft) -> Option<usize> {
        for groups in self.reach.iter_mut().flat_map(|(can, cannot)| [can, cannot]) {
            while groups.pop_if(|group| draft.left[*group] == 0).is_some() {}
        }
        let useful = |vm_type: usize| !self.reach[vm_type].0.is_empty();
        draft
            .best_value(|vm_type| useful(vm_type) && self.reach[vm_type].1.is_empty())
            .or_else(|| draft.best_value(useful))
    }
}
