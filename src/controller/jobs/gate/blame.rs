//! Whose fault it is that a pod came to nothing: the task's, the node's or its VM type's. Only this decides that.
//!
//! A place is blamed only where the job's pods do well elsewhere. What the controller itself does to a pod, as for a
//! cap or a drain, is no incident at all.

use std::collections::{BTreeMap, BTreeSet};

use super::avoided::Avoided;
use crate::planner::{Millis, SECOND};

/// A quick failure weighs two, and another one. From this weight in a row, retries keep off a node,
const DOUBTFUL: u32 = 2;
/// and from this one it is rested.
const BAD: u32 = 6;
/// A task may outlive one VM by hanging. After this many, it is too long for the type.
const MOST_EXPIRIES: u32 = 2;

#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub node: &'a str,
    /// An own node has none.
    pub vm_type: Option<&'a str>,
}

#[derive(Clone, Copy)]
pub enum Incident {
    /// The pod was decided on at `started`, and its task failed after so long.
    Failed { started: Millis, took: Millis, is_quick: bool, is_first_try: bool },
    /// The kubelet or the scheduler would not have the pod there, or it never started there.
    NotStarted { others_start: bool },
    /// Its image could not be pulled, and no other pod has started since, so the registry may be down.
    NotPulled,
    /// The VM's `maxLifetime` ended under this task.
    Outlived { task: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Culprit {
    Task,
    Node,
    VmType,
}

#[derive(Default)]
pub struct Blame {
    /// These nodes have failed pods, and no later one has done well there.
    streaks: BTreeMap<String, Streak>,
    /// Each type has had these bad VMs since a pod last did well on one.
    bad_vms: BTreeMap<String, BTreeSet<String>>,
    /// Each task has outlived so many VMs, the last of this type.
    expiries: BTreeMap<u32, (u32, String)>,
}

struct Streak {
    vm_type: Option<String>,
    weight: u32,
    /// Its first pod was decided on at this time.
    since: Millis,
    longest: Millis,
    /// The node has been rested so often, and last had this weight then.
    rests: u32,
    rested_at: u32,
    is_named: bool,
}

impl Blame {
    pub fn judge(&mut self, site: Site, incident: Incident, avoided: &mut Avoided, now: Millis) -> Culprit {
        match incident {
            Incident::Failed { started, took, is_quick, is_first_try } => {
                let vm_type = site.vm_type.map(String::from);
                let fresh =
                    Streak { vm_type, weight: 0, since: started, longest: 0, rests: 0, rested_at: 0, is_named: false };
                let streak = self.streaks.entry(site.node.into()).or_insert(fresh);
                streak.weight = streak.weight.saturating_add(1 + u32::from(is_quick));
                streak.longest = streak.longest.max(took);
                // Only a first try is free, so that no task can fail for ever.
                if streak.is_named && is_first_try { Culprit::Node } else { Culprit::Task }
            }
            Incident::NotStarted { others_start } => {
                avoided.avoid_node(site.node, now);
                if others_start { self.blame_vm(site, avoided, now) } else { Culprit::Node }
            }
            Incident::NotPulled => {
                avoided.rest_node(site.node, 10 * SECOND, now);
                Culprit::Node
            }
            Incident::Outlived { task } => {
                let (times, vm_type) = self.expiries.entry(task).or_default();
                (*times, *vm_type) = (*times + 1, site.vm_type.unwrap_or_default().into());
                Culprit::Task
            }
        }
    }

    /// One VM may be at fault by itself. A second shows that renting more of its type would not help.
    fn blame_vm(&mut self, site: Site, avoided: &mut Avoided, now: Millis) -> Culprit {
        let Some(vm_type) = site.vm_type else { return Culprit::Node };
        let bad = self.bad_vms.entry(vm_type.into()).or_default();
        if !bad.insert(site.node.into()) || bad.len() < 2 {
            return Culprit::Node;
        }
        avoided.avoid_type(vm_type, now);
        Culprit::VmType
    }

    /// A pod that was decided on at `started` has succeeded, or has `lasted` so long and runs on.
    pub fn note_sound(&mut self, site: Site, started: Millis, lasted: Option<Millis>, avoided: &mut Avoided) {
        let clears =
            |streak: &Streak| started >= streak.since && lasted.is_none_or(|time| time > 2 * streak.longest + SECOND);
        let streak = self.streaks.get(site.node);
        if streak.is_some_and(clears) {
            self.streaks.remove(site.node);
            avoided.forgive_node(site.node);
        }
        if let Some(vm_type) = site.vm_type.filter(|_| lasted.is_none()) {
            self.bad_vms.remove(vm_type);
        }
    }

    pub fn has_doubts(&self) -> bool {
        !self.streaks.is_empty()
    }

    pub fn is_doubtful(&self, node: &str) -> bool {
        self.streaks.get(node).is_some_and(|streak| streak.weight >= DOUBTFUL)
    }

    /// Each comes with whether it is a VM.
    pub fn doubtful_nodes(&self) -> impl Iterator<Item = (&str, bool)> {
        let doubtful = self.streaks.iter().filter(|(_, streak)| streak.weight >= DOUBTFUL);
        doubtful.map(|(node, streak)| (node.as_str(), streak.vm_type.is_some()))
    }

    /// It rests the nodes that fail every pod, if the job `has_elsewhere` to go, or `may_rent` in place of a VM.
    /// Once it is also known to work, it returns each such node once.
    pub fn review(
        &mut self,
        has_elsewhere: bool,
        may_rent: bool,
        works: bool,
        avoided: &mut Avoided,
        now: Millis,
    ) -> Vec<String> {
        let mut named = Vec::new();
        for (node, streak) in self.streaks.iter_mut().filter(|(_, streak)| streak.weight >= BAD) {
            if !(has_elsewhere || (may_rent && streak.vm_type.is_some())) {
                continue;
            }
            if streak.weight > streak.rested_at && avoided.rest_node(node, (15 * SECOND) << streak.rests.min(8), now) {
                streak.rests += 1;
            }
            streak.rested_at = streak.weight;
            if works && !std::mem::replace(&mut streak.is_named, true) {
                named.push((node.clone(), streak.vm_type.clone()));
            }
        }
        for (node, vm_type) in &named {
            self.blame_vm(Site { node, vm_type: vm_type.as_deref() }, avoided, now);
        }
        named.into_iter().map(|(node, _)| node).collect()
    }

    /// Each of these tasks is too long for a VM of this type.
    pub fn overlong_tasks(&self) -> impl Iterator<Item = (u32, &str)> {
        let overlong = self.expiries.iter().filter(|(_, (times, _))| *times >= MOST_EXPIRIES);
        overlong.map(|(task, (_, vm_type))| (*task, vm_type.as_str()))
    }

    /// These types are too short-lived for the job's tasks in general, of which so many have `succeeded`.
    pub fn short_lived_types(&self, succeeded: impl Fn() -> usize) -> impl Iterator<Item = &str> {
        let is_the_rule = !self.expiries.is_empty() && self.expiries.len() > succeeded();
        self.expiries.values().filter(move |_| is_the_rule).map(|(_, vm_type)| vm_type.as_str())
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.bad_vms.remove(vm_type);
        self.expiries.retain(|_, (_, outlived)| outlived != vm_type);
    }

    /// It forgets the nodes that are no more.
    pub fn retain(&mut self, exists: impl Fn(&str) -> bool) {
        self.streaks.retain(|node, _| exists(node));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICK: Incident = Incident::Failed { started: 0, took: 100, is_quick: true, is_first_try: true };

    fn fail(blame: &mut Blame, avoided: &mut Avoided, node: &str, vm_type: Option<&str>) -> Culprit {
        [0; 3].map(|now| blame.judge(Site { node, vm_type }, QUICK, avoided, now))[2]
    }

    #[test]
    fn a_node_is_blamed_only_once_the_job_works_elsewhere() {
        let (mut blame, mut avoided) = (Blame::default(), Avoided::default());
        fail(&mut blame, &mut avoided, "a", None);
        assert!(blame.review(false, false, false, &mut avoided, 0).is_empty() && avoided.exclusions().nodes.is_empty());
        assert_eq!(fail(&mut blame, &mut avoided, "a", None), Culprit::Task);
        assert_eq!(blame.review(true, true, true, &mut avoided, 0), ["a"]);
        assert_eq!(
            (fail(&mut blame, &mut avoided, "a", None), avoided.exclusions().nodes),
            (Culprit::Node, vec!["a".into()])
        );
        blame.note_sound(Site { node: "a", vm_type: None }, 1, None, &mut avoided);
        assert!(!blame.has_doubts() && avoided.exclusions().nodes.is_empty());
    }

    #[test]
    fn a_type_is_blamed_for_its_second_bad_vm_unless_another_has_done_well_between() {
        for has_good_vm in [false, true] {
            let (mut blame, mut avoided) = (Blame::default(), Avoided::default());
            for vm in ["first", "second"] {
                assert!(avoided.exclusions().types.is_empty());
                if has_good_vm {
                    blame.note_sound(Site { node: "good", vm_type: Some("small") }, 0, None, &mut avoided);
                }
                fail(&mut blame, &mut avoided, vm, Some("small"));
                blame.review(true, true, true, &mut avoided, 0);
            }
            assert_eq!(avoided.exclusions().types.is_empty(), has_good_vm);
        }
    }
}
