//! Places the tasks that an algorithm could not fit by their deadlines.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::draft::{Draft, Vacancies};
use super::{NEVER, Plan};

/// Appends each remaining task where it finishes soonest. A new VM is rented only if the task would be late
/// elsewhere, and either the VM puts it on time or its group yields and so has no other way to catch up.
pub fn finish(mut draft: Draft) -> Plan {
    let problem = draft.problem;
    let mut groups: Vec<usize> = (0..problem.groups.len()).filter(|&group| draft.left[group] > 0).collect();
    groups.sort_by_key(|&index| {
        let group = &problem.groups[index];
        (group.yields, group.deadline, Reverse(group.work))
    });
    let mut by_shape: BTreeMap<usize, Vacancies> = BTreeMap::new();
    for group in groups {
        let (shape, deadline) = (problem.set_of(group).shape, problem.groups[group].deadline);
        while draft.left[group] > 0 {
            let vacancies =
                by_shape.entry(shape).or_insert_with(|| Vacancies::new(&draft, shape, 0..draft.sites.len()));
            let offer = vacancies.offers(&draft, group).min_by_key(|&(_, finish, site)| (finish, site));
            let finish = offer.map_or(NEVER, |(_, finish, _)| finish);
            let helps = |vm_type: usize| {
                problem.finish_on_new(group, vm_type).is_some_and(|rented| {
                    rented < finish && (rented <= deadline || problem.groups[group].yields || offer.is_none())
                })
            };
            let vm_type = if finish > deadline { draft.best_value(helps) } else { None };
            match (vm_type, offer) {
                (Some(vm_type), _) => {
                    let site = draft.rent(vm_type);
                    draft.assign(group, site, problem.now + problem.vm_types[vm_type].boot);
                    by_shape.values_mut().for_each(|vacancies| vacancies.add(&draft, site));
                }
                (None, Some((start, _, site))) => draft.assign(group, site, start),
                (None, None) => break,
            }
        }
    }
    draft.plan
}
