//! Cuts groups into waves, each with a deadline of its own.
//!
//! Tasks that may run only a few at a time can never make up for waiting. So each bound is filled backwards from the
//! deadlines, with every task slowed down by its job's margin. If tasks then start in order, each in time for its
//! wave, no bound is ever in their way, and each has the margin for the whole chain that follows it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Domain, Group, HostId, Limit, Millis, NEVER, Place, Plan, Problem, Scope, Shape};

/// Which VM type a shape's tasks are timed on.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Cheapest,
    Fastest,
}

/// The speed and the boot time that a shape counts on. With no type to rent, they are those of its fastest host.
pub fn yardstick(problem: &Problem, shape: &Shape, pace: Pace) -> (f64, Millis) {
    let types = problem.rentable(shape).map(|vm_type| &problem.vm_types[vm_type]);
    let rank = |offer: &&super::VmType| {
        (if pace == Pace::Fastest { -offer.speed } else { 0.0 }, offer.price_of_work(&shape.demand) as f32, offer.boot)
    };
    let best = types.min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal));
    let fastest = shape.hosts.ones().map(|host| problem.hosts[host].speed).reduce(f64::max);
    match best {
        Some(offer) if pace == Pace::Cheapest || Some(offer.speed) >= fastest => (offer.speed, offer.boot),
        _ => (fastest.unwrap_or(1.0), 0),
    }
}

/// A problem whose groups are waves.
pub struct Waves {
    problem: Problem,
    /// The group that each is a part of.
    origins: Vec<usize>,
    has_cut: bool,
}

impl Waves {
    pub fn new(problem: &Problem, pace: Pace) -> Self {
        let origins = (0..problem.groups.len()).collect();
        let mut waves = Self { problem: problem.clone(), origins, has_cut: false };
        let speeds: Vec<f64> = problem.shapes.iter().map(|shape| yardstick(problem, shape, pace).0).collect();
        let mut by_set: Vec<Vec<usize>> = vec![Vec::new(); problem.sets.len()];
        problem.punctual_groups().for_each(|group| by_set[problem.groups[group].set].push(group));
        for bound in bounds(problem) {
            waves.fill_backwards(&bound, &mut by_set, &speeds);
        }
        waves
    }

    pub fn problem(&self) -> &Problem {
        &self.problem
    }

    pub fn has_cut(&self) -> bool {
        self.has_cut
    }

    /// With every task slowed down by its job's margin, but due to start when it was.
    pub fn slowed(&self) -> Problem {
        let mut slowed = self.problem.clone();
        for group in &mut slowed.groups {
            let more = (group.work as f64 * slowed.jobs[slowed.sets[group.set].job].slowdown) as Millis;
            (group.work, group.deadline) = (group.work + more, group.deadline.saturating_add(more));
        }
        slowed
    }

    /// The plan for the problem as it was given.
    pub fn restore(&self, mut plan: Plan) -> Plan {
        plan.assignments.iter_mut().for_each(|task| task.group = self.origins[task.group]);
        plan
    }

    fn fill_backwards(&mut self, bound: &Bound, by_set: &mut [Vec<usize>], speeds: &[f64]) {
        let fitting = bound.members.iter().filter(|(_, each)| (1..=bound.room).contains(each));
        let mut groups: Vec<(usize, i64)> =
            fitting.flat_map(|&(set, each)| by_set[set].iter().map(move |group| (*group, each))).collect();
        let wanted = groups.iter().map(|(group, each)| each.saturating_mul(self.problem.groups[*group].count.into()));
        if wanted.fold(0, i64::saturating_add) <= bound.room {
            return;
        }
        groups.sort_by_key(|(group, _)| {
            (Reverse(self.problem.groups[*group].deadline), self.problem.groups[*group].work)
        });
        // How much of the bound is free at all times before each.
        let mut free = BTreeMap::from([(NEVER, bound.room)]);
        for (index, each) in groups {
            let (group, set) = (self.problem.groups[index], self.problem.set_of(index));
            let slowed =
                self.problem.duration(index, speeds[set.shape]) as f64 * (1.0 + self.problem.jobs[set.job].slowdown);
            let mut left = group.count;
            while left > 0 {
                let (mut due, mut amount) = (group.deadline, 0);
                while let Some(last) = free.last_entry().filter(|last| amount < each || *last.key() >= due) {
                    let (time, freed) = last.remove_entry();
                    (due, amount) = (due.min(time), amount + freed);
                }
                let count = (amount / each).min(left.into());
                *free.entry((due - slowed as Millis).max(-NEVER)).or_default() += count * each;
                if amount > count * each {
                    *free.entry(due).or_default() += amount - count * each;
                }
                let wave = Group { count: count as u32, deadline: due, ..group };
                self.has_cut |= due < group.deadline;
                if left == group.count {
                    self.problem.groups[index] = wave;
                } else {
                    by_set[group.set].push(self.problem.groups.len());
                    self.problem.groups.push(wave);
                    self.origins.push(self.origins[index]);
                }
                left -= wave.count;
            }
        }
    }
}

