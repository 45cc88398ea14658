//! When jobs will really finish, where that is not what the plan says: sooner in gaps and paid VM time, and
//! later where a cap ends the renting.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};

use super::hosts::JobId;
use super::planned::Planned;
use super::situation::Situation;
use super::snapshot::Snapshot;
use crate::planner::{Assignment, Millis, Occupancy, Place, Problem, Resources, run_time};

/// A host, as the rehearsal goes on.
struct Stage {
    place: Place,
    speed: f64,
    free: Resources,
    ready: Millis,
    /// A VM takes its own tasks in this order, and then others that end by this time.
    rented: Option<(VecDeque<usize>, Millis)>,
}

/// Tasks that can go to the same places under the same limits.
#[derive(Default)]
struct Line {
    in_order: VecDeque<usize>,
    by_work: BTreeSet<(Millis, usize)>,
    /// They may fill paid time on VMs of these types, even if their jobs could not afford one.
    fills: BTreeSet<usize>,
}

/// When what comes free on which host, and of which set.
type End = (Millis, usize, Resources, Option<usize>);

/// Plays a plan through as dispatch would, with every task taking its expected time.
struct Rehearsal<'a> {
    problem: &'a Problem,
    /// In the order in which own cores take them.
    tasks: Vec<&'a Assignment>,
    finishes: Vec<Option<Millis>>,
    stages: Vec<Stage>,
    /// By shape, and by set where that has limits.
    lines: BTreeMap<(usize, Option<usize>), Line>,
    occupancy: Occupancy,
    ends: BinaryHeap<Reverse<End>>,
}

fn stages(Planned { input, plan, .. }: &Planned) -> Vec<Stage> {
    let (problem, ends) = (&input.problem, plan.ends(&input.problem));
    let existing = problem.hosts.iter().zip(&ends).map(|(host, end)| {
        let paid = |rent: crate::planner::Rent| {
            rent.billing.paid_until(rent.launched, rent.held_until.max(*end)).min(rent.expires)
        };
        let free = host.running.iter().fold(host.capacity, |free, run| free - run.demand);
        let rented = host.rent.map(|rent| (VecDeque::new(), paid(rent)));
        Stage { place: host.place, speed: host.speed, free, ready: host.ready, rented }
    });
    let new = plan.vms.iter().zip(&ends[problem.hosts.len()..]).zip(problem.next_host..).map(|((vm, end), id)| {
        let (terms, place) = (&problem.vm_types[vm.vm_type], Place { id, vm_type: Some(vm.vm_type) });
        let paid = terms.billing.paid_until(vm.launch, *end).min(vm.launch.saturating_add(terms.lifetime));
        let rented = Some((VecDeque::new(), paid - terms.billing.release));
        Stage { place, speed: terms.speed, free: terms.capacity, ready: vm.launch + terms.boot, rented }
    });
    existing.chain(new).collect()
}

impl<'a> Rehearsal<'a> {
    fn new(snapshot: &Snapshot, planned: &'a Planned, mut stages: Vec<Stage>) -> Self {
        let (problem, mut tasks) = (&planned.input.problem, Vec::from_iter(&planned.plan.assignments));
        tasks.sort_by_key(|task| (stages[task.host].rented.is_some(), task.start));
        let mut lines = BTreeMap::<_, Line>::new();
        for (index, task) in tasks.iter().enumerate() {
            let (group, set) = (&problem.groups[task.group], problem.set_of(task.group));
            let line = lines.entry((set.shape, (!set.claims.is_empty()).then_some(group.set))).or_default();
            if line.in_order.is_empty() {
                let (source, offers) = (&planned.input.sources[task.group], snapshot.offers.iter().enumerate());
                let job = &snapshot.jobs[&source.job];
                let fitting =
                    offers.filter(|(at, offer)| !offer.interruptible && job.set_of(source.group).fits_type(*at, offer));
                line.fills = fitting.filter(|_| job.may_use_vms()).map(|(at, _)| at).collect();
            }
            line.in_order.push_back(index);
            line.by_work.insert((group.work, index));
            stages[task.host].rented.iter_mut().for_each(|(own, _)| own.push_back(index));
        }
        let mut occupancy = Occupancy::new(problem.limits.clone());
        let mut ends = BinaryHeap::from_iter(
            (0..).zip(&stages).map(|(at, stage)| Reverse((stage.ready, at, Resources::default(), None))),
        );
        for (at, host) in problem.hosts.iter().enumerate() {
            for run in &host.running {
                run.set.into_iter().for_each(|set| occupancy.count(&problem.sets[set].claims, host.place, 1));
                ends.push(Reverse((run.end, at, run.demand, run.set)));
            }
        }
        Self { problem, finishes: vec![None; tasks.len()], tasks, stages, lines, occupancy, ends }
    }

    fn run(&mut self) {
        while let Some(Reverse((now, host, demand, set))) = self.ends.pop() {
            self.stages[host].free += demand;
            let claims = set.map_or(&[][..], |set| &self.problem.sets[set].claims);
            self.occupancy.count(claims, self.stages[host].place, -1);
            self.fill(host, now);
            // Room under a limit that this host has not used again is there for any other.
            for other in 0..if claims.is_empty() { 0 } else { self.stages.len() } {
                if self.occupancy.tasks_left(claims) == 0 {
                    break;
                }
                self.fill(other, now);
            }
        }
    }

