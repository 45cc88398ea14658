//! What the cluster has refused a job, and when to try again. While a job has a blocker, nothing is rented for it.

use std::collections::BTreeMap;

use super::refusals::Refusals;
use crate::api::Condition;
use crate::controller::backoff::Backoff;
use crate::controller::pod::{AWAITS_VOLUME, CANNOT_PULL, CANNOT_START, GATED, UNSCHEDULABLE};
use crate::controller::step::Step;
use crate::planner::{HOUR, MINUTE, Millis, SECOND};

pub const QUOTA: &str = "QuotaExceeded";
pub const REFUSED: &str = "PodRefused";
/// Stands for them all among the avoided nodes. No node can have this name.
const OWN_NODES: &str = "*";
const UNPINNED_FOR: Millis = 10 * MINUTE;

#[derive(Default)]
pub struct Blockers {
    pub current: Option<Blocker>,
    /// A blocker that has expired before any pod has run. One task at a time may try again, on a VM if need be.
    pub on_trial: Option<Blocker>,
    /// When the last dry run that admission accepted was sent.
    pub admitted_at: Option<Millis>,
    /// A VM waits for a dry run from this time on.
    pub wanted_after: Millis,
    pub dry_run: Backoff,
    pub groups: Refusals,
    /// Since when a quota has refused pods that the plan knows it to have room for, and when it last did.
    pub quota_lag: Option<(Millis, Millis)>,
    /// Blockers that came after money had been spent. Each makes the job wait longer before it rents again.
    costly: u32,
    rejections: u32,
    /// Until when, and how often it has been.
    nodes: BTreeMap<String, (Millis, u32)>,
    types: BTreeMap<String, Millis>,
    unpinned_until: Millis,
}

#[derive(Clone, Debug)]
pub struct Blocker {
    pub reason: &'static str,
    pub message: String,
    /// The task whose pod was refused.
    pub index: Option<u32>,
    most_pods: u32,
    since: Millis,
}

/// What experience adds to the rules of where a job may run.
#[derive(PartialEq)]
pub struct Exclusions {
    is_on_trial: bool,
    nodes: Vec<String>,
    types: Vec<String>,
}

impl Blocker {
    /// A dry run can tell when it is over.
    pub fn is_at_admission(&self) -> bool {
        matches!(self.reason, QUOTA | REFUSED)
    }
}

impl Blockers {
    /// Without this, each restart would rent again for an image that cannot be pulled.
    pub fn resume(on_track: Option<&Condition>, groups: Refusals) -> Self {
        let blocker = on_track.and_then(|condition| {
            let reason = [CANNOT_PULL, CANNOT_START, UNSCHEDULABLE, GATED, AWAITS_VOLUME]
                .into_iter()
                .find(|reason| *reason == condition.reason)?;
            let since = condition.last_transition_time.as_millisecond();
            Some(Blocker { reason, message: condition.message.clone(), index: None, most_pods: 1, since })
        });
        Self { current: blocker, groups, ..Self::default() }
    }

    /// An edit is the user's way of asking for another try.
    pub fn forgive(&mut self) {
        self.current.take_if(|blocker| !blocker.is_at_admission());
        (self.costly, self.on_trial) = (0, None);
        self.nodes.clear();
        self.types.clear();
    }

    /// Admission has had its say, so the size of a task is known, or the reason why there is none.
    pub fn has_answer(&self) -> bool {
        (self.admitted_at.is_some() && self.groups.unasked.is_empty()) || self.current.is_some()
    }

    pub fn most_pods(&self) -> Option<u32> {
        self.current.as_ref().map(|blocker| blocker.most_pods)
    }

    pub fn wants_dry_run(&self) -> bool {
        self.admitted_at.is_none_or(|at| at < self.wanted_after)
            || self.current.as_ref().is_some_and(Blocker::is_at_admission)
    }

    pub fn block(&mut self, reason: &'static str, message: String, most_pods: u32, has_spent: bool, now: Millis) {
        self.costly += u32::from(has_spent && self.current.is_none());
        self.on_trial = None;
        // Messages name the pod, so the first one stays, or each try would mean a write.
        let earlier = self.current.take().filter(|earlier| earlier.reason == reason);
        self.current = Some(Blocker {
            reason,
            message: earlier.map_or(message, |earlier| earlier.message),
            index: None,
            most_pods,
            since: now,
        });
    }

