//! The last plan, in the form that passes work through.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::hosts::JobId;
use super::input::Source;
use super::planned::Planned;
use super::situation::{PlacedSet, Situation};
use super::tuning::PATIENCE;
use crate::planner::{Assignment, HostId, Millis, NEVER, Problem, Scope, Shape};

pub struct Entry {
    pub job: JobId,
    /// It stands for its band.
    pub group: usize,
    /// By position in the situation.
    pub set: usize,
    /// Tasks still to start: more than one in a chain.
    pub left: u32,
    /// Expected work of one task.
    pub work: Millis,
    pub shape: usize,
    pub target: Millis,
    /// None for a VM that is not launched yet.
    pub host: Option<HostId>,
    pub start: Millis,
    pub finish: Millis,
}

/// Every list holds positions in `entries`, and skips those that have started.
pub struct Queue {
    /// In the order in which own cores take them.
    entries: Vec<Entry>,
    by_set: Vec<VecDeque<usize>>,
    /// The first of each set.
    heads: BTreeSet<usize>,
    /// In order of start.
    by_vm: BTreeMap<HostId, VecDeque<usize>>,
    /// The same for each limit on the whole cluster.
    by_limit: BTreeMap<usize, VecDeque<usize>>,
    /// For each shape, by work, for filling paid time: those that spare no rent, and those that do.
    by_work: Vec<[BTreeSet<(Millis, usize)>; 2]>,
    /// When each entry counts as delayed; the earliest last.
    checks: Vec<(Millis, usize)>,
    sets: Arc<[PlacedSet]>,
    shapes: Vec<Shape>,
    /// In the order of the shapes' sets of hosts.
    hosts: Vec<HostId>,
}

/// Tasks planned for own nodes come in order of start, and then the others. But a core that comes free sooner than
/// expected should spare a VM, so a task that would cost rent goes ahead of those that can wait longer.
fn order_for_own_cores(
    problem: &Problem,
    sources: &[Source],
    mut assignments: Vec<Assignment>,
    is_launched: impl Fn(usize) -> bool,
    is_exact: bool,
) -> Vec<Assignment> {
    let rent = |task: &Assignment| problem.hosts.get(task.host).map(|host| host.rent);
    let is_own = |task: &Assignment| matches!(rent(task), Some(None));
    assignments.sort_by_key(|task| (!is_own(task), task.start));
    let costs_rent = |task: &Assignment| match rent(task) {
        Some(rent) => rent.is_some_and(|rent| rent.extra_cost(task.finish) > 0.0),
        None => !is_launched(task.host),
    };
    let (mut costly, others): (Vec<_>, Vec<_>) =
        assignments.into_iter().partition(|task| !is_exact && costs_rent(task));
    let last_start = |task: &Assignment| match problem.set_of(task.group).claims.is_empty() {
        true => problem.latest_start(task.group, 1.0).max(sources[task.group].behind),
        // Under a limit, the plan's start is about the last that the chain allows.
        false => task.start.max(sources[task.group].behind),
    };
    costly.sort_by_cached_key(|task| std::cmp::Reverse(last_start(task)));
    let mut order = Vec::with_capacity(costly.len() + others.len());
    for task in others {
        let can_rent = !problem.shape_of(task.group).vm_types.is_clear();
        let goes_ahead = |next: &mut Assignment| !is_own(&task) || (can_rent && last_start(next) < last_start(&task));
        order.extend(std::iter::from_fn(|| costly.pop_if(goes_ahead)));
        order.push(task);
    }
    order.extend(costly.into_iter().rev());
    order
}

