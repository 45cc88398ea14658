//! The jobs that have tasks waiting, by what those ask for. A decision need not look at a long queue that is stuck.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::Arc;

use crate::planner::Resources;
use crate::policy::{Job, JobId, Snapshot, TaskSet};

#[derive(Default)]
pub struct Lines {
    /// Each line holds its set, so that the address in its key stays taken.
    lines: BTreeMap<(Resources, usize), (TaskSet, BTreeSet<JobId>)>,
}

fn is_waiting(job: &&Job) -> bool {
    job.waiting_tasks() > 0 && job.after.is_empty()
}

impl Lines {
    /// Takes in the jobs that have come or changed.
    pub fn follow(&mut self, snapshot: &Snapshot) {
        let mut enter = |id: &JobId| {
            for set in snapshot.jobs.get(id).filter(is_waiting).into_iter().flat_map(|job| &job.sets) {
                let key = (set.demand, Arc::as_ptr(&set.placement).addr());
                self.lines.entry(key).or_insert_with(|| (set.clone(), BTreeSet::new())).1.insert(*id);
            }
        };
        match &snapshot.news {
            Some(news) => news.jobs.iter().for_each(&mut enter),
            None => snapshot.jobs.keys().for_each(&mut enter),
        }
    }

    pub fn has_limits(&self) -> bool {
        self.lines.values().any(|(set, _)| !set.placement.limits.is_empty())
    }

    /// Visits the jobs in the order of their IDs, for as long as `has_room` for one of their sets. Once that is false
    /// of a set, it must stay so.
    pub fn visit<State>(
        &mut self,
        snapshot: &Snapshot,
        state: &mut State,
        has_room: impl Fn(&State, &TaskSet) -> bool,
        mut visit: impl FnMut(&mut State, JobId, &Job),
    ) {
        let mut lines = Vec::from_iter(self.lines.values_mut().filter(|(set, _)| has_room(state, set)));
        let fronts = lines.iter().enumerate().filter_map(|(line, (_, jobs))| Some(Reverse((*jobs.first()?, line))));
        let (mut fronts, mut last, mut has_emptied) = (BinaryHeap::from_iter(fronts), None, false);
        while let Some(Reverse((id, line))) = fronts.pop() {
            let (set, jobs) = &mut *lines[line];
            if !has_room(state, set) {
                continue;
            }
            match snapshot.jobs.get(&id).filter(is_waiting) {
                Some(job) if last.replace(id) != Some(id) => visit(state, id, job),
                Some(_) => {}
                None => has_emptied |= jobs.remove(&id) && jobs.is_empty(),
            }
            fronts.extend(jobs.range(id + 1..).next().map(|next| Reverse((*next, line))));
        }
        if has_emptied {
            self.lines.retain(|_, (_, jobs)| !jobs.is_empty());
        }
    }
}
