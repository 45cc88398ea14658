//! What the last plan took the cluster to be, and when the news calls for another.
//!
//! Tasks that end as planned, jobs that finish and VMs that were given back are no news. Other news waits for as long
//! as it safely can, up to a time that grows with the plan's size.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::forecast::Forecasts;
use super::hosts::{Host, JobId, Offer};
use super::job::{Hope, Job, TaskSet};
use super::launch::Launched;
use super::outlook::Outlook;
use super::planned::Planned;
use super::proof::lacks_proof;
use super::queue::Queue;
use super::situation::Situation;
use super::snapshot::{Snapshot, changed};
use super::targets::cushion_for;
use super::timers::Timers;
use super::tuning::*;
use crate::planner::{HostId, Millis, NEVER, Resources, run_time};

pub struct Assumptions {
    planned_at: Millis,
    items: Millis,
    /// How long the plan stands while tasks merely take other times than it expected.
    rest: Millis,
    expires: Millis,
    /// Until when only the loss of a host, or the like, calls for a new plan; and until when a job's news can wait.
    settled_until: Millis,
    outlooks_stale_at: Millis,
    news_from: Millis,
    held_for_proof: BTreeSet<JobId>,
    jobs: BTreeMap<JobId, KnownJob>,
    /// The sets of the jobs that have news, whose tasks the plan may lack.
    unplanned: Vec<TaskSet>,
    /// The jobs whose limits have changed. Nothing says how many of their tasks may start.
    frozen: BTreeSet<JobId>,
    /// Each one's capacity and speed, and whether it is an own node.
    hosts: BTreeMap<HostId, (Resources, f64, bool)>,
    least_demand: Option<Resources>,
    overruns: Timers,
    catalog: (Vec<Offer>, Option<f64>, bool),
    weights: BTreeMap<Arc<str>, f64>,
    /// The plan wanted more than the caps allowed, so a VM that goes is news.
    is_short: bool,
    /// The VMs that the plan could not use, but that still counted against the caps.
    leaving: Vec<HostId>,
}

struct KnownJob {
    terms: JobTerms,
    sets: Vec<TaskSet>,
    groups: usize,
    waiting: u32,
    measured: u32,
}

type JobTerms = (Millis, Option<f64>, Hope, bool, usize, bool);

fn terms_of(job: &Job) -> JobTerms {
    (job.deadline, job.max_cost, job.hope, job.start_limit.is_some(), job.after.len(), job.stops_within.is_some())
}

/// How long a plan stands in the face of news that can wait, and of tasks that merely take other times than expected.
/// Neither lets a task pass its last start unseen by more than its cushion can bear.
pub fn rests(snapshot: &Snapshot, planned: &Planned) -> (Millis, Millis) {
    let (problem, items) = (&planned.input.problem, planned.plan.assignments.len() as f64);
    let to_spare = |group: usize| {
        let cushion = cushion_for(&snapshot.jobs[&planned.input.sources[group].job]);
        let alone = (problem.latest_start(group, 1.0) - problem.now).max(0);
        // Under a limit, nearly all of that belongs to the tasks that follow.
        let share = if problem.set_of(group).claims.is_empty() { 1.0 } else { SLOWDOWN_FOR_NEW_PLANS };
        (alone as f64 * share) as Millis + cushion
    };
    let shortest_window = || snapshot.jobs.values().map(|job| (job.deadline - job.submitted).max(0)).min();
    let least = problem.punctual_groups().map(to_spare).min().or_else(shortest_window).unwrap_or(0) as f64;
    let by_size = |per_item: Millis| {
        (items * (least / MOST_ITEMS as f64).max(per_item as f64)).min(least * LONGEST_REST) as Millis
    };
    let at_leisure = ((least * NEWS_CAN_WAIT) as Millis).min(LONGEST_STALENESS);
    (by_size(REST_PER_ITEM), by_size(REST_PER_ITEM_IN_NOISE).max(at_leisure))
}