/// Room that some sets share, and what a task of each takes.
struct Bound {
    room: i64,
    members: Vec<(usize, i64)>,
}

/// The limits, those of fewest sets first; then what hosts and the catalog hold of each shape, and of all together.
fn bounds(problem: &Problem) -> Vec<Bound> {
    let mut members = vec![Vec::new(); problem.limits.len()];
    let mut by_shape = vec![Vec::new(); problem.shapes.len()];
    for (index, set) in problem.sets.iter().enumerate() {
        set.claims
            .iter()
            .filter(|claim| claim.each > 0)
            .for_each(|claim| members[claim.limit].push((index, claim.each)));
        by_shape[set.shape].push((index, 1));
    }
    let limited = problem.limits.iter().zip(members).filter(|(_, members)| !members.is_empty());
    let mut bounds: Vec<Bound> =
        limited.map(|(limit, members)| Bound { room: room_under(problem, limit, members[0]), members }).collect();
    bounds.sort_by_key(|bound| (bound.members.len(), bound.room / bound.members[0].1));
    // Own cores never idle, so where nothing can be rented there is nothing to do earlier.
    let renting = problem.shapes.iter().zip(by_shape).filter(|(shape, _)| problem.rentable(shape).next().is_some());
    let mut all = Bound { room: 0, members: Vec::new() };
    for (shape, members) in renting {
        let lanes = lanes(problem, shape, usize::MAX).map(|(_, lanes)| lanes).fold(0, i64::saturating_add);
        let cpu = shape.demand.milli_cpus();
        all.room = all.room.max(lanes.saturating_mul(cpu));
        all.members.extend(members.iter().map(|(set, _)| (*set, cpu)));
        bounds.push(Bound { room: lanes, members });
    }
    bounds.extend((problem.shapes.len() > 1).then_some(all));
    bounds
}

/// How many of the shape's tasks each host holds, and all the VMs that the caps allow of each type.
fn lanes<'a>(problem: &'a Problem, shape: &'a Shape, most_each: usize) -> impl Iterator<Item = (Place, i64)> + 'a {
    let width = move |capacity: &super::Resources| capacity.copies_of(&shape.demand).min(most_each) as i64;
    let hosts = shape.hosts.ones().map(move |host| (problem.hosts[host].place, width(&problem.hosts[host].capacity)));
    let mut types: Vec<usize> = problem.rentable(shape).collect();
    let per_lane =
        |at: &usize| problem.vm_types[*at].billing.price_per_hour / width(&problem.vm_types[*at].capacity) as f64;
    types.sort_by(|a, b| per_lane(a).total_cmp(&per_lane(b)));
    let rented = types.into_iter().scan(problem.rent_per_hour_left.max(0.0), move |rent_left, vm_type| {
        let offer = &problem.vm_types[vm_type];
        let vms = offer.available.min(((*rent_left + 1e-9) / offer.billing.price_per_hour) as u32);
        *rent_left -= f64::from(vms) * offer.billing.price_per_hour;
        Some((Place { id: HostId::MAX, vm_type: Some(vm_type) }, width(&offer.capacity).saturating_mul(vms.into())))
    });
    hosts.chain(rented)
}

/// The most of a limit that can be in use at once, in all its domains together, by tasks like one of its members.
fn room_under(problem: &Problem, limit: &Limit, (set, each): (usize, i64)) -> i64 {
    if limit.scope == Scope::Cluster {
        return limit.most - limit.others_in(0);
    }
    let shape = &problem.shapes[problem.sets[set].shape];
    if limit.scope == Scope::Host {
        // Under a skew, own nodes that are busy with other work keep every VM down to the skew itself.
        let lanes = lanes(problem, shape, (limit.most / each).max(0) as usize).map(|(_, lanes)| lanes);
        let rents = problem.rentable(shape).next().is_some() || limit.least_domains.is_none();
        return if rents { lanes.fold(0, i64::saturating_add).saturating_mul(each) } else { i64::MAX };
    }
    let mut rooms: BTreeMap<Domain, i64> = limit.others.clone();
    let mut unbound = 0;
    for (place, lanes) in lanes(problem, shape, usize::MAX) {
        let room = limit.domain_of(place).map_or(&mut unbound, |domain| rooms.entry(domain).or_default());
        *room = room.saturating_add(lanes.saturating_mul(each));
    }
    let level = limit.most.saturating_add(limit.floor(rooms.values().copied()));
    rooms
        .iter()
        .map(|(domain, room)| (level.min(*room) - limit.others_in(*domain)).max(0))
        .fold(unbound, i64::saturating_add)
}
