//! Stops tasks that have offered to give way, where that saves another job's deadline or rent.
//!
//! Their cores are taken as soon as a plan shows the need. By a VM's last launch time, they would be too few.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use super::budgets::Budgets;
use super::hosts::{Host, JobId, Run};
use super::job::{Job, TaskSet};
use super::planned::Planned;
use super::replan::{Memory, replan};
use super::shares::Shares;
use super::situation::Situation;
use super::snapshot::Snapshot;
use super::tuning::{JOBS_TO_MAKE_ROOM_FOR, PROMPT_STOP, USUAL_GRACE, WORTH_OF_LOST_WORK};
use crate::planner::{HOUR, HostId, Millis, Resources};

/// Stop the job's newest task on an own node, of those that are not protected. It waits again, and loses no retry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Preemption {
    pub host: HostId,
    pub job: JobId,
    pub for_job: JobId,
    pub saves: Saving,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Saving {
    Deadline,
    Rent,
}

/// How long a pod with this grace period is expected to take to stop. One that asks for more than usual needs it.
pub fn time_to_stop(grace: Option<Millis>) -> Millis {
    grace.map_or(PROMPT_STOP, |grace| if grace > USUAL_GRACE { grace } else { grace.min(PROMPT_STOP) })
}

/// A run, by its host and its position there.
type Victim = (HostId, usize);

/// What a plan leaves to be wished for.
#[derive(Clone, Copy)]
struct Want {
    is_late: bool,
    late_jobs: usize,
    /// The work of the job in need that misses its target.
    missed: f64,
    rent: f64,
}

impl Want {
    fn of(planned: &Planned, snapshot: &Snapshot, job: JobId) -> Self {
        let is_late =
            |id: &JobId| planned.tallies().get(id).is_some_and(|tally| tally.is_late(snapshot.jobs[id].deadline));
        Self {
            is_late: is_late(&job),
            late_jobs: planned.tallies().keys().filter(|id| is_late(id)).count(),
            missed: planned.tallies().get(&job).map_or(0.0, |tally| tally.missed_work),
            rent: planned.plan.cost(&planned.input.problem),
        }
    }

    fn is_as_good_as(self, other: Self) -> bool {
        self.is_late <= other.is_late
            && self.late_jobs <= other.late_jobs
            && self.missed <= other.missed + 1e-6
            && self.rent <= other.rent + 1e-9
    }

    /// No job is made late to save rent, and the rent must be more than what the work that is `lost` is worth.
    fn saves(self, before: Self, lost: f64) -> Option<Saving> {
        let harms_no_one = self.late_jobs <= before.late_jobs && self.is_late <= before.is_late;
        if harms_no_one && !self.is_late && (before.is_late || self.missed < before.missed - 1e-6) {
            return Some(Saving::Deadline);
        }
        (harms_no_one && self.rent + lost < before.rent - 1e-9).then_some(Saving::Rent)
    }
}

/// It returns the tasks to stop, and the snapshot once they are stopping.
pub fn make_room(
    situation: &Situation,
    shares: &Shares,
    memory: &Memory,
    planned: &Planned,
) -> Option<(Vec<Preemption>, Snapshot)> {
    let (mut stops, mut last) = (Vec::new(), None::<(Snapshot, Planned)>);
    for for_job in jobs_in_need(situation.snapshot, planned) {
        let (snapshot, planned) = last.as_ref().map_or((situation.snapshot, planned), |(snapshot, it)| (snapshot, it));
        let search = Search { situation, shares, memory, snapshot, for_job };
        if let Some((victims, saves, after)) = search.fewest(Want::of(planned, snapshot, for_job)) {
            let job_of = |(host, at): &Victim| snapshot.hosts[host].runs[*at].job;
            stops.extend(victims.iter().map(|victim| Preemption {
                host: victim.0,
                job: job_of(victim),
                for_job,
                saves,
            }));
            last = Some(after);
        }
    }
    last.map(|(snapshot, _)| (stops, snapshot))
}

/// Two jobs that may both be stopped never take turns at it, since only the one that is due later gives way.
fn gives_way(snapshot: &Snapshot, run: &Run, to: &Job) -> bool {
    let is_willing =
        |job: &Job| job.stops_within.is_some() && (to.stops_within.is_none() || job.deadline > to.deadline);
    !run.is_protected && snapshot.jobs.get(&run.job).is_some_and(|job| is_willing(job) && run.group < job.groups.len())
}

/// The most urgent of those that rent or miss their targets, and that some task would give way to.
fn jobs_in_need(snapshot: &Snapshot, planned: &Planned) -> Vec<JobId> {
    if snapshot.jobs.values().all(|job| job.stops_within.is_none()) {
        return Vec::new();
    }
    let short = planned.tallies().iter().map(|(id, tally)| (*id, &snapshot.jobs[id], tally));
    let short =
        short.filter(|(_, job, tally)| tally.cost > 0.0 || tally.missed_work > 0.0 || tally.is_late(job.deadline));
    let can_use_room =
        |job: &Job| !job.is_hopeless() && job.start_limit.is_none() && !job.is_paused && !job.awaits_proof;
    let mut short: Vec<(JobId, &Job)> =
        short.map(|(id, job, _)| (id, job)).filter(|(_, job)| can_use_room(job)).collect();
    short.sort_by_key(|(_, job)| job.deadline);
    let has_victim = |job: &Job| {
        let mut nodes = snapshot.own_nodes().filter(|(id, host)| job.sets.iter().any(|set| set.fits_host(*id, host)));
        nodes.any(|(_, host)| host.open && host.runs.iter().any(|run| gives_way(snapshot, run, job)))
    };
    short.into_iter().filter(|(_, job)| has_victim(job)).map(|(id, _)| id).take(JOBS_TO_MAKE_ROOM_FOR).collect()
}