impl Assumptions {
    pub fn new(
        Situation { snapshot, now, .. }: &Situation,
        planned: &Planned,
        launched: &Launched,
        news_from: Millis,
    ) -> Self {
        let (problem, plan) = (&planned.input.problem, &planned.plan);
        let (short_rest, rest) = rests(snapshot, planned);
        let settled_until = now + short_rest;
        let known = |job: &Job| KnownJob {
            terms: terms_of(job),
            sets: if job.waiting_tasks() > 0 { job.sets.clone() } else { Vec::new() },
            groups: job.groups.len(),
            waiting: job.waiting_tasks(),
            measured: job.measured(),
        };
        let demands = snapshot.jobs.values().flat_map(|job| &job.sets).map(|set| set.demand);
        let mut assumptions = Self {
            planned_at: *now,
            items: plan.assignments.len() as Millis,
            rest,
            expires: launched.next.min(planned.input.review.max(settled_until)),
            settled_until,
            outlooks_stale_at: NEVER,
            news_from,
            held_for_proof: launched.held_for_proof.clone(),
            jobs: snapshot.jobs.iter().map(|(id, job)| (*id, known(job))).collect(),
            unplanned: Vec::new(),
            frozen: BTreeSet::new(),
            hosts: BTreeMap::new(),
            least_demand: demands.reduce(|least, each| least.combine(&each, i64::min)),
            overruns: Timers::default(),
            catalog: (snapshot.offers.clone(), snapshot.max_rent_per_hour, snapshot.draining),
            weights: snapshot.weights.clone(),
            is_short: plan.missed(problem) > 0,
            leaving: snapshot.vms().filter(|(.., vm)| vm.leaving).map(|(id, ..)| id).collect(),
        };
        let there = snapshot.hosts.iter().filter(|(_, host)| assumptions.matters(host));
        let there = there.map(|(id, host)| (*id, (host.capacity, host.speed, host.vm.is_none())));
        let new = plan.vms.iter().zip(&launched.ids).filter_map(|(vm, id)| {
            let offer = &problem.vm_types[vm.vm_type];
            Some((id.filter(|id| *id >= snapshot.next_host)?, (offer.capacity, offer.speed, false)))
        });
        assumptions.hosts = there.chain(new).collect();
        let may_fall_back =
            || snapshot.jobs.values().flat_map(|job| &job.sets).any(|set| !set.placement.fallback_types.is_empty());
        // These launches may have been the last of a preferred type, so the next plan may have more to choose from.
        if assumptions.is_short && launched.ids.iter().flatten().any(|id| *id >= snapshot.next_host) && may_fall_back()
        {
            assumptions.expires = assumptions.expires.min(settled_until);
        }
        assumptions
    }

    /// Other people's pods come and go all the time, mostly on nodes that have no room for a task either way.
    fn matters(&self, host: &Host) -> bool {
        host.is_usable() && (host.vm.is_some() || self.least_demand.is_some_and(|least| host.capacity.holds(&least)))
    }

    /// However well the plan holds, what users are shown of it is worked out again before much of the time has passed,
    /// provided that a task has been measured meanwhile.
    pub fn keep_fresh(&mut self, snapshot: &Snapshot, outlooks: &BTreeMap<JobId, Outlook>) {
        // A young job's first measurements change its outlook most.
        let span = |(id, outlook): (&JobId, &Outlook)| {
            let left = Some(outlook.finish? - self.planned_at).filter(|left| *left > 0)?;
            Some(left.min(self.planned_at - snapshot.jobs.get(id)?.submitted))
        };
        if let Some(left) = outlooks.iter().filter_map(span).min() {
            let (least, share) = FRESH_OUTLOOK;
            let stands_for = least.max((left as f64 * share) as Millis).max(self.items * REST_PER_ITEM);
            self.outlooks_stale_at = self.planned_at + stands_for;
        }
    }

    /// Has the next pass plan again.
    pub fn spoil(&mut self) {
        self.expires = Millis::MIN;
    }

    pub fn is_frozen(&self, job: JobId) -> bool {
        self.frozen.contains(&job)
    }

    pub fn note_start(&mut self, job: JobId) {
        self.jobs.entry(job).and_modify(|known| known.waiting = known.waiting.saturating_sub(1));
    }

    /// A job's news does not wait while an own core idles that it might use.
    pub fn note_idle(&mut self, id: HostId, host: &Host, free: &Resources) {
        if self.unplanned.iter().any(|set| free.holds(&set.demand) && set.fits_host(id, host)) {
            self.spoil();
        }
    }

    /// When news may next call for a plan at once, if one is made now. A few plans in a row are free, so that a job
    /// which comes alone never waits.
    pub fn next_news_from(&self, now: Millis) -> Millis {
        let rest = self.items * REST_PER_ITEM;
        if self.has_unplanned() { self.news_from.clamp(now - FREE_PLANS * rest, now) + rest } else { self.news_from }
    }

    pub fn has_unplanned(&self) -> bool {
        !self.unplanned.is_empty()
    }

