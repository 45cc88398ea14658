//! Roughly how long a job takes from the moment that it may begin, with no plan and no other job in its way.

use super::forecast::Forecast;
use super::job::{Job, TaskSet};
use super::market::{Market, Markets};
use super::snapshot::Snapshot;
use super::targets::Targets;
use crate::planner::{HOUR, Millis, NEVER};

/// A time of `NEVER` says that some task has nowhere to run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lengths {
    /// With the shortest run times that the evidence allows.
    pub at_best: Millis,
    /// With the expected ones, and with all that it may rent.
    pub bare: Millis,
    /// The same with its margins.
    pub safe: Millis,
    pub on_own_nodes: Millis,
    /// What its longest task is expected to take, at speed 1.
    pub longest: Millis,
    /// What all its work would cost on VMs.
    pub rent: f64,
}

/// Room for so many tasks at once.
#[derive(Clone, Copy)]
struct Lanes {
    count: f64,
    speed: f64,
    ready_after: Millis,
}

/// Where one set's tasks can go.
struct Room {
    own: Lanes,
    all: Lanes,
    /// The work that its caps can pay for.
    affordable: f64,
    startup: Millis,
}

/// Some tasks of one set, at speed 1.
#[derive(Clone, Copy, Default)]
struct Load {
    tasks: f64,
    work: f64,
    longest: Millis,
}

impl Room {
    fn new(snapshot: &Snapshot, set: &TaskSet, market: &Market, money: f64) -> Self {
        let nodes = snapshot.own_nodes().filter(|(id, host)| set.fits_host(*id, host));
        let (own, power) = nodes.fold((0.0, 0.0), |(lanes, power), (_, host)| {
            let copies = set.most_on(&host.capacity) as f64;
            (lanes + copies, power + copies * host.speed)
        });
        let ceiling = snapshot.max_rent_per_hour.unwrap_or(f64::INFINITY);
        let offers = snapshot.offers.iter().enumerate().filter(|(at, offer)| offer.open && set.fits_type(*at, offer));
        let rented = offers.take_while(|_| !market.firm.is_empty()).map(|(_, offer)| {
            let vms = f64::from(offer.terms.available).min((ceiling / offer.terms.billing.price_per_hour).floor());
            vms * set.most_on(&offer.terms.capacity) as f64
        });
        let rented = if ceiling.is_finite() { rented.fold(0.0, f64::max) } else { rented.sum() };
        let most = set.most_at_once(|_| true).max(1) as f64;
        Self {
            own: Lanes { count: own.min(most), speed: power / own, ready_after: 0 },
            all: Lanes { count: (own + rented).min(most), speed: market.speed(), ready_after: market.quickest_boot() },
            affordable: if rented > 0.0 { money.max(0.0) / market.price * HOUR as f64 } else { 0.0 },
            startup: snapshot.experience.startup(),
        }
    }

    fn time_on(&self, lanes: Lanes, load: Load) -> Millis {
        if lanes.count == 0.0 {
            return NEVER;
        }
        let rounds = (load.tasks / lanes.count).ceil();
        let work = (rounds * load.work / load.tasks).max(load.longest as f64);
        ((work / lanes.speed + rounds * self.startup as f64) as Millis).saturating_add(lanes.ready_after).min(NEVER)
    }

    fn least_time(&self, load: Load) -> Millis {
        let unpaid = Some(load.work - self.affordable).filter(|work| *work > 0.0 && self.own.count > 0.0);
        let by_money = unpaid.map_or(0, |work| (work / self.own.count / self.own.speed) as Millis);
        self.time_on(self.own, load).min(self.time_on(self.all, load).max(by_money))
    }
}

impl Lengths {
    /// These are for its waiting tasks, or for its longest if none waits. It may spend this much `money`.
    pub fn of<'a>(
        snapshot: &'a Snapshot,
        (job, forecast): (&'a Job, &Forecast),
        markets: &mut Markets<'a>,
        money: f64,
        now: Millis,
    ) -> Self {
        let mut tasks = Vec::from_iter(job.waiting.bands());
        if tasks.is_empty() {
            tasks.extend((0..job.groups.len()).max_by_key(|group| job.groups[*group].runtime).map(|group| (group, 1)));
        }
        let mut lengths = Self::default();
        for (at, set) in job.sets.iter().enumerate() {
            let of_set = || tasks.iter().filter(|(group, _)| job.groups[*group].set == at);
            let Some(longest) = of_set().map(|(group, _)| job.groups[*group].runtime).max() else { continue };
            let load = |time: &dyn Fn(Millis) -> Millis| {
                of_set().fold(Load::default(), |sum, (group, count)| {
                    let (each, count) = (time(job.groups[*group].runtime), f64::from(*count));
                    Load {
                        tasks: sum.tasks + count,
                        work: sum.work + count * each as f64,
                        longest: sum.longest.max(each),
                    }
                })
            };
            let market = markets.of(job, set);
            let (room, targets) =
                (Room::new(snapshot, set, &market, money), Targets::new(snapshot, job, &market, forecast, now));
            let (expected, task) = (load(&|declared| forecast.expected(declared)), targets.estimate(longest));
            let bare = room.least_time(expected);
            let in_a_chain = ((bare - task.work).max(0) as f64 * targets.slowdown()) as Millis;
            let margin = (job.deadline - targets.wanted(&task)).max(0).saturating_add(in_a_chain);
            lengths = Self {
                at_best: lengths.at_best.max(room.least_time(load(&|declared| forecast.at_best(declared))).min(bare)),
                bare: lengths.bare.max(bare),
                safe: lengths.safe.max(bare.saturating_add(margin).min(NEVER)),
                on_own_nodes: lengths.on_own_nodes.max(room.time_on(room.own, expected)),
                longest: lengths.longest.max(expected.longest),
                rent: lengths.rent + expected.work / HOUR as f64 * market.price,
            };
        }
        lengths
    }
}