    fn hold_off(&self) -> Millis {
        if self.costly == 0 { 2 * SECOND } else { (MINUTE << (2 * (self.costly - 1)).min(12)).min(6 * HOUR) }
    }

    /// One admitted pod does not show that a quota has room for many. So pods may start at once, and VMs may be
    /// rented once none has been refused for a while.
    pub fn note_admitted(&mut self, sent: Millis) {
        self.admitted_at = Some(sent);
        let hold_off = self.hold_off();
        self.current.take_if(|blocker| {
            blocker.is_at_admission() && blocker.most_pods == u32::MAX && blocker.since + hold_off <= sent
        });
        if let Some(blocker) = self.current.as_mut().filter(|blocker| blocker.is_at_admission()) {
            blocker.most_pods = u32::MAX;
        }
    }

    pub fn note_pod_ran(&mut self, node: &str, is_on_vm: bool) {
        self.rejections = 0;
        // While it is avoided, a pod that was sent there earlier proves little.
        self.nodes.retain(|name, (until, _)| name != node || *until > 0);
        self.nodes.retain(|name, _| is_on_vm || name != OWN_NODES);
        self.note_cause_gone();
    }

    pub fn note_cause_gone(&mut self) {
        self.current.take_if(|blocker| !blocker.is_at_admission());
        self.on_trial = None;
    }

    /// The scheduler knows a rule that the plan does not, so for a while it chooses among the own nodes.
    pub fn unpin(&mut self, now: Millis) {
        self.unpinned_until = now + UNPINNED_FOR;
    }

    pub fn is_unpinned(&self, now: Millis) -> bool {
        now < self.unpinned_until
    }

    pub fn avoid_own_nodes(&mut self, now: Millis) {
        self.nodes.insert(OWN_NODES.into(), (now + UNPINNED_FOR, 1));
    }

    pub fn avoids_own_nodes(&self) -> bool {
        self.nodes.get(OWN_NODES).is_some_and(|(until, _)| *until > 0)
    }

    pub fn avoid_node(&mut self, node: &str, now: Millis) {
        let (until, times) = self.nodes.entry(node.to_owned()).or_default();
        *until = now + ((10 * SECOND) << (*times).min(6));
        *times += 1;
    }

    pub fn has_avoided_other_than(&self, node: &str) -> bool {
        self.nodes.keys().any(|avoided| avoided != node)
    }

    /// A kubelet may turn a pod down by chance. Several in a row, with none run between, mean that all would.
    pub fn note_rejection(&mut self, node: &str, cause: String, has_spent: bool, now: Millis) {
        self.avoid_node(node, now);
        self.rejections += 1;
        if self.rejections >= 3 {
            self.block(CANNOT_START, cause, u32::MAX, has_spent, now);
        }
    }

    pub fn avoid_type(&mut self, vm_type: &str, until: Millis) {
        self.types.insert(vm_type.to_owned(), until);
    }

    pub fn forgive_type(&mut self, vm_type: &str) {
        self.types.remove(vm_type);
    }

    pub fn avoided_nodes(&self) -> impl Iterator<Item = &String> {
        self.nodes.iter().filter(|(_, (until, _))| *until > 0).map(|(node, _)| node)
    }

    pub fn exclusions(&self) -> Exclusions {
        let (nodes, types) = (self.avoided_nodes().cloned().collect(), self.types.keys().cloned().collect());
        Exclusions { is_on_trial: self.on_trial.is_some(), nodes, types }
    }

    pub fn avoids_type(&self, vm_type: &str) -> bool {
        self.types.contains_key(vm_type)
    }

    /// Ends what has lasted long enough. A blocker of a pod's start ends if it
    /// `may_recover`: soon if only VMs are left to try, and later for each time that money has been lost.
    pub fn expire(&mut self, may_recover: bool, has_run: bool, is_left_to_vms: bool, step: &mut Step) {
        let hold_off = self.hold_off() * if has_run { 1 } else { 2 };
        let hold_off = if is_left_to_vms { hold_off } else { hold_off.max(MINUTE) };
        self.nodes.values_mut().filter(|(until, _)| step.is_due(*until)).for_each(|(until, _)| *until = 0);
        self.types.retain(|_, until| !step.is_due(*until));
        let is_over =
            |blocker: &mut Blocker| may_recover && !blocker.is_at_admission() && step.is_due(blocker.since + hold_off);
        if let Some(expired) = self.current.take_if(is_over) {
            self.on_trial = (!has_run).then_some(expired);
        }
    }
}
