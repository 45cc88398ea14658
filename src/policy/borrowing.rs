//! Takes own cores back from tasks that are over their namespace's share, where tasks within theirs would go without.
//!
//! As long as those fit, the problem is left as it is, and deadlines alone order the work.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::hosts::JobId;
use super::input::{PlanInput, Source};
use super::shares::{Member, Shares, Team};
use super::snapshot::Snapshot;
use crate::planner::{Group, Millis, Problem, Running, TaskSet, left_by_own_nodes};

/// The fewest tasks to take cores from are found by halving, at most this often.
const MOST_HALVINGS: u32 = 10;
const TASKS_IN_HAND: Millis = 2;

/// What one group asks of its namespace's share.
struct Claim {
    group: usize,
    count: u32,
    /// The tasks that the share has time for, after the namespace's more urgent ones.
    within: u32,
    /// The time of all own nodes that one task takes.
    load: f64,
    /// All that the namespace wants by this deadline, over what it is due.
    overdraft: f64,
}

/// The time that a running task has left, and its size.
type Held = (Millis, f64);

/// Each team's claims, the most urgent first.
fn claims(input: &PlanInput, snapshot: &Snapshot, shares: &Shares) -> Vec<Vec<Claim>> {
    let problem = &input.problem;
    let mut running = vec![Vec::new(); shares.teams.len()];
    for host in problem.hosts.iter().filter(|host| host.rent.is_none()) {
        for (run, Running { end, .. }) in snapshot.hosts[&host.place.id].runs.iter().zip(&host.running) {
            shares.of(run.job).into_iter().for_each(|job| running[job.team].push((end - problem.now, job.size)));
        }
    }
    let mut groups = vec![Vec::new(); shares.teams.len()];
    for group in problem.punctual_groups() {
        shares.of(input.sources[group].job).into_iter().for_each(|job| groups[job.team].push((group, job)));
    }
    let teams = shares.teams.iter().zip(groups).zip(running);
    teams.map(|((team, groups), running)| claims_of(problem, team, groups, running)).collect()
}

fn claims_of(problem: &Problem, team: &Team, mut groups: Vec<(usize, &Member)>, mut running: Vec<Held>) -> Vec<Claim> {
    groups.sort_by_key(|(group, _)| problem.groups[*group].deadline);
    running.sort_by_key(|(left, _)| Reverse(*left));
    let (mut held, mut granted, mut refused) = (running.iter().map(|(_, size)| size).sum::<f64>(), 0.0, 0.0);
    let claim = |(group, job): (usize, &Member)| {
        let (count, window) = (problem.groups[group].count, problem.groups[group].deadline - problem.now);
        while let Some((left, size)) = running.pop_if(|(left, _)| *left <= window) {
            (granted, held) = (granted + size * left as f64, held - size);
        }
        let (due, ongoing) = (team.fraction * window as f64 + team.balance, held * window as f64);
        let load = job.size * problem.duration(group, job.speed) as f64;
        let within = count.min(((due - ongoing - granted) / load + 1e-9) as u32);
        (granted, refused) = (granted + f64::from(within) * load, refused + f64::from(count - within) * load);
        Claim { group, count, within, load, overdraft: (ongoing + granted + refused) / due.max(1.0) }
    };
    groups.into_iter().map(claim).collect()
}

/// What the teams lack of their shares when the own nodes are filled.
#[derive(Default)]
struct Shortfall {
    load: f64,
    teams: BTreeSet<usize>,
    /// The latest start of the least urgent task that goes without.
    until: Millis,
}

fn shortfall(problem: &Problem, claims: &[Vec<Claim>]) -> Shortfall {
    let (left, mut total) = (left_by_own_nodes(problem), Shortfall::default());
    for (team, claims) in claims.iter().enumerate() {
        // What a team borrows for its urgent tasks counts towards its later ones.
        let (mut lacks, mut most) = (0.0, 0.0);
        for claim in claims {
            let placed = problem.groups[claim.group].count - left[claim.group];
            lacks += (f64::from(claim.within) - f64::from(placed)) * claim.load;
            if lacks > most + 1e-6 {
                (most, total.until) = (lacks, total.until.max(problem.latest_start(claim.group, 1.0)));
            }
        }
        total.load += most;
        total.teams.extend((most > 0.0).then_some(team));
    }
    total
}

/// Cores come back only as tasks end. So they are recalled before the last moment for a team that borrows nothing.
fn shortfall_with_time_in_hand(problem: &mut Problem, claims: &[Vec<Claim>]) -> Shortfall {
    let lenders = claims.iter().filter(|claims| claims.iter().all(|claim| claim.within == claim.count)).flatten();
    let in_hand = |group: usize| {
        let (window, task) = (problem.groups[group].deadline - problem.now, problem.duration(group, 1.0));
        (group, (TASKS_IN_HAND * task).min((window - task).max(0) / 4))
    };
    let times: Vec<(usize, Millis)> = lenders.map(|claim| in_hand(claim.group)).collect();
    if times.is_empty() {
        return shortfall(problem, claims);
    }
    times.iter().for_each(|(group, time)| problem.groups[*group].deadline -= time);
    let early = shortfall(problem, claims);
    times.iter().for_each(|(group, time)| problem.groups[*group].deadline += time);
    if early.teams.is_empty() {
        return early;
    }
    // The planner sees the true deadlines, and may choose other tasks by them.
    let mut total = shortfall(problem, claims);
    total.teams.extend(early.teams);
    Shortfall { load: total.load + early.load, until: total.until.max(early.until), teams: total.teams }
}

