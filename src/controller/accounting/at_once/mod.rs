//! A model of what a job would have cost if a VM had been rented at once for each task that had no core.
//!
//! It is the simulator's autoscaler in closed form, since the controller keeps no task's own time. Jobs are entered as
//! they end, and each finds own nodes taken as far as the model has given them to others.

use std::collections::{BTreeSet, VecDeque};

use crate::api::record::Usage;
use crate::planner::{Limit, Millis, SECOND, Scope, VmType};
use crate::policy::{Snapshot, TaskSet};

/// A job that outlasts so many others no longer meets the first of them, which lowers its estimate.
const MOST_STRETCHES: usize = 4000;
/// Longer than any job, and short enough for sums in floating point to be exact.
const HORIZON: f64 = 1e14;

/// What a job had before it when its tasks could first start. A lane is room for one task at a time.
pub struct Outset {
    arrived: f64,
    startup: f64,
    /// Its limits let so many tasks run at once.
    width: f64,
    own_lanes: f64,
    /// One of its lanes takes so many own cores, with those that it leaves no memory for.
    lane_cores: f64,
    own_speed: f64,
    all_own_cores: f64,
    /// Each type that it may rent, with the lanes of one VM.
    types: Vec<(VmType, f64)>,
    max_rent_per_hour: f64,
}

/// What the model has given to one job, from its arrival.
struct Stretch {
    from: f64,
    own_cores: f64,
    own_until: f64,
    rents_until: f64,
}

#[derive(Default)]
pub struct AtOnce {
    stretches: VecDeque<Stretch>,
}

/// A job's runs, in milliseconds at speed 1.
#[derive(Clone, Copy)]
struct Work {
    runs: f64,
    mean: f64,
    deviation: f64,
}

/// Lanes that are ready together, and take the same time for a task.
#[derive(Clone, Copy)]
struct Lanes {
    count: f64,
    ready: f64,
    each: f64,
}

#[derive(Default)]
struct Outcome {
    rent: f64,
    /// This much of the rent is for lanes that the job leaves empty.
    rent_of_spare: f64,
    own_time: f64,
    rented_time: f64,
}

fn room_under(limit: &Limit, domain: u64) -> f64 {
    (limit.most.saturating_sub(limit.others_in(domain)) / limit.each).max(0) as f64
}

impl Outset {
    pub fn new(snapshot: &Snapshot, set: &TaskSet, now: Millis) -> Self {
        // A skew bounds no total.
        let bounds = || set.placement.limits.iter().filter(|limit| limit.each > 0 && limit.least_domains.is_none());
        let on_host = |host, copies: usize| {
            let limits = bounds().filter(|limit| limit.scope == Scope::Host);
            limits.map(|limit| room_under(limit, host)).fold(copies as f64, f64::min)
        };
        let in_all = |limit: &Limit| match &limit.scope {
            Scope::Cluster => room_under(limit, 0),
            Scope::Host => f64::INFINITY,
            Scope::Zone { hosts, types } => {
                let zones = BTreeSet::from_iter(hosts.values().chain(types.values()));
                zones.into_iter().map(|zone| room_under(limit, *zone)).reduce(|a, b| a + b).unwrap_or(f64::INFINITY)
            }
        };
        let (mut own_lanes, mut cores, mut speeds, mut all_own_cores) = (0.0, 0.0, 0.0, 0.0);
        for (id, host) in snapshot.own_nodes() {
            all_own_cores += host.capacity.cores();
            if set.fits_host(id, host) {
                let lanes = on_host(id, host.capacity.copies_of(&set.demand));
                (own_lanes, cores, speeds) =
                    (own_lanes + lanes, cores + host.capacity.cores(), speeds + lanes * host.speed);
            }
        }
        let offers = snapshot.offers.iter().enumerate().filter(|(at, offer)| set.fits_type(*at, offer));
        let lanes_of = |terms: &VmType| on_host(snapshot.next_host, terms.capacity.copies_of(&set.demand));
        let types = offers.map(|(_, offer)| (offer.terms.clone(), lanes_of(&offer.terms)));
        Self {
            arrived: now as f64,
            startup: snapshot.experience.startup() as f64,
            width: bounds().map(in_all).fold(f64::INFINITY, f64::min).max(1.0),
            own_lanes,
            lane_cores: if own_lanes > 0.0 { cores / own_lanes } else { 1.0 },
            own_speed: if own_lanes > 0.0 { speeds / own_lanes } else { 1.0 },
            all_own_cores,
            types: types.filter(|(_, lanes)| *lanes > 0.0).collect(),
            max_rent_per_hour: snapshot.max_rent_per_hour.unwrap_or(f64::INFINITY),
        }
    }

    fn lanes(&self, count: f64, ready: Millis, speed: f64, work: Work) -> Lanes {
        Lanes { count, ready: ready as f64, each: (self.startup + work.mean / speed).max(1.0) }
    }

    /// Rents for all the tasks that may run and have no own lane: of one type, and past its cap, of the next.
    fn rent(&self, favourite: usize, own: Lanes, work: Work) -> Vec<(&VmType, f64, Lanes)> {
        let (mut wanted, mut rent_left) = (work.runs.min(self.width) - own.count, self.max_rent_per_hour);
        let mut rented = Vec::new();
        for (terms, on_each) in self.types[favourite..].iter().chain(&self.types[..favourite]) {
            let affordable = (rent_left / terms.billing.price_per_hour).floor();
            let vms = (wanted / on_each).ceil().min(terms.available.into()).min(affordable);
            if vms > 0.0 {
                let lanes = self.lanes(wanted.min(vms * on_each), terms.boot, terms.speed, work);
                (wanted, rent_left) = (wanted - lanes.count, rent_left - vms * terms.billing.price_per_hour);
                rented.push((terms, *on_each, lanes));
            }
            if wanted <= 0.0 {
                break;
            }
        }
        rented
    }