impl Queue {
    /// `launched` has the ID of each of the plan's VMs that is launched now.
    pub fn new(situation: &Situation, Planned { input, plan, .. }: Planned, launched: &[Option<HostId>]) -> Self {
        let problem = input.problem;
        let hosts: Vec<HostId> = problem.hosts.iter().map(|host| host.place.id).collect();
        let id_of = |host: usize| hosts.get(host).copied().or_else(|| launched[host - hosts.len()]);
        let is_exact = situation.forecasts.is_exact();
        let tasks = order_for_own_cores(&problem, &input.sources, plan.assignments, |at| id_of(at).is_some(), is_exact);
        let (mut entries, mut checks) = (Vec::with_capacity(tasks.len()), Vec::new());
        let mut by_set = vec![VecDeque::new(); problem.sets.len()];
        let (mut by_vm, mut by_limit) = (BTreeMap::<_, VecDeque<_>>::new(), BTreeMap::<_, VecDeque<_>>::new());
        let mut by_work = vec![[Vec::new(), Vec::new()]; problem.shapes.len()];
        let rented = tasks.iter().filter(|task| problem.hosts.get(task.host).is_none_or(|host| host.rent.is_some()));
        // Until then own cores are short, so any task that is done elsewhere makes room for one that would rent.
        let short_until = rented.map(|task| problem.groups[task.group].deadline).max().unwrap_or(Millis::MIN);
        for (index, &Assignment { group: at, host, start, finish }) in tasks.iter().enumerate() {
            let Source { job, group, set, chain: left, work, .. } = input.sources[at];
            let (shape, target, id) = (problem.set_of(at).shape, problem.groups[at].deadline, id_of(host));
            entries.push(Entry { job, group, set, left, work, shape, target, host: id, start, finish });
            by_set[set].push_back(index);
            by_work[shape][usize::from(target <= short_until)].push((work, index));
            let limits = problem.set_of(at).claims.iter().map(|claim| (claim.limit, &problem.limits[claim.limit]));
            for (limit, _) in limits.filter(|(_, limit)| limit.scope == Scope::Cluster) {
                by_limit.entry(limit).or_default().push_back(index);
            }
            let Some(id) = id else { continue };
            if problem.hosts.get(host).is_none_or(|host| host.rent.is_some()) {
                by_vm.entry(id).or_default().push_back(index);
            }
            let job = &situation.snapshot.jobs[&job];
            if job.start_limit.is_none() {
                // In a chain under a limit, the time until the target belongs to the tasks that follow.
                let slack = if problem.set_of(at).claims.is_empty() { target - finish } else { 0 };
                let duration = (finish - start).min(job.deadline - start).max(0);
                // A chain counts as started only with its last task.
                let due = if left > 1 { finish } else { start };
                checks.push((due + PATIENCE + (slack / 2).max(duration / 10).min(slack.max(0) + duration / 20), index));
            }
        }
        for list in by_vm.values_mut().chain(by_limit.values_mut()) {
            list.make_contiguous().sort_by_key(|index| tasks[*index].start);
        }
        checks.sort_unstable_by(|a, b| b.cmp(a));
        Self {
            heads: by_set.iter().filter_map(|line| line.front().copied()).collect(),
            by_work: by_work.into_iter().map(|lists| lists.map(BTreeSet::from_iter)).collect(),
            sets: situation.sets.clone(),
            shapes: problem.shapes,
            entries,
            by_set,
            by_vm,
            by_limit,
            checks,
            hosts,
        }
    }

    pub fn entry(&self, index: usize) -> &Entry {
        &self.entries[index]
    }

    pub fn sets(&self) -> &[PlacedSet] {
        &self.sets
    }

    pub fn shapes(&self) -> &[Shape] {
        &self.shapes
    }

    pub fn is_empty(&self) -> bool {
        self.heads.is_empty()
    }

    /// Whether the plan let the shape use the host.
    pub fn has_allowed(&self, shape: usize, host: HostId) -> bool {
        self.hosts.binary_search(&host).is_ok_and(|at| self.shapes[shape].hosts.contains(at))
    }

    /// The first entry from this one on that is the first of its set.
    pub fn head_from(&self, index: usize) -> Option<usize> {
        self.heads.range(index..).next().copied()
    }

    pub fn next_in_set(&self, index: usize) -> Option<usize> {
        let line = &self.by_set[self.entries[index].set];
        line.range(line.partition_point(|other| *other <= index)..).copied().find(|at| self.entries[*at].left > 0)
    }

    pub fn pending_on(&self, vm: HostId) -> impl Iterator<Item = usize> {
        self.pending(self.by_vm.get(&vm))
    }

    pub fn pending_under(&self, limit: usize) -> impl Iterator<Item = usize> {
        self.pending(self.by_limit.get(&limit))
    }

    fn pending<'a>(&'a self, list: Option<&'a VecDeque<usize>>) -> impl Iterator<Item = usize> + 'a {
        list.into_iter().flatten().copied().filter(|index| self.entries[*index].left > 0)
    }

    /// The shape's entries that have at most this much work, longest first.
    pub fn longest_within(&self, shape: usize, spare_rent: bool, work: Millis) -> impl Iterator<Item = usize> {
        self.by_work[shape][usize::from(spare_rent)].range(..=(work, usize::MAX)).rev().map(|(_, index)| *index)
    }

    /// When an entry that has not started will count as delayed.
    pub fn next_delay(&self) -> Millis {
        self.checks.last().map_or(NEVER, |(time, _)| *time)
    }

    /// Notes that one of the entry's tasks has been started.
    pub fn take(&mut self, index: usize) {
        self.entries[index].left -= 1;
        let (entries, entry) = (&self.entries, &self.entries[index]);
        if entry.left > 0 {
            return;
        }
        self.by_work[entry.shape].iter_mut().for_each(|list| _ = list.remove(&(entry.work, index)));
        while self.checks.pop_if(|(_, index)| entries[*index].left == 0).is_some() {}
        let trim = |list: &mut VecDeque<usize>| while list.pop_front_if(|index| entries[*index].left == 0).is_some() {};
        trim(&mut self.by_set[entry.set]);
        entry.host.and_then(|host| self.by_vm.get_mut(&host)).into_iter().for_each(trim);
        for claim in &self.sets[entry.set].claims {
            self.by_limit.get_mut(&claim.limit).into_iter().for_each(trim);
        }
        if self.heads.remove(&index) {
            self.heads.extend(self.by_set[entry.set].front());
        }
    }
}
