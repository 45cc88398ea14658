//! Checks a plan against its problem, sharing no bookkeeping with the algorithms.

use super::{Millis, NEVER, Plan, Problem, Resources};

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
}

/// A late or unassigned task is no flaw: [`Plan::missed`] counts those.
pub fn verify(problem: &Problem, plan: &Plan) -> Result<(), Flaw> {
    let mut left: Vec<u32> = problem.groups.iter().map(|group| group.count).collect();
    // For each host: time, whether a task starts then, and its group.
    let mut changes: Vec<Vec<(Millis, bool, usize)>> = vec![Vec::new(); problem.hosts.len() + plan.vms.len()];
    for task in &plan.assignments {
        left[task.group] = left[task.group].checked_sub(1).ok_or(Flaw::Repeated(task.group))?;
        let shape = &problem.shapes[problem.groups[task.group].shape];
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
        let faults = [
            (!allowed, "is not allowed"),
            (task.start < ready, "starts too early"),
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
            let still_running = running.iter().filter(|(end, _)| *end > time);
            if starts && !(free - still_running.fold(Resources::default(), |sum, (_, held)| sum + *held)).holds(&demand)
            {
                return Err(Flaw::Oversubscribed(host));
            }
            free = if starts { free - demand } else { free + demand };
        }
    }
    verify_caps(problem, plan)
}

fn verify_caps(problem: &Problem, plan: &Plan) -> Result<(), Flaw> {
    let mut rent = 0.0;
    for (index, offer) in problem.vm_types.iter().enumerate() {
        let rented = plan.vms.iter().filter(|vm| vm.vm_type == index).count();
        if rented > offer.available as usize {
            return Err(Flaw::TooManyVms(index));
        }
        rent += rented as f64 * offer.billing.price_per_hour;
    }
    if rent > problem.rent_per_hour_left.max(0.0) + 1e-6 { Err(Flaw::Ceiling) } else { Ok(()) }
}