    /// When to plan again if nothing more changes.
    pub fn expiry(&self, queue: &Queue) -> Millis {
        let surprise = queue.next_delay().min(self.overruns.next()).max(self.planned_at + self.rest);
        self.expires.min(surprise).max(self.planned_at + self.items / ITEMS_PER_REST)
    }

    /// The snapshot shows all that the queue has done so far.
    pub fn check(&mut self, snapshot: &Snapshot, queue: &Queue, forecasts: &Forecasts, now: Millis) {
        let news = snapshot.news.as_ref();
        for id in changed(news.map(|news| &news.jobs), &snapshot.jobs, &self.jobs) {
            self.check_job(snapshot, id, forecasts.is_exact(), now);
        }
        let has_changed = |id: &HostId| match (self.hosts.get(id), snapshot.hosts.get(id)) {
            (Some(&(capacity, speed, _)), Some(host)) if host.is_usable() => {
                (capacity, speed) != (host.capacity, host.speed)
            }
            (Some((.., is_own)), host) => {
                *is_own || queue.pending_on(*id).next().is_some() || (self.is_short && host.is_none())
            }
            (None, host) => host.is_some_and(|host| self.matters(host)),
        };
        let catalog = (&snapshot.offers, snapshot.max_rent_per_hour, snapshot.draining);
        if changed(news.map(|news| &news.hosts), &snapshot.hosts, &self.hosts).iter().any(has_changed)
            || (news.is_none() && (&self.catalog.0, self.catalog.1, self.catalog.2) != catalog)
            || (self.is_short && self.leaving.iter().any(|id| !snapshot.hosts.contains_key(id)))
            || (news.is_none() && self.weights != snapshot.weights)
        {
            self.spoil();
        }
    }

    fn check_job(&mut self, snapshot: &Snapshot, id: JobId, is_exact: bool, now: Millis) {
        let Some(job) = snapshot.jobs.get(&id) else {
            if self.jobs.remove(&id).is_some_and(|known| known.waiting > 0) {
                self.spoil();
            }
            return;
        };
        let known = self.jobs.get(&id);
        if known.is_some_and(|known| known.measured != job.measured()) {
            self.expires = self.expires.min(self.outlooks_stale_at);
        }
        if known.is_some_and(|known| known.waiting > 0 && (known.sets != job.sets || known.groups < job.groups.len())) {
            self.frozen.insert(id);
            self.expires = Millis::MIN;
        } else if self.held_for_proof.contains(&id) && !lacks_proof(snapshot, id) {
            self.expires = self.expires.min(self.settled_until);
        }
        if known.is_none_or(|known| known.terms != terms_of(job) || known.waiting != job.waiting_tasks()) {
            // A declared time that fills the window is more likely a limit than a run time.
            let window = (job.deadline - now).max(0);
            let to_spare =
                window - job.groups.longest_declared().filter(|time| *time < window).unwrap_or(window / 4 * 3);
            let patience = now + (to_spare as f64 * NEWS_CAN_WAIT) as Millis;
            self.expires = self.expires.min(patience.max(self.settled_until)).min(self.news_from);
            for set in job.sets.iter().filter(|_| job.waiting_tasks() > 0) {
                if !self.unplanned.iter().any(|other| other.places_key() == set.places_key()) {
                    self.unplanned.push(set.clone());
                }
            }
        } else if !is_exact && known.is_some_and(|known| known.waiting > 0 && job.measured() > known.measured * 3 / 2) {
            self.expires = self.expires.min(self.planned_at + self.rest);
        }
    }

    /// Notes when the first of the host's tasks will have run too long. Looks at a long overrun come ever further apart.
    pub fn watch(&mut self, snapshot: &Snapshot, id: HostId, forecasts: &Forecasts) {
        let host = snapshot.hosts.get(&id).filter(|_| !forecasts.is_exact());
        let overruns = host.into_iter().flat_map(|host| {
            host.runs.iter().filter_map(|run| {
                let expected = match snapshot.declared(run) {
                    Some(declared) if !snapshot.jobs.get(&run.job)?.is_unproven() => {
                        forecasts.of(run.job).expected(declared)
                    }
                    _ => snapshot.jobs.get(&run.job).map(|_| FIRST_GUESS / 2)?,
                };
                let overrun =
                    snapshot.begin_of(run) + run_time((expected as f64 * (1.0 + OVERRUN)) as Millis, host.speed);
                Some(overrun.max(self.planned_at + ((self.planned_at - run.started) as f64 * OVERRUN) as Millis))
            })
        });
        let first = overruns.min().map_or(NEVER, |time| time + PATIENCE);
        self.overruns.set(id, first);
    }
}
