//! What every plan at one moment starts from: the hosts with their running tasks, the limits, and the forecasts.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Settings;
use super::budgets::{Budgets, lead};
use super::forecast::Forecasts;
use super::hosts::{Host, JobId, Offer, Vm};
use super::market::{Market, Markets};
use super::snapshot::Snapshot;
use crate::planner::{self, Claim, HostId, Limit, Millis, Purpose, Rent, Running, Scope, run_time};

pub struct Situation<'a> {
    pub snapshot: &'a Snapshot,
    pub settings: &'a Settings,
    pub budgets: &'a Budgets,
    pub forecasts: &'a Forecasts,
    pub purpose: Purpose,
    pub now: Millis,
    /// Their running tasks name their sets by position in `sets`.
    pub hosts: Vec<planner::Host>,
    pub limits: Arc<[Limit]>,
    /// Every set of every job that has tasks waiting or is under a limit, in order.
    pub sets: Arc<[PlacedSet]>,
}

pub struct PlacedSet {
    pub job: JobId,
    /// By position in its job.
    pub set: usize,
    pub claims: Vec<Claim>,
    pub market: Arc<Market>,
}

pub fn position_of(sets: &[PlacedSet], job: JobId, set: usize) -> Option<usize> {
    sets.binary_search_by_key(&(job, set), |placed| (placed.job, placed.set)).ok()
}

impl<'a> Situation<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        settings: &'a Settings,
        budgets: &'a Budgets,
        forecasts: &'a Forecasts,
        purpose: Purpose,
        now: Millis,
    ) -> Self {
        let (limits, mut markets, mut sets) = (limits_in_reach(snapshot), Markets::new(snapshot), Vec::new());
        for (id, job) in &snapshot.jobs {
            for (at, set) in job.sets.iter().enumerate() {
                let claim = |limit: &Limit| {
                    let found = limits.binary_search_by(|known| known.name.cmp(&limit.name)).ok()?;
                    Some(Claim { limit: found, each: limit.each })
                };
                let claims: Vec<Claim> = set.placement.limits.iter().filter_map(claim).collect();
                if job.waiting_tasks() > 0 || !claims.is_empty() {
                    sets.push(PlacedSet { job: *id, set: at, claims, market: markets.of(job, set) });
                }
            }
        }
        let (hosts, limits, sets) = (Vec::new(), limits.into(), sets.into());
        let mut situation = Self { snapshot, settings, budgets, forecasts, purpose, now, hosts, limits, sets };
        let is_usable = |host: &Host| host.is_usable() && !(snapshot.draining && host.vm.is_some());
        let usable = snapshot.hosts.iter().filter(|(_, host)| is_usable(host));
        situation.hosts = usable.map(|(id, host)| situation.planner_host(*id, host)).collect();
        situation
    }

    /// The job is past its deadline, and has no VM and no way to rent one. Such jobs keep the order of their deadlines,
    /// or each plan would put another first, and none could be told when it will end.
    pub fn is_stranded(&self, id: JobId) -> bool {
        let (job, left) = (&self.snapshot.jobs[&id], self.budgets.left(id));
        let Some((group, _)) = job.waiting.bands().next().filter(|_| self.now > job.deadline && !job.is_hopeless())
        else {
            return false;
        };
        let work = self.forecasts.of(id).expected(job.groups[group].runtime);
        let can_rent = |(at, offer): (usize, &Offer)| {
            let life = offer.terms.boot + run_time(work, offer.terms.speed);
            job.set_of(group).fits_type(at, offer) && offer.terms.billing.cost(self.now, self.now + life) <= left
        };
        let has_vm =
            || self.snapshot.vms().any(|(.., vm)| !vm.leaving && vm.payers.iter().any(|(payer, _)| *payer == id));
        !job.may_use_vms() || !(self.snapshot.offers.iter().enumerate().any(can_rent) || has_vm())
    }

    fn planner_host(&self, id: HostId, host: &Host) -> planner::Host {
        let (snapshot, forecasts, now) = (self.snapshot, self.forecasts, self.now);
        let running = host.runs.iter().map(|run| Running {
            end: forecasts.end(snapshot, host, run, now),
            demand: run.demand,
            set: (!self.limits.is_empty()).then(|| position_of(&self.sets, run.job, snapshot.set_of(run)?)).flatten(),
        });
        let rent = |vm: &Vm| {
            // The planner's boundaries come early by the time that a release takes.
            let lead = lead(&vm.billing, forecasts.is_exact());
            let ends = host.runs.iter().map(|run| forecasts.early_end(snapshot, host, run, now));
            Rent {
                billing: vm.billing,
                launched: if vm.billing.on_the_clock { vm.launched } else { vm.launched - lead },
                held_until: ends.fold(now, Millis::max),
                expires: vm.expires.min(self.budgets.affordable_until(vm)) - lead,
            }
        };
        // The longer a VM is overdue, the less is expected of it.
        let booted = |vm: &Vm| (vm.launched + vm.boot).max(2 * now - vm.launched - vm.boot + 1);
        let back = host.silent_since.map(|since| now + (now - since).max(0) / 2 + 1);
        let is_offered =
            |at: &usize| snapshot.offers.get(*at).is_some_and(|offer| offer.open && offer.terms.available > 0);
        planner::Host {
            place: host.place(id),
            capacity: host.capacity,
            speed: host.speed,
            ready: back.or(host.vm.as_ref().filter(|_| !host.open).map(booted)).unwrap_or(now),
            running: running.collect(),
            rent: host.vm.as_ref().map(rent),
            returns_to: host.place(id).vm_type.filter(is_offered),
        }
    }
}

/// The limits by name, less those on the whole cluster that all their tasks together stay within.
fn limits_in_reach(snapshot: &Snapshot) -> Vec<Limit> {
    let mut wanted: BTreeMap<&str, (&Limit, i64)> = BTreeMap::new();
    let running =
        snapshot.hosts.values().flat_map(|host| &host.runs).filter_map(|run| Some((snapshot.jobs.get(&run.job)?, 1)));
    for (job, tasks) in snapshot.jobs.values().map(|job| (job, job.waiting_tasks())).chain(running) {
        for limit in job.sets.iter().flat_map(|set| &set.placement.limits) {
            let (_, sum) = wanted.entry(&limit.name).or_insert((limit, limit.others_in(0)));
            *sum = sum.saturating_add(limit.each.saturating_mul(tasks.into()));
        }
    }
    let in_reach = wanted.into_values().filter(|(limit, sum)| limit.scope != Scope::Cluster || *sum > limit.most);
    in_reach.map(|(limit, _)| limit.clone()).collect()
}