    fn fill(&mut self, host: usize, now: Millis) {
        while let Some(index) = self.next_for(host, now) {
            let (group, stage) = (self.tasks[index].group, &mut self.stages[host]);
            let (finish, demand) = (now + self.problem.duration(group, stage.speed), *self.problem.demand(group));
            stage.free -= demand;
            self.occupancy.count(&self.problem.set_of(group).claims, stage.place, 1);
            self.finishes[index] = Some(finish);
            self.ends.push(Reverse((finish, host, demand, Some(self.problem.groups[group].set))));
        }
    }

    fn next_for(&mut self, host: usize, now: Millis) -> Option<usize> {
        let Self { problem, tasks, finishes, lines, occupancy, .. } = self;
        let Stage { place, speed, free, ready, rented } = &mut self.stages[host];
        if now < *ready || free.milli_cpus() <= 0 {
            return None;
        }
        let has_room = |index: &usize| {
            let group = tasks[*index].group;
            free.holds(problem.demand(group)) && occupancy.admits(&problem.set_of(group).claims, *place, now)
        };
        let skip_started =
            |list: &mut VecDeque<usize>| while list.pop_front_if(|index| finishes[*index].is_some()).is_some() {};
        let allowed = lines.iter_mut().filter(|((shape, _), line)| {
            place.vm_type.is_some_and(|vm_type| line.fills.contains(&vm_type))
                || match place.vm_type.filter(|_| host >= problem.hosts.len()) {
                    Some(vm_type) => problem.shapes[*shape].vm_types.contains(vm_type),
                    None => problem.shapes[*shape].hosts.contains(host),
                }
        });
        let Some((own, paid_until)) = rented else {
            let first = |(_, line): (_, &mut Line)| {
                skip_started(&mut line.in_order);
                line.in_order.front().copied()
            };
            return allowed.filter_map(first).filter(has_room).min();
        };
        skip_started(own);
        if let Some(planned) = own.front() {
            return Some(*planned).filter(has_room);
        }
        let most_work = ((*paid_until - now - problem.startup) as f64 * *speed) as Millis;
        let longest = |(_, line): (_, &mut Line)| loop {
            let last = *line.by_work.range(..=(most_work, usize::MAX)).next_back()?;
            if finishes[last.1].is_none() {
                return Some(last.1);
            }
            line.by_work.remove(&last);
        };
        allowed.filter_map(longest).find(has_room)
    }
}

/// When each job's waiting tasks end, if they fill gaps and paid time. A job that is left out ends as planned.
pub fn as_dispatched(snapshot: &Snapshot, planned: &Planned) -> BTreeMap<JobId, Millis> {
    let (problem, stages) = (&planned.input.problem, stages(planned));
    let shortest = problem.groups.iter().map(|group| group.work).min().unwrap_or(Millis::MAX);
    let has_time_left = |(stage, end): (&Stage, Millis)| {
        stage.rented.as_ref().is_some_and(|(_, paid_until)| paid_until - end > run_time(shortest, stage.speed))
    };
    // Late tasks are planned after all others, but dispatch also starts them in the gaps between.
    let has_late_tasks = || planned.plan.missed(problem) > 0;
    if problem.groups.is_empty()
        || !(has_late_tasks() || stages.iter().zip(planned.plan.ends(problem)).any(has_time_left))
    {
        return BTreeMap::new();
    }
    let mut rehearsal = Rehearsal::new(snapshot, planned, stages);
    rehearsal.run();
    let mut finishes = BTreeMap::new();
    for (task, finish) in rehearsal.tasks.iter().zip(rehearsal.finishes) {
        let last = finishes.entry(planned.input.sources[task.group].job).or_insert(problem.now);
        *last = finish.unwrap_or(task.finish).max(*last);
    }
    finishes
}

/// When the job ends if only this share of its planned rent is `affordable`, and own nodes do the rest. None if they
/// cannot.
pub fn under_a_cap(
    Situation { snapshot, sets, .. }: &Situation,
    planned: &Planned,
    id: JobId,
    affordable: f64,
) -> Option<Millis> {
    let (problem, job) = (&planned.input.problem, &snapshot.jobs[&id]);
    let is_own = |task: &Assignment| problem.hosts.get(task.host).is_some_and(|host| host.rent.is_none());
    let (mut own_end, mut rented, mut longest, mut set) = (problem.now, 0.0, 0, None);
    for task in &planned.plan.assignments {
        let (source, group) = (&planned.input.sources[task.group], &problem.groups[task.group]);
        if is_own(task) && snapshot.jobs[&source.job].deadline <= job.deadline {
            own_end = own_end.max(task.finish);
        } else if source.job == id {
            rented += (group.work + problem.startup) as f64;
            (longest, set) = (longest.max(source.work), Some(&job.sets[sets[source.set].set]));
        }
    }
    let Some(set) = set else { return Some(own_end) };
    let nodes = snapshot.own_nodes().filter(|(id, host)| set.fits_host(*id, host));
    let (lanes, power) = nodes.fold((0.0, 0.0), |(lanes, power), (_, host)| {
        let copies = set.most_on(&host.capacity) as f64;
        (lanes + copies, power + copies * host.speed)
    });
    let at_once = f64::min(lanes, set.most_at_once(|_| true).max(1) as f64);
    let time = (rented * (1.0 - affordable) / at_once).max(longest as f64) * lanes / power;
    (lanes > 0.0).then(|| own_end + time as Millis)
}
