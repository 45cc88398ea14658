//! A lower bound on rent, by Lagrangian relaxation.
//!
//! Put a toll on every core at every moment, and let each task take the place where it pays least, as if it were
//! alone. No plan pays less in tolls. Own cores cannot collect more than their capacity allows, and a VM's tolls are
//! set never to pass its bill. So tolls paid, less all that own cores could collect, is at most any plan's rent.
//! That holds for any tolls: the search below only makes the bound tighter. Only CPU is counted.

use std::collections::BTreeMap;

use super::{Plan, Problem, Shape, run_time};

/// Own nodes of further speeds count as the next faster one.
const OWN_SPEEDS: usize = 4;
/// The search works on a summary of the tasks. The bound itself is computed from all of them.
const SUMMARY_SIZE: usize = 300;
/// It also looks only at this many types, those of best value.
const SUMMARY_TYPES: usize = 32;
const SCAN_POINTS: usize = 48;

/// No plan that finishes on time the tasks that `plan` finishes on time costs less than this.
pub fn lower_bound(problem: &Problem, plan: &Plan) -> f64 {
    let tasks = on_time_tasks(problem, plan);
    if tasks.is_empty() || plan.cost(problem) == 0.0 {
        return 0.0;
    }
    let (market, summary) = (Market::new(problem, SUMMARY_TYPES), summarize(&tasks));
    let first = tasks.iter().map(|tasks| tasks.deadline).fold(f64::MAX, f64::min);
    let last = tasks.iter().map(|tasks| tasks.deadline).fold(0.0, f64::max);
    let times = || (0..=SCAN_POINTS).map(|point| first * (last / first).powf(point as f64 / SCAN_POINTS as f64));
    let best_of = |choices: &mut dyn Iterator<Item = Tolls>, tasks: &[Tasks]| {
        choices
            .map(|tolls| (market.bound(&tolls, tasks), tolls))
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, tolls)| tolls)
    };
    // Rent is driven by the total of work, by a rush of urgent tasks that each need a core, or by both.
    let scan = |tolls: &dyn Fn(f64) -> Tolls| {
        best_of(&mut times().map(tolls), &summary).map(|tolls| market.climb(tolls, &summary))
    };
    let steady = scan(&|time| Tolls::new(time, 0.0, time));
    let rushed = scan(&|time| Tolls::new(time, 1.0, time));
    let rush = rushed.map_or(first, |tolls| tolls.rush);
    let both = [1.0, 0.5].map(|share| scan(&|time| Tolls::new(rush, share, time)));
    let found = best_of(&mut [steady, rushed].into_iter().chain(both).flatten(), &summary);
    // The allowance covers rounding in the sums.
    let bound = found.map_or(0.0, |tolls| Market::new(problem, usize::MAX).bound(&tolls, &tasks));
    round_up_to_a_bill(problem, bound.max(0.0) * (1.0 - 1e-9))
}

#[derive(Clone)]
struct Tasks {
    cores: f64,
    deadline: f64,
    work: i64,
    startup: f64,
    shape: usize,
}

fn on_time_tasks(problem: &Problem, plan: &Plan) -> Vec<Tasks> {
    let mut counts = vec![0_u32; problem.groups.len()];
    plan.assignments.iter().filter(|task| task.is_on_time(problem)).for_each(|task| counts[task.group] += 1);
    let groups = problem.groups.iter().zip(counts).filter(|(_, count)| *count > 0);
    let mut keyed: Vec<_> =
        groups.map(|(group, count)| ((problem.sets[group.set].shape, group.deadline, group.work), count)).collect();
    keyed.sort_unstable();
    let merge = |equal: &[((usize, i64, i64), u32)]| {
        let (shape, deadline, work) = equal[0].0;
        let count: f64 = equal.iter().map(|(_, count)| f64::from(*count)).sum();
        let cores = count * problem.shapes[shape].demand.cores();
        Tasks { cores, deadline: (deadline - problem.now) as f64, work, startup: problem.startup as f64, shape }
    };
    keyed.chunk_by(|a, b| a.0 == b.0).map(merge).collect()
}