fn can_rent(problem: &Problem, group: usize) -> bool {
    (0..problem.vm_types.len()).any(|at| problem.vm_types[at].available > 0 && problem.on_time_on_new(group, at))
}

fn may_rent(problem: &Problem, group: usize) -> bool {
    !problem.shape_of(group).vm_types.is_clear()
}

/// Leaves the first `tasks` of the borrowed ones out of the problem.
fn leave_out(problem: &mut Problem, borrowers: &[&Claim], mut tasks: u32) {
    for claim in borrowers {
        let out = tasks.min(claim.count - claim.within);
        (problem.groups[claim.group].count, tasks) = (claim.count - out, tasks - out);
    }
}

/// Returns the jobs that are wholly within their share.
pub fn recall(input: &mut PlanInput, snapshot: &Snapshot, shares: &Shares) -> BTreeSet<JobId> {
    if shares.teams.len() < 2 {
        return BTreeSet::new();
    }
    let claims = claims(input, snapshot, shares);
    let job_of = |claim: &Claim| input.sources[claim.group].job;
    let over: BTreeSet<JobId> =
        claims.iter().flatten().filter(|claim| claim.within < claim.count).map(job_of).collect();
    let within = claims.iter().flatten().map(job_of).filter(|job| !over.contains(job)).collect();
    if !over.is_empty() && claims.iter().filter(|claims| !claims.is_empty()).count() > 1 {
        recall_for(input, &claims);
    }
    within
}

fn recall_for(input: &mut PlanInput, claims: &[Vec<Claim>]) {
    let problem = &mut input.problem;
    let before = shortfall_with_time_in_hand(problem, claims);
    let others = claims.iter().enumerate().filter(|(team, _)| before.teams.iter().any(|short| short != team));
    // The planner lets tasks that cannot rent go first, whatever their deadline.
    let is_in_the_way = |group| problem.latest_start(group, 1.0) <= before.until || !can_rent(problem, group);
    let mut borrowers: Vec<&Claim> = (others.flat_map(|(_, claims)| claims))
        .filter(|claim| claim.within < claim.count && is_in_the_way(claim.group))
        .collect();
    if borrowers.is_empty() {
        return;
    }
    // Rent is the lesser harm, so a task that it is too late to rent for goes last.
    let is_trapped = |claim: &Claim| may_rent(problem, claim.group) && !can_rent(problem, claim.group);
    borrowers.sort_by(|a, b| is_trapped(a).cmp(&is_trapped(b)).then(b.overdraft.total_cmp(&a.overdraft)));
    let mut lack_without = |tasks: u32| {
        leave_out(problem, &borrowers, tasks);
        shortfall_with_time_in_hand(problem, claims).load
    };
    let (mut too_few, mut enough) = (0, borrowers.iter().map(|claim| claim.count - claim.within).sum());
    let least = lack_without(enough) + 1e-6;
    if least >= before.load {
        enough = 0;
    }
    for _ in 0..MOST_HALVINGS {
        let middle = too_few + (enough - too_few) / 2;
        if middle == too_few {
            break;
        }
        if lack_without(middle) <= least { enough = middle } else { too_few = middle }
    }
    leave_out(problem, &borrowers, enough);
    displace(input, &borrowers, before.until);
}

/// Puts the tasks that were left out back: for VMs only, or if they can rent none, after all others.
fn displace(PlanInput { problem, sources, .. }: &mut PlanInput, borrowers: &[&Claim], until: Millis) {
    let (mut for_vms, mut off_own) = (BTreeMap::new(), BTreeMap::<usize, u32>::new());
    for claim in borrowers {
        let kept = problem.groups[claim.group];
        let mut group = Group { count: claim.count - kept.count, yields: !can_rent(problem, claim.group), ..kept };
        if group.count == 0 {
            continue;
        }
        // A chain must stay in one piece, or its tasks could not start in order.
        if !group.yields && !problem.sets[kept.set].claims.is_empty() {
            (problem.groups[claim.group].count, sources[claim.group].behind) = (claim.count, until);
            *off_own.entry(kept.set).or_default() += group.count;
            continue;
        }
        if !group.yields {
            let shape = *for_vms.entry(problem.sets[kept.set].shape).or_insert_with_key(|shape| {
                let mut shape = problem.shapes[*shape].clone();
                let own = problem.hosts.iter().enumerate().filter(|(_, host)| host.rent.is_none());
                own.for_each(|(at, _)| shape.hosts.remove(at));
                problem.shapes.push(shape);
                problem.shapes.len() - 1
            });
            group.set = problem.sets.len();
            problem.sets.push(TaskSet { shape, ..problem.sets[kept.set].clone() });
        }
        problem.groups.push(group);
        sources.push(Source { behind: until, ..sources[claim.group] });
    }
    off_own.keys().for_each(|set| problem.sets[*set].most_on_own = 0);
    for group in problem.groups.iter().filter(|group| off_own.contains_key(&group.set)) {
        problem.sets[group.set].most_on_own += group.count;
    }
    off_own.into_iter().for_each(|(set, tasks)| problem.sets[set].most_on_own -= tasks);
}
