//! Why the tasks of each job that a plan does not start at once have to wait, and until when.

use std::collections::BTreeMap;

use super::hosts::{JobId, Offer};
use super::planned::Planned;
use super::situation::Situation;
use crate::planner::{Assignment, Millis, Occupancy};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wait {
    pub cause: WaitCause,
    /// When the first and the last of those tasks are planned to start.
    pub starts: (Millis, Millis),
    /// The job is on time, and could have a VM for them sooner.
    pub spares_rent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WaitCause {
    OwnTasks,
    /// This job is of the same namespace.
    Job(JobId),
    OtherNamespace,
    Limit,
    /// A VM boots, or a node has yet to answer again.
    Host,
    /// Their VM is not due yet.
    LaterRent,
    /// It comes after jobs that have yet to succeed.
    Predecessors,
}

/// What the limits count once the tasks that are due have started.
fn occupancy(Planned { input, plan, .. }: &Planned) -> Occupancy {
    let (problem, mut occupancy) = (&input.problem, Occupancy::new(input.problem.limits.clone()));
    for host in &problem.hosts {
        let sets = host.running.iter().filter_map(|run| run.set);
        sets.for_each(|set| occupancy.count(&problem.sets[set].claims, host.place, 1));
    }
    for task in plan.assignments.iter().filter(|task| task.start <= problem.now) {
        let place = problem.hosts.get(task.host).map(|host| host.place);
        place.into_iter().for_each(|place| occupancy.count(&problem.set_of(task.group).claims, place, 1));
    }
    occupancy
}

/// For each host, when tasks end there and whose they are, in order.
fn ends(situation: &Situation, Planned { input, plan, .. }: &Planned) -> Vec<Vec<(Millis, JobId)>> {
    let running = input.problem.hosts.iter().map(|host| {
        let runs = &situation.snapshot.hosts[&host.place.id].runs;
        host.running.iter().zip(runs).map(|(running, run)| (running.end, run.job)).collect()
    });
    let mut ends: Vec<Vec<_>> = running.chain(plan.vms.iter().map(|_| Vec::new())).collect();
    plan.assignments.iter().for_each(|task| ends[task.host].push((task.finish, input.sources[task.group].job)));
    ends.iter_mut().for_each(|ends| ends.sort_unstable());
    ends
}

fn is_limited(Planned { input, plan, .. }: &Planned, occupancy: &Occupancy, task: &Assignment) -> bool {
    let (problem, claims) = (&input.problem, &input.problem.set_of(task.group).claims);
    let bars_its_host =
        || problem.hosts.get(task.host).is_some_and(|host| !occupancy.admits(claims, host.place, problem.now));
    !claims.is_empty()
        && (occupancy.tasks_left(claims) == 0 || (plan.rental(problem, task.host).is_none() && bars_its_host()))
}

pub fn waits(situation: &Situation, planned: &Planned) -> BTreeMap<JobId, Wait> {
    let (Situation { snapshot, budgets, now, .. }, Planned { input, plan, .. }) = (situation, planned);
    let mut waiting: BTreeMap<JobId, (&Assignment, Millis)> = BTreeMap::new();
    for task in plan.assignments.iter().filter(|task| task.start > *now) {
        let source = &input.sources[task.group];
        let last_start = task.finish - (task.finish - task.start) / Millis::from(source.chain);
        let (next, last) = waiting.entry(source.job).or_insert((task, last_start));
        (*next, *last) = (if task.start < next.start { task } else { *next }, last_start.max(*last));
    }
    if waiting.is_empty() {
        return BTreeMap::new();
    }
    let (occupancy, ends, (types, rent_left)) = (occupancy(planned), ends(situation, planned), snapshot.headroom());
    let wait = |(id, (next, last)): (JobId, (&Assignment, Millis))| {
        let (job, on_host) = (&snapshot.jobs[&id], &ends[next.host]);
        // Its own task may be the last to end, but others that end with it are as much in the way.
        let before = &on_host[..on_host.partition_point(|(end, _)| *end <= next.start)];
        let last_to_end = before.iter().rev().take_while(|(end, _)| Some(*end) == before.last().map(|(end, _)| *end));
        let ahead = last_to_end.map(|(_, job)| *job).max_by_key(|other| *other != id);
        let is_neighbour =
            |other| snapshot.jobs.get(&other).is_some_and(|it| it.workload.namespace == job.workload.namespace);
        let cause = match (ahead, plan.rental(&input.problem, next.host)) {
            _ if is_limited(planned, &occupancy, next) => WaitCause::Limit,
            (Some(other), _) if other == id => WaitCause::OwnTasks,
            (Some(other), _) if is_neighbour(other) => WaitCause::Job(other),
            (Some(other), _) if snapshot.jobs.contains_key(&other) => WaitCause::OtherNamespace,
            (None, Some(vm)) if vm.launch > *now => WaitCause::LaterRent,
            (None, Some(_)) => WaitCause::Host,
            (None, None) if input.problem.hosts[next.host].ready > *now => WaitCause::Host,
            // A pod is being stopped there, which is soon over.
            _ => return None,
        };
        let would_be_sooner = |(at, offer): (usize, &Offer)| {
            let terms = &types[at];
            job.set_of(input.sources[next.group].group).fits_type(at, offer)
                && terms.available > 0
                && terms.billing.price_per_hour <= rent_left
                && terms.billing.price_of(terms.billing.shortest()) <= budgets.left(id)
                && now + terms.boot < next.start
        };
        let spares_rent = !matches!(cause, WaitCause::Limit | WaitCause::Host)
            && job.may_use_vms()
            && planned.tallies().get(&id).is_some_and(|tally| !tally.is_late(job.deadline))
            && snapshot.offers.iter().enumerate().any(would_be_sooner);
        Some((id, Wait { cause, starts: (next.start, last), spares_rent }))
    };
    waiting.into_iter().filter_map(wait).collect()
}
