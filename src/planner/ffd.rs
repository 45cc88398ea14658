//! The paper's baseline, First Fit Decreasing: the longest task goes to the first core where it is on time.

use std::cmp::Reverse;

use super::draft::Draft;
use super::{Millis, NEVER, Plan, late};

pub fn plan(mut draft: Draft) -> Plan {
    let problem = draft.problem;
    let mut groups: Vec<usize> = problem.punctual_groups().collect();
    groups.sort_by_key(|&group| Reverse(problem.groups[group].work));
    // Each site in order, with a time before which nothing can start on it.
    let mut sites: Vec<(usize, Millis)> =
        draft.hosts_by_capacity().into_iter().map(|site| (site, problem.now)).collect();
    let speeds = problem.hosts.iter().map(|host| host.speed).chain(problem.vm_types.iter().map(|offer| offer.speed));
    let fastest = speeds.fold(f64::MIN_POSITIVE, f64::max);
    let mut any_cpu = super::Resources::default();
    any_cpu.0[0] = 1;
    for group in groups {
        let latest_anywhere = problem.latest_start(group, fastest);
        // Sites that refused one task of the group refuse the rest.
        let mut at = 0;
        while draft.left[group] > 0 {
            at += sites[at..].iter().take_while(|(_, free)| *free > latest_anywhere).count();
            if at == sites.len() {
                let Some(vm_type) = draft.best_value(|vm_type| problem.on_time_on_new(group, vm_type)) else { break };
                sites.push((draft.rent(vm_type), problem.now));
            }
            let site = sites[at].0;
            match first_core(&draft, group, site) {
                Some(start) => draft.assign(group, site, start),
                None => at += 1,
            }
            if let Some(entry) = sites.get_mut(at).filter(|entry| entry.0 == site) {
                entry.1 = draft.sites[site].slots.earliest(&any_cpu).unwrap_or(NEVER);
            }
        }
    }
    late::finish(draft)
}

/// Cores have no numbers here. The fullest that fits stands for the first, which first fit fills first.
fn first_core(draft: &Draft, group: usize, site: usize) -> Option<Millis> {
    let (problem, host) = (draft.problem, &draft.sites[site]);
    let latest = problem.groups[group].deadline.min(host.expires()) - problem.duration(group, host.speed);
    let starts = host.slots.starts(problem.demand(group));
    starts.take_while(|start| *start <= latest).last().filter(|_| draft.admits(problem.set_of(group).shape, site))
}
