//! The nodes and VM types that have let a job down, and until when it keeps off them.

use std::collections::BTreeMap;

use crate::controller::step::Step;
use crate::planner::{MINUTE, Millis, SECOND};

const UNPINNED_FOR: Millis = 10 * MINUTE;

#[derive(Default)]
pub struct Avoided {
    /// An entry outlasts its time, so that the next time is longer.
    nodes: BTreeMap<String, Rest>,
    own_nodes: Option<Rest>,
    /// These nodes are silent, and the job can wait for them no longer.
    given_up: Vec<String>,
    types: BTreeMap<String, Rest>,
    /// Retries keep off these nodes, and only retries are waiting; and likewise for overlong tasks and these types.
    unfit: (Vec<String>, Vec<String>),
    unpinned_until: Millis,
}

#[derive(Clone, Copy, Default)]
struct Rest {
    until: Option<Millis>,
    times: u32,
}

/// Experience adds this to the rules of where a job may run.
#[derive(Default, PartialEq)]
pub struct Exclusions {
    /// Only one task may run at a time.
    pub is_on_trial: bool,
    pub own_nodes: bool,
    pub nodes: Vec<String>,
    pub types: Vec<String>,
}

fn resting(rests: &BTreeMap<String, Rest>) -> impl Iterator<Item = &String> {
    rests.iter().filter(|(_, rest)| rest.until.is_some()).map(|(name, _)| name)
}

impl Avoided {
    pub fn exclusions(&self) -> Exclusions {
        Exclusions {
            is_on_trial: false,
            own_nodes: self.own_nodes.is_some_and(|rest| rest.until.is_some()),
            nodes: resting(&self.nodes).chain(&self.given_up).chain(&self.unfit.0).cloned().collect(),
            types: resting(&self.types).chain(&self.unfit.1).cloned().collect(),
        }
    }

    pub fn avoid_node(&mut self, node: &str, now: Millis) {
        let rest = self.nodes.entry(node.to_owned()).or_default();
        *rest = Rest { until: Some(now + ((10 * SECOND) << rest.times.min(6))), times: rest.times + 1 };
    }

    pub fn note_given_up(&mut self, nodes: Vec<String>) {
        self.given_up = nodes;
    }

    pub fn avoid_own_nodes(&mut self, now: Millis) {
        self.own_nodes = Some(Rest { until: Some(now + UNPINNED_FOR), times: 1 });
    }

    /// It says whether the rest begins now.
    pub fn rest_node(&mut self, node: &str, length: Millis, now: Millis) -> bool {
        let until = &mut self.nodes.entry(node.to_owned()).or_default().until;
        let begins = until.is_none();
        until.get_or_insert(now + length);
        begins
    }

    pub fn forgive_node(&mut self, node: &str) {
        self.nodes.remove(node);
    }

    /// Each new try costs a VM, so the rests grow quickly.
    pub fn avoid_type(&mut self, vm_type: &str, now: Millis) {
        let rest = self.types.entry(vm_type.to_owned()).or_default();
        if rest.until.is_none() {
            *rest = Rest { until: Some(now + ((2 * MINUTE) << (2 * rest.times.min(5)))), times: rest.times + 1 };
        }
    }

    pub fn note_unfit(&mut self, nodes: Vec<String>, types: Vec<String>) {
        self.unfit = (nodes, types);
    }

    /// The scheduler knows a rule that the plan does not, so for a while it chooses among the own nodes.
    pub fn unpin(&mut self, now: Millis) {
        self.unpinned_until = now + UNPINNED_FOR;
    }

    pub fn is_unpinned(&self, now: Millis) -> bool {
        now < self.unpinned_until
    }

    pub fn note_pod_ran(&mut self, node: &str, is_on_vm: bool) {
        // While it is avoided, a pod that was sent there earlier proves little.
        self.nodes.retain(|name, rest| name != node || rest.until.is_some());
        self.own_nodes.take_if(|_| !is_on_vm);
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.types.remove(vm_type);
    }

    pub fn forgive_all(&mut self) {
        *self = Self { unpinned_until: self.unpinned_until, ..Self::default() };
    }

    pub fn expire(&mut self, step: &mut Step) {
        for rest in self.nodes.values_mut().chain(&mut self.own_nodes).chain(self.types.values_mut()) {
            rest.until.take_if(|until| step.is_due(*until));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_avoided_twice_as_long_each_time_until_a_pod_has_run_there() {
        let mut avoided = Avoided::default();
        let length = |avoided: &mut Avoided| {
            let mut step = Step::new(0, 0);
            avoided.avoid_node("a", 0);
            avoided.expire(&mut step);
            assert_eq!(avoided.exclusions().nodes, ["a"]);
            avoided.expire(&mut Step::new(step.wake_at, 0));
            assert!(avoided.exclusions().nodes.is_empty());
            step.wake_at
        };
        assert_eq!([length(&mut avoided), length(&mut avoided)], [10_000, 20_000]);
        avoided.note_pod_ran("a", false);
        assert_eq!(length(&mut avoided), 10_000);
    }
}
