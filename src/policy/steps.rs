//! Jobs that come after others. To a plan, such a job has no task waiting, and those before it are due earlier.
//!
//! A later job is left only the time that it needs with VMs. Own nodes work on the earlier one at once, whenever it is
//! due, so more would save no rent.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::budgets::Budgets;
use super::forecast::Forecasts;
use super::hosts::JobId;
use super::job::Job;
use super::lengths::Lengths;
use super::market::Markets;
use super::outlook::Outlook;
use super::risk::Risk;
use super::snapshot::Snapshot;
use super::tuning::SLIP_OF_A_HANDOVER;
use super::wait::{Wait, WaitCause};
use super::waiting::Waiting;
use crate::planner::{Millis, NEVER};

#[derive(Default)]
pub struct Steps {
    /// The jobs that come before or after other work, each behind all that it waits for.
    in_order: Vec<(JobId, Lengths)>,
    /// When a job must end for those after it, where that is before its deadline.
    handovers: BTreeMap<JobId, Millis>,
}

/// The longest way through the jobs that one waits for.
#[derive(Clone, Copy, Default)]
struct Way {
    /// From now, for the tasks that have yet to start.
    at_best: Millis,
    bare: Millis,
    safe: Millis,
}

impl Way {
    fn or_longer(self, other: Self) -> Self {
        Self {
            at_best: self.at_best.max(other.at_best),
            bare: self.bare.max(other.bare),
            safe: self.safe.max(other.safe),
        }
    }

    fn through(self, job: &Lengths, has_waiting: bool) -> Self {
        let sum = |so_far: Millis, more: Millis| (so_far + more).min(NEVER);
        let at_best = sum(self.at_best, if has_waiting { job.at_best } else { 0 });
        Self { at_best, bare: sum(self.bare, job.bare), safe: sum(self.safe, job.safe) }
    }

    /// The part of a `window` that is left to the job at its end, unless that is out of reach. Where time is short, all
    /// give up the same share of their margins.
    fn leaves(self, job: &Lengths, window: Millis) -> Option<Millis> {
        let (bare, safe) = (self.bare + job.bare, self.safe + job.safe);
        if window < bare {
            // Its run time may be only a limit, and nothing can show that before its turn.
            return Some(job.at_best.max(window / 2)).filter(|time| self.bare + time <= window);
        }
        let kept = ((window - bare) as f64 / (safe - bare).max(1) as f64).min(1.0);
        Some(job.bare + ((job.safe - job.bare) as f64 * kept) as Millis)
    }
}

fn earlier(snapshot: &Snapshot, id: JobId) -> impl Iterator<Item = JobId> {
    let after = snapshot.jobs.get(&id).into_iter().flat_map(|job| &job.after);
    after.copied().filter(|other| snapshot.jobs.contains_key(other))
}

/// Jobs in a circle are left out, and so are those after them.
fn in_order(snapshot: &Snapshot) -> Vec<JobId> {
    let (mut followers, mut awaited) = (BTreeMap::<JobId, Vec<JobId>>::new(), BTreeMap::<JobId, usize>::new());
    for (id, _) in snapshot.jobs.iter().filter(|(_, job)| !job.after.is_empty() || job.handover < job.deadline) {
        *awaited.entry(*id).or_default() += earlier(snapshot, *id).count();
        for other in earlier(snapshot, *id) {
            followers.entry(other).or_default().push(*id);
            awaited.entry(other).or_default();
        }
    }
    let (mut order, mut next) = (Vec::from_iter(awaited.iter().filter(|(_, left)| **left == 0).map(|(id, _)| *id)), 0);
    while let Some(id) = order.get(next) {
        for follower in followers.get(id).into_iter().flatten() {
            let left = awaited.entry(*follower).or_default();
            *left -= 1;
            order.extend((*left == 0).then_some(follower));
        }
        next += 1;
    }
    order
}

/// Nothing is lost if a job is a moment late for work that is not shown, so no VM is rented to gain less than a task's time.
fn own_handover(snapshot: &Snapshot, id: JobId, start: Millis, lengths: &Lengths) -> Millis {
    let job = &snapshot.jobs[&id];
    let at_ease = start.saturating_add(lengths.safe).saturating_add(lengths.longest);
    let latest = job.handover + ((job.deadline - job.handover) as f64 * SLIP_OF_A_HANDOVER) as Millis;
    // If each plan allowed for another boot, the aim would recede as the job neared it.
    let vms = snapshot.vms().filter(|(.., vm)| !vm.leaving && vm.payers.iter().any(|(payer, _)| *payer == id));
    let booted = vms.map(|(.., vm)| (start - vm.launched).clamp(0, vm.boot.max(0))).max().unwrap_or(0);
    let soonest = start.saturating_add((lengths.bare - booted).max(lengths.longest));
    at_ease.clamp(job.handover, latest).max(soonest).min(job.deadline)
}