struct Search<'a> {
    situation: &'a Situation<'a>,
    shares: &'a Shares,
    memory: &'a Memory,
    snapshot: &'a Snapshot,
    for_job: JobId,
}

impl Search<'_> {
    /// In core-milliseconds at speed 1.
    fn loss(&self, host: &Host, run: &Run) -> Millis {
        (host.work_in(self.situation.now - run.started).max(0) as f64 * run.demand.cores()) as Millis
    }

    /// Each of these makes room on the node for one more of the set's tasks, after those before it. It has its loss.
    fn rooms_on(&self, (id, host): (HostId, &Host), set: &TaskSet) -> Vec<(Millis, Vec<Victim>)> {
        let job = &self.snapshot.jobs[&self.for_job];
        let mut willing =
            Vec::from_iter((0..host.runs.len()).filter(|at| gives_way(self.snapshot, &host.runs[*at], job)));
        willing.sort_by_key(|at| (self.loss(host, &host.runs[*at]), Reverse(host.runs[*at].started)));
        let stopping = host.runs.iter().filter(|run| !self.snapshot.jobs.contains_key(&run.job));
        let mut free = stopping.fold(host.free(), |free, run| free + run.demand);
        let (mut rooms, mut room) = (Vec::new(), (0, Vec::new()));
        for at in willing {
            let (run, before) = (&host.runs[at], free.copies_of(&set.demand));
            // A task is of no use to stop unless it holds something that is lacking.
            let lacking =
                set.demand.combine(&free, |each, free| i64::from(free < each.saturating_mul(before as i64 + 1)));
            if run.demand.combine(&lacking, i64::min).is_zero() {
                continue;
            }
            free += run.demand;
            room.0 += self.loss(host, run);
            room.1.push((id, at));
            if free.copies_of(&set.demand) > before {
                rooms.push(std::mem::take(&mut room));
            }
        }
        rooms
    }

    /// The rooms on all nodes, in the order in which to take them.
    fn rooms(&self) -> Vec<(Millis, Vec<Victim>)> {
        let job = &self.snapshot.jobs[&self.for_job];
        let Some(set) = job.waiting.bands().map(|(group, _)| job.set_of(group)).max_by_key(|set| set.demand) else {
            return Vec::new();
        };
        let nodes = self.snapshot.own_nodes().filter(|(id, host)| host.open && set.fits_host(*id, host));
        let by_node: Vec<_> = nodes.map(|node| self.rooms_on(node, set)).collect();
        let next_on = |node: usize, at: usize| by_node[node].get(at).map(|(loss, _)| Reverse((*loss, node, at)));
        let (mut heads, mut rooms) =
            (BinaryHeap::from_iter((0..by_node.len()).filter_map(|node| next_on(node, 0))), Vec::new());
        while let Some(Reverse((_, node, at))) = heads.pop() {
            rooms.push(by_node[node][at].clone());
            heads.extend(next_on(node, at + 1));
        }
        rooms
    }

    fn plan_without(&self, victims: &BTreeSet<Victim>) -> (Snapshot, Planned) {
        let Situation { settings, forecasts, purpose, now, .. } = *self.situation;
        let mut snapshot = self.snapshot.clone();
        for (host, at) in victims {
            let Some(run) = snapshot.hosts.get_mut(host).map(|host| &mut host.runs[*at]) else { continue };
            let Some(job) = snapshot.jobs.get_mut(&run.job) else { continue };
            job.waiting.put_back(run.group);
            *run = Run::stopping(run.demand, now, job.stops_within);
        }
        let budgets = Budgets::new(&snapshot);
        let situation = Situation::new(&snapshot, settings, &budgets, forecasts, purpose, now);
        let planned = replan(&situation, self.shares, &mut self.memory.clone());
        (snapshot, planned)
    }

    /// The fewest tasks whose stop does as much good as that of all, if that is worth it.
    fn fewest(&self, before: Want) -> Option<(BTreeSet<Victim>, Saving, (Snapshot, Planned))> {
        let rooms = Some(self.rooms()).filter(|rooms| !rooms.is_empty())?;
        let attempt = |count: usize| {
            let victims = BTreeSet::from_iter(rooms[..count].iter().flat_map(|(_, victims)| victims).copied());
            let (snapshot, planned) = self.plan_without(&victims);
            (Want::of(&planned, &snapshot, self.for_job), victims, (snapshot, planned))
        };
        let (mut too_few, mut enough) =
            (0, rooms.len().min(self.snapshot.jobs[&self.for_job].waiting_tasks() as usize));
        let mut best = attempt(enough);
        best.0.saves(before, 0.0)?;
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            let tried = attempt(middle);
            if tried.0.is_as_good_as(best.0) { (enough, best) = (middle, tried) } else { too_few = middle }
        }
        let prices = self.snapshot.offers.iter().map(|offer| offer.terms.price_of_work(&Resources::cpus(1)));
        let price = prices.filter(|price| price.is_finite()).reduce(f64::min).unwrap_or(0.0);
        let lost = rooms[..enough].iter().map(|(loss, _)| *loss as f64).sum::<f64>() / HOUR as f64;
        Some((best.1, best.0.saves(before, lost * price * WORTH_OF_LOST_WORK)?, best.2))
    }
}