/// Averages tasks of similar work and deadline, ever more coarsely until few enough remain.
fn summarize(tasks: &[Tasks]) -> Vec<Tasks> {
    let mut summary = tasks.to_vec();
    let mut cells_per_e = 24.0;
    while summary.len() > SUMMARY_SIZE && cells_per_e > 0.1 {
        let mut cells: BTreeMap<(usize, i64, i64), Tasks> = BTreeMap::new();
        for next in summary {
            let tightness = next.deadline / next.work.max(1) as f64;
            let key = (next.shape, (next.deadline.ln() * cells_per_e) as i64, (tightness.ln() * cells_per_e) as i64);
            let cell = cells.entry(key).or_insert(Tasks { cores: 0.0, ..next });
            cell.cores += next.cores;
            let weight = next.cores / cell.cores;
            cell.deadline += (next.deadline - cell.deadline) * weight;
            cell.work += ((next.work - cell.work) as f64 * weight).floor() as i64;
        }
        summary = cells.into_values().collect();
        cells_per_e /= 1.5;
    }
    summary
}

#[derive(Clone, Copy)]
struct Tolls {
    /// Any plan can launch its VMs at once for no more money. This share of a VM's shortest bill is then
    /// collected before `rush`, and the rest evenly. After its shortest bill, a VM collects its plain price.
    rush: f64,
    rush_share: f64,
    /// For each speed of own node: until when it collects, and how much for its work, relative to the best VM.
    own: [(f64, f64); OWN_SPEEDS],
}

impl Tolls {
    fn new(rush: f64, rush_share: f64, own_until: f64) -> Self {
        Self { rush, rush_share, own: [(own_until, 1.0); OWN_SPEEDS] }
    }

    /// Collected by `time` on a core that costs 1 per millisecond, and whose shortest bill is `block`.
    fn until(&self, time: f64, block: f64) -> f64 {
        let in_rush = (time / self.rush.min(block)).min(1.0) * block;
        self.rush_share * in_rush + (1.0 - self.rush_share) * time.min(block) + (time - block).max(0.0)
    }

    /// The ways to change one setting, or all the own nodes' times, by a factor.
    fn changes(speeds: usize, factor: f64) -> impl Iterator<Item = impl Fn(Self) -> Self> {
        (0..4 + 2 * speeds).map(move |setting| {
            move |mut tolls: Self| {
                match setting {
                    0 => tolls.own.iter_mut().for_each(|(until, _)| *until *= factor),
                    1 => tolls.rush *= factor,
                    2 => tolls.rush_share = (tolls.rush_share + factor.ln() / 2.0).clamp(0.0, 1.0),
                    3 => {
                        tolls.rush *= factor;
                        tolls.own.iter_mut().for_each(|(until, _)| *until *= factor);
                    }
                    _ if setting % 2 == 0 => tolls.own[setting / 2 - 2].0 *= factor,
                    _ => tolls.own[setting / 2 - 2].1 *= factor,
                }
                tolls
            }
        })
    }
}

/// Cores of one speed.
struct Pool {
    speed: f64,
    ready: f64,
    /// By shape.
    admits: Vec<bool>,
    /// The price of a core for a millisecond, and its shortest bill. Own cores borrow those of the best VM.
    rate: f64,
    block: f64,
    /// How many there are, if they are own cores.
    cores: f64,
}

struct Market {
    own: Vec<Pool>,
    rented: Vec<Pool>,
}

