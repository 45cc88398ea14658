//! Keeps and releases VMs, within every job's budget.

use std::collections::BTreeSet;

use super::budgets::{Budgets, lead, unsettled};
use super::dispatch::Dispatched;
use super::forecast::Forecasts;
use super::hosts::{Host, JobId, Payers, Vm};
use super::job::Job;
use super::payers::{Use, paying, shares};
use super::queue::Queue;
use super::shares::Shares;
use super::snapshot::Snapshot;
use super::{Action, Eviction};
use crate::planner::{HostId, MINUTE, Millis, NEVER};

/// Decides on the VMs whose held time is running out.
pub struct Keeper<'a> {
    pub snapshot: &'a Snapshot,
    pub forecasts: &'a Forecasts,
    pub queue: &'a Queue,
    pub teams: &'a Shares,
    pub now: Millis,
}

impl Keeper<'_> {
    /// Holds or releases the VM if it is due. Returns when it next will be.
    pub fn review(&self, id: HostId, budgets: &mut Budgets, done: &mut Dispatched) -> Millis {
        let Self { snapshot, forecasts, queue, teams, now } = *self;
        let found = snapshot.hosts.get(&id).and_then(|host| Some((host, host.vm.as_ref().filter(|vm| !vm.leaving)?)));
        let Some((host, vm)) = found else { return NEVER };
        let lead = lead(&vm.billing, forecasts.is_exact());
        let runs = || host.runs.iter().chain(done.started.get(&id).into_iter().flatten());
        let pending = || {
            let planned = queue.pending_on(id).map(|index| queue.entry(index));
            planned.filter(|entry| !done.unaffordable.contains(&(id, entry.job)))
        };
        let jobs = || runs().map(|run| run.job).chain(pending().map(|entry| entry.job));
        let paid_until = vm.billing.paid_until(vm.launched, now);
        let is_paid_for = |job: JobId| vm.payers.iter().any(|(payer, _)| *payer == job);
        let is_over_cap = vm.held_until > paid_until && vm.payers.iter().any(|(job, _)| budgets.left(*job) < -1e-9);
        let until = if jobs().any(is_paid_for) && !is_over_cap { vm.held_until } else { paid_until };
        let needed = done.needed_until.get(&id).copied();
        if !snapshot.draining && now < until.min(vm.expires) - lead && needed.is_none() {
            return until.min(vm.expires) - lead;
        }
        let mut uses: Vec<Use> = Vec::new();
        if !snapshot.draining && now < vm.expires - lead {
            uses.extend(runs().map(|run| (run.job, run.demand.cores(), now, forecasts.end(snapshot, host, run, now))));
            let cores = |shape: usize| queue.shapes()[shape].demand.cores();
            uses.extend(pending().map(|entry| (entry.job, cores(entry.shape), entry.start, entry.finish)));
            // While a type cools off, plans make do with less. They want a booting VM again when the pause ends.
            let is_scarce = vm.vm_type.and_then(|index| snapshot.offers.get(index)).is_some_and(|offer| !offer.open);
            if uses.is_empty() && is_scarce && !host.open {
                let may_want = |job: &Job| job.may_use_vms() && job.waiting_tasks() > 0;
                let payers = vm.payers.iter().filter(|(job, _)| snapshot.jobs.get(job).is_some_and(may_want));
                uses.extend(payers.map(|&(job, share)| (job, share, now, now)));
            }
            uses.retain(|(job, ..)| snapshot.jobs.get(job).is_some_and(|job| job.max_cost != Some(0.0)));
        }
        let renewal =
            renew(host, vm, &mut uses, |uses| paying(uses, id, snapshot, teams), (lead, needed), budgets, now);
        let staying: BTreeSet<JobId> = uses.iter().filter(|_| renewal.is_some()).map(|(job, ..)| *job).collect();
        let ousted: BTreeSet<JobId> = jobs().filter(|job| !staying.contains(job)).collect();
        if !ousted.is_empty() {
            let is_ousted = |action: &Action| matches!(action, Action::Start { job, host, .. } if *host == id && ousted.contains(job));
            done.actions.retain(|action| !is_ousted(action));
            let cause = match now >= vm.expires - lead {
                _ if snapshot.draining => Eviction::Drain,
                true => Eviction::Lifetime,
                false => Eviction::Cap,
            };
            done.actions.extend(ousted.into_iter().map(|job| Action::Evict { host: id, job, cause }));
        }
        let next = renewal.as_ref().map_or(NEVER, |(until, _)| vm.expires.min(*until) - lead);
        done.actions.push(match renewal {
            Some((until, payers)) => Action::Hold { host: id, until, payers },
            None => Action::Release { host: id },
        });
        next
    }
}

/// The next stretch and who pays for it. Jobs that cannot are dropped from `uses`. It reaches what is `needed`, if it can.
fn renew(
    host: &Host,
    vm: &Vm,
    uses: &mut Vec<Use>,
    paying: impl Fn(&[Use]) -> Vec<Use>,
    (lead, needed): (Millis, Option<Millis>),
    budgets: &mut Budgets,
    now: Millis,
) -> Option<(Millis, Payers)> {
    if uses.is_empty() {
        return None;
    }
    let paid_until = vm.billing.paid_until(vm.launched, now);
    let owed_so_far = budgets.sunk(vm, now);
    let held = (unsettled(vm, vm.held_until) - owed_so_far).max(0.0);
    budgets.refund(&vm.payers, held);
    let shortest = vm.billing.paid_until(vm.launched, paid_until.max(now + 2 * lead) + 1);
    while let Some(first_end) = uses.iter().map(|(.., end)| *end).min() {
        // Fine increments are held to the next expected end, rather than one by one.
        let is_fine = vm.billing.increment <= MINUTE && host.open;
        let longest = if is_fine {
            vm.billing.paid_until(vm.launched, (first_end + 2 * lead).max(now + MINUTE))
        } else {
            shortest
        };
        // Time that is held for running tasks is given back only if a cap has been lowered.
        let kept = Some(vm.held_until).filter(|_| needed.is_some());
        let enough = needed.map_or(shortest, |needed| vm.billing.paid_until(vm.launched, needed).max(vm.held_until));
        let mut short = None;
        for until in [longest.max(enough), enough].into_iter().chain(kept).chain([shortest]) {
            let until = until.max(shortest);
            let (payers, amount) = (shares(&paying(uses), paid_until, until), unsettled(vm, until) - owed_so_far);
            short = budgets.first_short(&payers, amount);
            if short.is_none() {
                budgets.commit(&payers, amount);
                return Some((until, payers));
            }
        }
        uses.retain(|(job, ..)| Some(*job) != short);
    }
    budgets.commit(&vm.payers, held);
    None
}
