//! Shapes that cut every machine into the same lanes can share them, and are planned together.

use std::cmp::Reverse;

use crate::planner::{Problem, Resources};

pub struct Class {
    /// Stands for the class in placement rules.
    pub shape: usize,
    /// Enough for any of its tasks.
    pub demand: Resources,
    pub groups: Vec<usize>,
}

/// Classes that cannot rent come first, as they have nowhere else to go; then the most urgent.
pub fn of(problem: &Problem) -> Vec<Class> {
    let mut capacities: Vec<Resources> = problem.hosts.iter().map(|host| host.capacity).collect();
    capacities.extend(problem.vm_types.iter().map(|offer| offer.capacity));
    capacities.sort_unstable();
    capacities.dedup();
    let cut_alike = |a: &Resources, b: &Resources| capacities.iter().all(|size| size.copies_of(a) == size.copies_of(b));

    let mut classes: Vec<Class> = Vec::new();
    let mut class_of = Vec::new();
    for (index, shape) in problem.shapes.iter().enumerate() {
        let shared = classes.iter().position(|class| {
            let (other, both) = (&problem.shapes[class.shape], class.demand.combine(&shape.demand, i64::max));
            class.demand.milli_cpus() == shape.demand.milli_cpus()
                && (&other.hosts, &other.vm_types) == (&shape.hosts, &shape.vm_types)
                && cut_alike(&both, &class.demand)
                && cut_alike(&both, &shape.demand)
        });
        class_of.push(shared.unwrap_or(classes.len()));
        match shared {
            Some(class) => classes[class].demand = classes[class].demand.combine(&shape.demand, i64::max),
            None => classes.push(Class { shape: index, demand: shape.demand, groups: Vec::new() }),
        }
    }
    for group in problem.punctual_groups() {
        classes[class_of[problem.set_of(group).shape]].groups.push(group);
    }
    for class in &mut classes {
        class.groups.sort_by_key(|&group| (problem.groups[group].deadline, Reverse(problem.groups[group].work)));
    }
    classes.retain(|class| !class.groups.is_empty());
    classes.sort_by_key(|class| {
        (!problem.shapes[class.shape].vm_types.is_clear(), problem.groups[class.groups[0]].deadline)
    });
    classes
}