impl Steps {
    pub fn new(snapshot: &Snapshot, forecasts: &Forecasts, now: Millis) -> Self {
        let (order, mut steps) = (in_order(snapshot), Self::default());
        if order.is_empty() {
            return steps;
        }
        let (budgets, mut markets) = (Budgets::new(snapshot), Markets::new(snapshot));
        let (mut up_to, mut past) = (BTreeMap::new(), BTreeMap::<JobId, Way>::new());
        for id in order {
            let job = &snapshot.jobs[&id];
            let lengths = Lengths::of(snapshot, (job, forecasts.of(id)), &mut markets, budgets.left(id), now);
            let way = earlier(snapshot, id).map(|other| past[&other]).fold(Way::default(), Way::or_longer);
            if job.handover < job.deadline {
                steps.handovers.insert(id, own_handover(snapshot, id, now.saturating_add(way.bare), &lengths));
            }
            up_to.insert(id, way);
            past.insert(id, way.through(&lengths, job.waiting_tasks() > 0));
            steps.in_order.push((id, lengths));
        }
        for (id, lengths) in steps.in_order.iter().rev() {
            let (job, way) = (&snapshot.jobs[id], up_to[id]);
            let due = steps.handovers.get(id).copied().unwrap_or(job.deadline);
            let from =
                earlier(snapshot, *id).map(|other| snapshot.jobs[&other].submitted).fold(job.submitted, Millis::max);
            // No one hurries for a job that will be late whatever they do.
            let left = way.leaves(lengths, due - from).filter(|_| now + way.at_best + lengths.at_best <= due);
            let Some(handover) = left.map(|time| due - time) else { continue };
            for other in earlier(snapshot, *id).filter(|other| handover < snapshot.jobs[other].deadline) {
                let known = steps.handovers.entry(other).or_insert(handover);
                *known = handover.min(*known);
            }
        }
        steps
    }

    /// The snapshot as plans and dispatch are to see it.
    pub fn arrange<'a>(&self, snapshot: &'a Snapshot) -> Cow<'a, Snapshot> {
        let mut arranged = Cow::Borrowed(snapshot);
        let is_held = |id: &JobId| snapshot.jobs.get(id).is_some_and(|job| !job.after.is_empty());
        let held: Vec<JobId> = match &snapshot.news {
            Some(news) => self.in_order.iter().map(|(id, _)| id).chain(&news.jobs).copied().filter(is_held).collect(),
            None => snapshot.jobs.keys().copied().filter(is_held).collect(),
        };
        for id in held {
            arranged
                .to_mut()
                .jobs
                .entry(id)
                .and_modify(|job| job.waiting = Waiting::new(&job.groups, vec![0; job.groups.len()]));
        }
        for (id, handover) in &self.handovers {
            arranged.to_mut().jobs.entry(*id).and_modify(|job| job.deadline = job.deadline.min(*handover));
        }
        arranged
    }

    /// It judges earlier jobs by their own deadlines, and gives later ones the outlooks that follow from theirs.
    pub fn amend(&self, snapshot: &Snapshot, outlooks: &mut BTreeMap<JobId, Outlook>, now: Millis) {
        for (id, lengths) in &self.in_order {
            let job = &snapshot.jobs[id];
            let start =
                earlier(snapshot, *id).try_fold(now, |last, other| Some(last.max(outlooks.get(&other)?.finish?)));
            let Some(outlook) = outlooks.get_mut(id) else { continue };
            if !job.after.is_empty() && job.waiting_tasks() > 0 {
                let due = self.handovers.get(id).copied().unwrap_or(job.deadline);
                let (time, rent) =
                    start.map_or((NEVER, 0.0), |start| course(lengths, due - start, job.deadline - start));
                outlook.finish = start.filter(|_| time < NEVER).map(|start| start + time);
                let starts =
                    start.zip(outlook.finish).map(|(start, end)| (start, start.max(end - outlook.runtime.expected)));
                outlook.wait = starts.map(|starts| Wait { cause: WaitCause::Predecessors, starts, spares_rent: false });
                outlook.cost = job.max_cost.map_or(job.cost + rent, |cap| cap.min(job.cost + rent).max(job.cost));
                outlook.risk = Some(match lengths.bare < NEVER {
                    true => Risk::StartsTooLate,
                    false if fits_a_type(snapshot, job) => Risk::Capacity,
                    false => Risk::NothingFits,
                });
            }
            let is_judged_here = !job.after.is_empty() || self.handovers.contains_key(id);
            if is_judged_here && outlook.finish.is_some_and(|finish| finish <= job.deadline) {
                outlook.risk = outlook.risk.filter(|_| job.after.is_empty() && job.hope.earliest_finish().is_some());
            }
        }
    }
}

fn fits_a_type(snapshot: &Snapshot, job: &Job) -> bool {
    snapshot.offers.iter().enumerate().any(|(at, offer)| job.sets.iter().any(|set| set.fits_type(at, offer)))
}

/// How long a job takes and what it rents, if it aims to end within `window` and is of no use after `most`.
fn course(lengths: &Lengths, window: Millis, most: Millis) -> (Millis, f64) {
    let aim = (window - (lengths.safe - lengths.bare)).max(lengths.bare);
    if lengths.on_own_nodes <= aim || (lengths.at_best > most && lengths.on_own_nodes < NEVER) {
        return (lengths.on_own_nodes, 0.0);
    }
    (aim, lengths.rent * (1.0 - aim as f64 / lengths.on_own_nodes as f64))
}
