//! Each namespace's share of the own nodes, and what it has lent or borrowed.
//!
//! A task's size is the part that it takes of the own nodes that it may use. So tasks that are heavy in memory or
//! devices, or tied to a few nodes, count for what they keep from others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Action;
use super::hosts::JobId;
use super::job::{Job, TaskSet};
use super::snapshot::Snapshot;
use crate::planner::{HostId, Millis};

/// What one decision may spend on looking at jobs, on average.
const JOBS_PER_LOOK: usize = 16;

#[derive(Default)]
pub struct Shares {
    /// The namespaces that want own nodes, or are in debt. Empty unless there are two.
    pub teams: Vec<Team>,
    jobs: BTreeMap<JobId, Member>,
    /// The jobs that were wholly within their share when they last had tasks waiting.
    within: BTreeSet<JobId>,
    /// Those of them that are on a VM only because it had room.
    fillers: BTreeSet<(HostId, JobId)>,
    /// The time up to which the balances are counted.
    at: Millis,
    /// Decisions since then.
    unseen: usize,
}

pub struct Team {
    namespace: Arc<str>,
    /// Of the own nodes.
    pub fraction: f64,
    /// The time of all own nodes that it is owed, for having waited while others had more than their share. Without
    /// this, a stream of tight deadlines could put a job off until its share no longer suffices.
    pub balance: f64,
    /// What it holds beyond its share, or if tasks of its wait, lacks.
    excess: f64,
}

#[derive(Clone, Copy)]
pub struct Member {
    /// By position.
    pub team: usize,
    pub size: f64,
    /// The mean of the cores that it may use.
    pub speed: f64,
}

fn wants_cores(job: &Job) -> bool {
    job.start_limit.is_none() && job.waiting_tasks() > 0
}

/// How many of the set's tasks the own nodes hold, and the sum of their speeds.
fn lanes(snapshot: &Snapshot, set: &TaskSet) -> (f64, f64) {
    let usable = snapshot.own_nodes().filter(|(id, host)| set.fits_host(*id, host));
    usable.fold((0.0, 0.0), |(lanes, power), (_, host)| {
        let copies = host.capacity.copies_of(&set.demand) as f64;
        (lanes + copies, power + copies * host.speed)
    })
}

impl Shares {
    /// None for a job that does not compete for own nodes with another namespace.
    pub fn of(&self, job: JobId) -> Option<&Member> {
        self.jobs.get(&job)
    }

    pub fn note_within(&mut self, snapshot: &Snapshot, within: &BTreeSet<JobId>) {
        self.within.retain(|id| snapshot.jobs.get(id).is_some_and(|job| job.waiting_tasks() == 0));
        self.within.extend(within);
    }

    /// `new` have just been started on VMs although the plan had no need to.
    pub fn note_fillers(&mut self, snapshot: &Snapshot, new: &[(HostId, JobId)]) {
        let is_there = |(host, job): &(HostId, JobId)| {
            snapshot.hosts.get(host).is_some_and(|host| host.runs.iter().any(|run| run.job == *job))
        };
        self.fillers.retain(is_there);
        self.fillers.extend(new.iter().filter(|filler| self.within.contains(&filler.1) && !is_there(filler)));
    }

    /// Whether the one job may use, for nothing, the time of a VM that the other needs anyway.
    pub fn rides_with(&self, snapshot: &Snapshot, vm: HostId, job: JobId, other: JobId) -> bool {
        let namespace = |job| snapshot.jobs.get(&job).map(|job| &job.workload.namespace);
        let claim = |job: JobId| (self.fillers.contains(&(vm, job)), self.within.contains(&job));
        claim(job) > claim(other) && namespace(job) != namespace(other)
    }

    /// Whether this decision should count. Among very many jobs only some do, since each takes a look at them all.
    pub fn is_due(&mut self) -> bool {
        self.unseen += 1;
        self.unseen * JOBS_PER_LOOK >= self.jobs.len()
    }

    /// Counts what has been lent since the last decision that counted.
    pub fn advance(&mut self, now: Millis) {
        self.unseen = 0;
        let time = (now - std::mem::replace(&mut self.at, now)).max(0) as f64;
        let sum = |sign: f64| self.teams.iter().map(|team| (sign * team.excess).max(0.0)).sum::<f64>();
        let (over, under) = (sum(1.0), sum(-1.0));
        let lent = over.min(under) * time;
        for team in self.teams.iter_mut().filter(|_| lent > 0.0) {
            team.balance -= lent * team.excess / if team.excess > 0.0 { over } else { under };
        }
    }