    fn outcome(&self, favourite: usize, own: Lanes, work: Work) -> Outcome {
        let rented = self.rent(favourite, own, work);
        let all = Vec::from_iter([own].into_iter().chain(rented.iter().map(|(.., lanes)| *lanes)));
        let shares = share_out(work.runs, &all);
        let mut outcome =
            Outcome { own_time: (shares[0] / own.count.max(1.0)).ceil() * own.each, ..Outcome::default() };
        for ((terms, on_each, lanes), runs) in rented.into_iter().zip(&shares[1..]) {
            let (vms, waves) = ((lanes.count / on_each).ceil(), (runs / lanes.count).floor());
            let with_one_more = ((runs - waves * lanes.count) / on_each).ceil();
            // A VM stays for its slowest lane. This is about the mean of the largest of so many normal draws.
            let lead = 0.7 * (2.0 * on_each.min(lanes.count).ln()).sqrt() * work.deviation / terms.speed;
            let life =
                |waves: f64| lanes.ready + waves * lanes.each + (lead * waves.sqrt()).min(lead + lanes.each / 2.0);
            let cost = |waves: f64| {
                terms.billing.cost(self.arrived as Millis, (self.arrived + life(waves).min(HORIZON)) as Millis)
            };
            outcome.rent += with_one_more * cost(waves + 1.0) + (vms - with_one_more) * cost(waves);
            outcome.rent_of_spare += (vms - lanes.count / on_each) * cost(waves);
            outcome.rented_time = outcome.rented_time.max(life(waves));
        }
        outcome
    }
}

impl Lanes {
    fn begun_by(&self, time: f64) -> f64 {
        if time < self.ready { 0.0 } else { self.count * (((time - self.ready) / self.each).floor() + 1.0) }
    }
}

/// How many of the runs each gets, if every lane takes one whenever it is free.
fn share_out(runs: f64, all: &[Lanes]) -> Vec<f64> {
    let begun_by = |time: f64| all.iter().map(|lanes| lanes.begun_by(time)).sum::<f64>();
    let (mut before, mut last) = (-1.0, HORIZON);
    while last - before > 1.0 {
        let middle = f64::midpoint(before, last).floor();
        *if begun_by(middle) < runs { &mut before } else { &mut last } = middle;
    }
    let mut left = runs - begun_by(before);
    let share = |lanes: &Lanes| {
        let more = left.min(lanes.begun_by(last) - lanes.begun_by(before));
        left -= more;
        lanes.begun_by(before) + more
    };
    all.iter().map(share).collect()
}

fn overlap((from, until): (f64, f64), (other_from, other_until): (f64, f64)) -> f64 {
    (until.min(other_until) - from.max(other_from)).max(0.0)
}

impl AtOnce {
    /// Gives the rent for a job that has ended, and notes what it has taken.
    pub fn enter(&mut self, outset: &Outset, usage: &Usage) -> f64 {
        if usage.runs == 0 {
            return 0.0;
        }
        let (runs, second) = (f64::from(usage.runs), SECOND as f64);
        let mean = usage.run_seconds / runs;
        let deviation = (usage.run_squares / runs - mean * mean).max(0.0).sqrt() * second;
        let work = Work { runs, mean: mean * second, deviation };
        let own = self.own_lanes_for(outset, work);
        let outcomes = (0..outset.types.len().max(1)).map(|favourite| outset.outcome(favourite, own, work));
        let rent_of =
            |outcome: &Outcome| outcome.rent - outcome.rent_of_spare * self.share_with_others(outset, outcome);
        let (rent, outcome) =
            outcomes.map(|it| (rent_of(&it), it)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        if self.stretches.len() == MOST_STRETCHES {
            self.stretches.pop_front();
        }
        let (from, own_cores) = (outset.arrived, own.count * outset.lane_cores);
        let (own_until, rents_until) = (from + outcome.own_time, from + outcome.rented_time);
        self.stretches.push_back(Stretch { from, own_cores, own_until, rents_until });
        rent
    }

    /// An earlier job is in its way while it starts tasks. A later one has been given cores that this one would have
    /// held, and this one pays for that instead.
    fn own_lanes_for(&self, outset: &Outset, work: Work) -> Lanes {
        let (width, lanes) = (work.runs.min(outset.width), outset.lanes(0.0, 0, outset.own_speed, work));
        let (from, length) = (outset.arrived, (work.runs / width).ceil() * lanes.each);
        let taken = |other: &Stretch| {
            let length = if other.from <= from { (length - lanes.each).max(1.0) } else { length };
            other.own_cores * overlap((from, from + length), (other.from, other.own_until)) / length
        };
        let free = (outset.all_own_cores - self.stretches.iter().map(taken).sum::<f64>()) / outset.lane_cores;
        Lanes { count: free.round().min(outset.own_lanes).min(width).max(0.0), ..lanes }
    }

    /// For this share of its rented time another job rents too, and the two fill one VM's spare lanes.
    fn share_with_others(&self, outset: &Outset, outcome: &Outcome) -> f64 {
        if outcome.rent_of_spare == 0.0 {
            return 0.0;
        }
        let own = (outset.arrived, outset.arrived + outcome.rented_time);
        let shared = self.stretches.iter().map(|other| overlap(own, (other.from, other.rents_until)));
        shared.fold(0.0, f64::max) / outcome.rented_time.max(1.0)
    }
}

#[cfg(test)]
mod tests;