impl Market {
    fn new(problem: &Problem, most_types: usize) -> Self {
        let offers = problem.vm_types.iter().enumerate().filter(|(_, offer)| offer.capacity.milli_cpus() > 0);
        let mut rented: Vec<Pool> = offers
            .map(|(index, offer)| Pool {
                speed: offer.speed,
                ready: offer.boot as f64,
                admits: problem
                    .shapes
                    .iter()
                    .map(|shape| shape.vm_types.contains(index) && offer.capacity.holds(&shape.demand))
                    .collect(),
                rate: offer.billing.price_of(1) / offer.capacity.cores(),
                block: offer.billing.shortest() as f64,
                cores: 0.0,
            })
            .collect();
        rented.retain(|pool| pool.admits.contains(&true));
        rented.sort_by(|a, b| (a.rate / a.speed).total_cmp(&(b.rate / b.speed)));
        let (per_work, block) = rented.first().map_or((0.0, 1.0), |pool| (pool.rate / pool.speed, pool.block));
        rented.truncate(most_types);
        let mut speeds: Vec<f64> = problem.hosts.iter().map(|host| host.speed).collect();
        speeds.sort_by(|a, b| b.total_cmp(a));
        speeds.dedup();
        let pool = |band: &[f64]| {
            let hosts = || problem.hosts.iter().enumerate().filter(|(_, host)| band.contains(&host.speed));
            let fits = |shape: &Shape| {
                hosts().any(|(at, host)| shape.hosts.contains(at) && host.capacity.holds(&shape.demand))
            };
            let cores = hosts().map(|(_, host)| host.capacity.cores().max(0.0)).sum();
            Pool {
                speed: band[0],
                ready: 0.0,
                admits: problem.shapes.iter().map(fits).collect(),
                rate: per_work * band[0],
                block,
                cores,
            }
        };
        Self { own: speeds.chunks(speeds.len().div_ceil(OWN_SPEEDS).max(1)).map(pool).collect(), rented }
    }

    fn bound(&self, tolls: &Tolls, tasks: &[Tasks]) -> f64 {
        let own = || self.own.iter().zip(tolls.own);
        let pools = || own().chain(self.rented.iter().map(|pool| (pool, (f64::MAX, 1.0))));
        let least = |tasks: &Tasks| {
            let places =
                pools().filter_map(|(pool, (until, level))| Some(pool.least_toll(tolls, until, tasks)? * level));
            tasks.cores * places.reduce(f64::min).unwrap_or(0.0)
        };
        let collected =
            own().map(|(pool, (until, level))| pool.cores * pool.rate * level * tolls.until(until, pool.block));
        tasks.iter().map(least).sum::<f64>() - collected.sum::<f64>()
    }

    /// Pattern search, in ever smaller steps.
    fn climb(&self, mut tolls: Tolls, tasks: &[Tasks]) -> Tolls {
        let mut value = self.bound(&tolls, tasks);
        for step in [1.4_f64, 1.1, 1.02, 1.004] {
            for change in [step, 1.0 / step].into_iter().flat_map(|factor| Tolls::changes(self.own.len(), factor)) {
                for _ in 0..16 {
                    let next = self.bound(&change(tolls), tasks);
                    if next <= value {
                        break;
                    }
                    (tolls, value) = (change(tolls), next);
                }
            }
        }
        tolls
    }
}

impl Pool {
    /// For one core's worth of these tasks, with tolls collected up to `until`.
    fn least_toll(&self, tolls: &Tolls, until: f64, tasks: &Tasks) -> Option<f64> {
        let duration = tasks.startup + run_time(tasks.work, self.speed) as f64;
        let latest = tasks.deadline - duration;
        if !self.admits[tasks.shape] || latest < self.ready {
            return None;
        }
        // Tolls fall after the rush, rise after the shortest bill and end at `until`. So one of two starts is cheapest.
        let in_the_lull = tolls.rush.min(self.block).max(self.block - duration).clamp(self.ready, latest);
        let toll = |start: f64| {
            tolls.until((start + duration).min(until), self.block) - tolls.until(start.min(until), self.block)
        };
        Some(self.rate * toll(latest).min(toll(in_the_lull)))
    }
}

/// Any rent at all is at least one shortest bill, and with one type it is a whole number of increments.
fn round_up_to_a_bill(problem: &Problem, bound: f64) -> f64 {
    if bound < 1e-9 || problem.hosts.iter().any(|host| host.rent.is_some()) {
        return bound;
    }
    let shortest = problem.vm_types.iter().map(|offer| offer.billing.price_of(offer.billing.shortest()));
    let bound = bound.max(shortest.fold(f64::MAX, f64::min));
    match &problem.vm_types[..] {
        [only] if only.billing.shortest() % only.billing.increment == 0 && only.billing.price_per_hour > 0.0 => {
            let unit = only.billing.price_of(only.billing.increment);
            (bound / unit - 1e-6).ceil() * unit
        }
        _ => bound,
    }
}