    /// Divides the own nodes among the namespaces that want them now.
    pub fn divide(&mut self, snapshot: &Snapshot) {
        let running: BTreeSet<JobId> =
            snapshot.own_nodes().flat_map(|(_, host)| &host.runs).map(|run| run.job).collect();
        let (mut by_shape, mut by_namespace) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for (id, job) in snapshot.jobs.iter().filter(|(id, job)| wants_cores(job) || running.contains(id)) {
            by_namespace.entry(&job.workload.namespace).or_default().push((*id, job));
        }
        let mut balances: BTreeMap<_, _> = self.teams.drain(..).map(|team| (team.namespace, team.balance)).collect();
        self.jobs.clear();
        if by_namespace.len() < 2 && balances.values().all(|balance| *balance == 0.0) {
            return;
        }
        let mut waits = Vec::new();
        for (namespace, jobs) in by_namespace {
            let (team, members) = (self.teams.len(), self.jobs.len());
            for (id, job) in &jobs {
                // A job of several sizes counts by its largest.
                let Some(set) = job.sets.iter().max_by_key(|set| set.demand) else { continue };
                let (lanes, power) = *by_shape.entry(set.places_key()).or_insert_with(|| lanes(snapshot, set));
                self.jobs
                    .extend((lanes > 0.0).then(|| (*id, Member { team, size: 1.0 / lanes, speed: power / lanes })));
            }
            if self.jobs.len() > members {
                let since = jobs.iter().filter(|(_, job)| wants_cores(job)).map(|(_, job)| job.submitted).min();
                waits.push(since.map_or(0, |since| self.at - since) as f64);
                let balance = balances.remove(namespace).unwrap_or(0.0);
                let fraction = snapshot.weights.get(namespace).copied().unwrap_or(1.0);
                self.teams.push(Team { namespace: namespace.clone(), fraction, balance, excess: 0.0 });
            }
        }
        let total = self.teams.iter().map(|team| team.fraction).sum::<f64>().max(f64::MIN_POSITIVE);
        for (team, wait) in self.teams.iter_mut().zip(waits) {
            team.fraction /= total;
            // Only jobs that still wait can have been put off.
            team.balance = team.balance.min(team.fraction * wait);
        }
        let debtors = balances.into_iter().filter(|(_, balance)| *balance < -1.0);
        self.teams.extend(debtors.map(|(namespace, balance)| Team { namespace, fraction: 0.0, balance, excess: 0.0 }));
        self.forgive();
    }

    /// A debt lasts only as long as someone is owed it.
    fn forgive(&mut self) {
        let sum = |sign: f64| self.teams.iter().map(|team| (sign * team.balance).max(0.0)).sum::<f64>();
        let kept = (sum(1.0) / sum(-1.0).max(f64::MIN_POSITIVE)).min(1.0);
        self.teams.iter_mut().filter(|team| team.balance < 0.0).for_each(|team| team.balance *= kept);
    }

    /// Notes who holds the own nodes once the actions are taken.
    pub fn observe(&mut self, snapshot: &Snapshot, actions: &[Action]) {
        if self.teams.len() < 2 {
            return;
        }
        let is_own = |host| snapshot.hosts.get(host).is_some_and(|host| host.vm.is_none());
        let mut started: BTreeMap<JobId, u32> = BTreeMap::new();
        let mut holders: Vec<JobId> =
            snapshot.own_nodes().flat_map(|(_, host)| &host.runs).map(|run| run.job).collect();
        for action in actions {
            if let Action::Start { job, host, .. } = action {
                *started.entry(*job).or_default() += 1;
                holders.extend(is_own(host).then_some(job));
            }
        }
        self.teams.iter_mut().for_each(|team| team.excess = -team.fraction);
        for member in holders.iter().filter_map(|job| self.jobs.get(job)) {
            self.teams[member.team].excess += member.size;
        }
        let mut waits = vec![false; self.teams.len()];
        for (id, member) in &self.jobs {
            let has_more = |job: &Job| wants_cores(job) && job.waiting_tasks() > *started.get(id).unwrap_or(&0);
            waits[member.team] = waits[member.team] || snapshot.jobs.get(id).is_some_and(has_more);
        }
        for (team, _) in self.teams.iter_mut().zip(waits).filter(|(_, waits)| !waits) {
            team.excess = team.excess.max(0.0);
        }
    }
}
