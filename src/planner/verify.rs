//! Checks a plan against its problem, sharing no bookkeeping with the algorithms.

use std::collections::BTreeMap;

use super::{Domain, HostId, Millis, NEVER, Place, Plan, Problem, Resources};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("group {0} has more assignments than tasks")]
    Repeated(usize),
    #[error("group {group} {fault} on host {host}")]
    Task { group: usize, host: usize, fault: &'static str },
    #[error("host {0} is oversubscribed")]
    Oversubscribed(usize),
    #[error("VM {0} is launched in the past, or for nothing")]
    Launch(usize),
    #[error("too many VMs of type {0}")]
    TooManyVms(usize),
    #[error("the hourly rent passes its ceiling")]
    Ceiling,
    #[error("too many tasks run at once under {0}")]
    Limit(String),
}

/// A late or unassigned task is no flaw: [`Plan::missed`] counts those.
pub fn verify(problem: &Problem, plan: &Plan) -> Result<(), Flaw> {
    let mut left: Vec<u32> = problem.groups.iter().map(|group| group.count).collect();
    let mut on_own = vec![0; problem.sets.len()];
    // For each host: time, whether a task starts then, and its group.
    let mut changes: Vec<Vec<(Millis, bool, usize)>> = vec![Vec::new(); problem.hosts.len() + plan.vms.len()];
    for task in &plan.assignments {
        left[task.group] = left[task.group].checked_sub(1).ok_or(Flaw::Repeated(task.group))?;
        let shape = problem.shape_of(task.group);
        let (allowed, speed, ready, expires) = match plan.rental(problem, task.host) {
            Some(vm) => {
                let offer = &problem.vm_types[vm.vm_type];
                (shape.vm_types.contains(vm.vm_type), offer.speed, vm.launch + offer.boot, vm.launch + offer.lifetime)
            }
            None => {
                let host = &problem.hosts[task.host];
                let expires = host.rent.map_or(NEVER, |rent| rent.expires);
                (shape.hosts.contains(task.host), host.speed, host.ready.max(problem.now), expires)
            }
        };
        let is_own = problem.hosts.get(task.host).is_some_and(|host| host.rent.is_none());
        on_own[problem.groups[task.group].set] += u32::from(is_own);
        let faults = [
            (
                on_own[problem.groups[task.group].set] > problem.set_of(task.group).most_on_own,
                "takes too many own cores",
            ),
            (!allowed, "is not allowed"),
            (task.start < ready.max(problem.groups[task.group].earliest), "starts too early"),
            (task.finish - task.start < problem.duration(task.group, speed), "runs too fast"),
            (task.finish > expires, "outlives the VM"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(found, _)| *found) {
            return Err(Flaw::Task { group: task.group, host: task.host, fault });
        }
        changes[task.host].extend([(task.start, true, task.group), (task.finish, false, task.group)]);
    }
    if let Some(vm) = (0..plan.vms.len())
        .find(|&vm| plan.vms[vm].launch < problem.now || changes[problem.hosts.len() + vm].is_empty())
    {
        return Err(Flaw::Launch(vm));
    }
    for (host, changes) in changes.iter_mut().enumerate() {
        changes.sort_unstable();
        let running = problem.hosts.get(host).map_or(&[][..], |host| &host.running);
        let mut free = plan.capacity(problem, host);
        for &(time, starts, group) in changes.iter() {
            let demand = *problem.demand(group);
            let still_running = running.iter().filter(|run| run.end > time);
            if starts && !(free - still_running.fold(Resources::default(), |sum, run| sum + run.demand)).holds(&demand)
            {
                return Err(Flaw::Oversubscribed(host));
            }
            free = if starts { free - demand } else { free + demand };
        }
    }
    limits(problem, plan)?;
    caps(problem, plan)
}

/// A VM counts from its launch to the end of its last task.
pub fn caps(problem: &Problem, plan: &Plan) -> Result<(), Flaw> {
    // Time, whether a VM comes then, the type whose cap it counts against, and its price.
    let mut changes: Vec<(Millis, bool, Option<usize>, f64)> = Vec::new();
    let mut ends = plan.ends(problem).into_iter();
    for (host, end) in problem.hosts.iter().zip(&mut ends) {
        let end = host.running.iter().map(|run| run.end).fold(end, Millis::max);
        changes.extend(host.rent.map(|rent| (end, false, host.returns_to, rent.billing.price_per_hour)));
    }
    for (vm, end) in plan.vms.iter().zip(ends) {
        let price = problem.vm_types[vm.vm_type].billing.price_per_hour;
        changes.extend([(vm.launch, true, Some(vm.vm_type), price), (end, false, Some(vm.vm_type), price)]);
    }
    changes.sort_by_key(|(time, comes, ..)| (*time, *comes));
    let mut left: Vec<i64> = problem.vm_types.iter().map(|offer| offer.available.into()).collect();
    let mut rent_left = problem.rent_per_hour_left;
    for (_, comes, vm_type, price) in changes {
        rent_left += if comes { -price } else { price };
        let Some(vm_type) = vm_type else { continue };
        left[vm_type] += if comes { -1 } else { 1 };
        if left[vm_type] < 0 {
            return Err(Flaw::TooManyVms(vm_type));
        } else if comes && price > 0.0 && rent_left < -1e-6 {
            return Err(Flaw::Ceiling);
        }
    }
    Ok(())
}

/// Checks each limit whenever a task starts under it. A skew is held against the domains of own nodes, since a plan
/// does not say when an idle VM goes.
pub fn limits(problem: &Problem, plan: &Plan) -> Result<(), Flaw> {
    if problem.limits.is_empty() {
        return Ok(());
    }
    // For each limit: time, whether a task starts then, its domain, and what it takes.
    let mut changes: Vec<Vec<(Millis, bool, Domain, i64)>> = vec![Vec::new(); problem.limits.len()];
    let mut enter = |set: usize, place: Place, start: Millis, finish: Millis| {
        for claim in &problem.sets[set].claims {
            let Some(domain) = problem.limits[claim.limit].domain_of(place) else { continue };
            changes[claim.limit].extend([(start, true, domain, claim.each), (finish, false, domain, -claim.each)]);
        }
    };
    for host in &problem.hosts {
        host.running
            .iter()
            .for_each(|run| run.set.into_iter().for_each(|set| enter(set, host.place, Millis::MIN, run.end)));
    }
    for task in &plan.assignments {
        let new = |vm: &super::Rental| Place {
            id: problem.next_host + (task.host - problem.hosts.len()) as HostId,
            vm_type: Some(vm.vm_type),
        };
        let place = plan.rental(problem, task.host).map_or_else(|| problem.hosts[task.host].place, new);
        enter(problem.groups[task.group].set, place, task.start, task.finish);
    }
    for (limit, changes) in problem.limits.iter().zip(&mut changes) {
        changes.sort_unstable();
        let mut held: BTreeMap<Domain, i64> = limit.others.clone();
        for moment in changes.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            for (_, _, domain, amount) in moment {
                let sum = held.entry(*domain).or_default();
                *sum = sum.saturating_add(*amount);
                if *sum == 0 && !moment[0].1 && !limit.others.contains_key(domain) {
                    held.remove(domain);
                }
            }
            if moment[0].1 && moment[0].0 > Millis::MIN {
                let counted = held.iter().filter(|_| limit.least_domains.is_some());
                let floor = || {
                    limit.floor(counted.map(|(at, sum)| if limit.others.contains_key(at) { *sum } else { i64::MAX }))
                };
                let most = limit.most.saturating_add(if limit.least_domains.is_some() { floor() } else { 0 });
                if moment.iter().any(|(_, _, domain, _)| held[domain] > most) {
                    return Err(Flaw::Limit(limit.name.clone()));
                }
            }
        }
    }
    Ok(())
}
