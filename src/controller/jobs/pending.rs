//! Pods that have not started: how long each is waited for, and what follows for its job.

use super::faults::BadEnd;
use super::job::{Job, TaskPod, Witness};
use super::proof::START_GRACE;
use crate::api::VM_TYPE_LABEL;
use crate::controller::cluster::{Cluster, KnownNode};
use crate::controller::effects::PodKey;
use crate::controller::pod::{
    AWAITS_VOLUME, Blame, CANNOT_PULL, CANNOT_START, GATED, Outcome, Progress, UNSCHEDULABLE,
};
use crate::controller::step::Step;
use crate::planner::{HOUR, Millis, SECOND};

/// The scheduler's cache may lag behind a pod that has just ended, and it backs off for up to ten seconds.
const SCHEDULING_GRACE: Millis = 12 * SECOND;
const PULL_GRACE: Millis = 30 * SECOND;
/// A pod that has not started by then holds up its job's renting, and is told of.
const STALL: Millis = 5 * SECOND;
const LEAST_GRACE: Millis = 3 * SECOND;
const STARTING: &str = "PodsStarting";

#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Gate,
    Volume,
    Scheduler,
    /// The scheduler has turned it down.
    Room,
    Kubelet,
    /// With the reason why the kubelet cannot start one.
    Container(&'static str),
}

impl Wait {
    fn of(pod: &TaskPod) -> Option<Self> {
        Some(match pod.progress {
            _ if pod.is_unwanted || pod.is_deleting => return None,
            Progress::Running | Progress::Ended(_) => return None,
            Progress::Gated | Progress::Queued => Self::Scheduler,
            Progress::Starting => Self::Kubelet,
            Progress::Stuck(GATED, _) => Self::Gate,
            Progress::Stuck(AWAITS_VOLUME, _) => Self::Volume,
            Progress::Stuck(UNSCHEDULABLE, _) => Self::Room,
            Progress::Stuck(reason, _) => Self::Container(reason),
        })
    }

    /// It ends when someone else acts, wherever the pod is to run.
    fn is_for_others(self) -> bool {
        matches!(self, Self::Gate | Self::Volume | Self::Scheduler)
    }

    /// `boot` is set for a VM that is paid for with no proof: it waits about as long as another would take to get.
    fn grace(self, boot: Option<Millis>) -> Millis {
        let (usual, on_trial) = match self {
            Self::Gate | Self::Container(_) => (PULL_GRACE, boot.map(|boot| boot.max(LEAST_GRACE))),
            Self::Volume => (START_GRACE, boot.map(|boot| boot.saturating_mul(10).max(PULL_GRACE))),
            Self::Scheduler => (START_GRACE, boot.map(|boot| boot.max(SCHEDULING_GRACE))),
            Self::Room => (SCHEDULING_GRACE, None),
            Self::Kubelet => (START_GRACE, None),
        };
        on_trial.map_or(usual, |grace| grace.min(usual))
    }
}

/// A condition's reason and message.
fn complaint(progress: &Progress, is_overdue: bool) -> (&'static str, String) {
    match progress {
        Progress::Stuck(reason, cause) => (reason, cause.clone()),
        Progress::Starting if is_overdue => {
            (CANNOT_START, "a pod did not start within 15 minutes; see its events".into())
        }
        Progress::Starting => (STARTING, "Its pods wait for their images or volumes; see their events.".into()),
        _ => {
            let cause = "Its pods wait for a scheduler to bind them; see their schedulerName and their events.";
            (if is_overdue { UNSCHEDULABLE } else { STARTING }, cause.into())
        }
    }
}

impl Job {
    pub(super) fn has_run(&self) -> bool {
        self.proof.exists()
            || self.live_pods().any(|(_, pod)| pod.progress == Progress::Running)
            || !self.record.succeeded.is_clear()
    }

    /// `boot_of` has a VM type's boot time.
    pub(super) fn review_pending_pods(
        &mut self,
        cluster: &Cluster,
        boot_of: &impl Fn(&str) -> Option<Millis>,
        step: &mut Step,
    ) {
        let has_run = self.has_run();
        let pending = self.pods.iter().filter(|(_, pod)| pod.progress != Progress::Gated && !pod.backoff.is_busy());
        for (key, wait) in pending.filter_map(|(key, pod)| Some((*key, Wait::of(pod)?))).collect::<Vec<_>>() {
            let pod = &self.pods[&key];
            let node = pod.node.as_ref().and_then(|name| cluster.node(name));
            let boot = node.and_then(|node| boot_of(node.view.labels.get(VM_TYPE_LABEL)?)).filter(|_| !has_run);
            let grace = match pod.witness {
                // The cause may be gone for new pods only, so even this one is replaced in time.
                Some(_) if !self.proof.has_start_since(pod.since, false) => START_GRACE,
                _ => wait.grace(boot).max(if wait.is_for_others() { self.proof.patience() } else { 0 }),
            };
            let is_overdue = step.is_due(pod.since + grace);
            self.block_if_telling(key, wait, is_overdue, has_run, step.now);
            if is_overdue && !self.keep_as_witness(key, wait, has_run, step) {
                self.withdraw(key, wait, node, has_run, step.now);
            }
        }
        self.review_proof(has_run, step);
        // With no pod left that could show the cause to be gone, only another try can.
        let mut live = self.pods.values().filter(|pod| pod.is_live());
        let is_left_to_vms = live.clone().any(|pod| pod.is_unpinned && pod.witness.is_some());
        let may_recover = has_run || is_left_to_vms || live.next().is_none();
        self.blockers.expire(may_recover, has_run, is_left_to_vms, step);
    }

    /// Where other pods run, one that is stuck says more of its node or its task than of its job.
    fn block_if_telling(&mut self, key: PodKey, wait: Wait, is_overdue: bool, has_run: bool, now: Millis) {
        let is_telling = match wait {
            Wait::Room => is_overdue && !has_run,
            Wait::Container(_) => is_overdue || !has_run,
            _ => is_overdue,
        };
        if is_telling {
            let (reason, cause) = complaint(&self.pods[&key].progress, true);

            self.blockers.block(reason, cause, if has_run { u32::MAX } else { 1 }, self.record.cost() > 0.0, now);
        }
    }

    /// One pod stays where that costs nothing, for the cluster to keep trying and for the user to look at.
    fn keep_as_witness(&mut self, key: PodKey, wait: Wait, has_run: bool, step: &mut Step) -> bool {
        let pod = &self.pods[&key];
        let is_unexplained = !self.proof.has_start_since(pod.since, false) && !step.is_due(pod.since + START_GRACE);
        let witness = match wait {
            _ if !is_unexplained || self.live_pods().any(|(_, pod)| pod.witness.is_some()) => return false,
            _ if wait.is_for_others() => {
                if pod.is_on_vm {
                    Witness::Parked
                } else {
                    Witness::OnItsNode
                }
            }
            Wait::Room if pod.is_unpinned && !has_run => Witness::Parked,
            Wait::Container(_) if !pod.is_on_vm && !has_run => Witness::OnItsNode,
            _ => return false,
        };
        if wait == Wait::Room {
            self.blockers.avoid_own_nodes(step.now);
        }
        self.pods.entry(key).and_modify(|pod| pod.witness = Some(witness));
        true
    }

    fn withdraw(&mut self, key: PodKey, wait: Wait, node: Option<&KnownNode>, has_run: bool, now: Millis) {
        let Some(pod) = self.pods.get_mut(&key) else { return };
        pod.is_unwanted = true;
        let is_alone = pod.later_tasks.is_empty();
        let (is_pinned_to_own, (_, cause)) = (!pod.is_unpinned && !pod.is_on_vm, complaint(&pod.progress, true));
        // Other tasks start from the same image, so this one's own arguments or environment are at fault.
        let is_suspect = self.record.retries.get(&key.0).is_some_and(|retry| retry.suspicion > 0);
        if wait == Wait::Container(CANNOT_START)
            && is_alone
            && (is_suspect || self.proof.has_start_since(pod.started, false))
        {
            self.enter_bad_end(key, BadEnd::loss(CANNOT_START, cause, Blame::Likely), true, now);
        } else {
            self.enter(key, Outcome::Rejected, now);
        }
        if wait == Wait::Room && is_pinned_to_own {
            self.blockers.unpin(now);
        }
        let blames_node =
            matches!(wait, Wait::Room | Wait::Kubelet) || (wait == Wait::Container(CANNOT_PULL) && has_run);
        if let Some(node) = node.filter(|_| blames_node) {
            // One VM may be at fault by itself. A second shows that renting more would not help.
            let vm_type = node.view.labels.get(VM_TYPE_LABEL);
            if let Some(vm_type) = vm_type.filter(|_| has_run && self.blockers.has_avoided_other_than(&node.view.name))
            {
                self.blockers.avoid_type(vm_type, now + HOUR);
            }
            self.blockers.avoid_node(&node.view.name, now);
        }
    }

    fn review_proof(&mut self, has_run: bool, step: &mut Step) {
        let (mut is_awaited, mut oldest) = (false, None::<&TaskPod>);
        for pod in self.pods.values().filter(|pod| Wait::of(pod).is_some() && pod.place().is_some()) {
            is_awaited |= !has_run;
            if !self.proof.has_start_since(pod.started + STALL, pod.is_on_vm) && step.is_due(pod.started + STALL) {
                oldest = oldest.filter(|oldest| oldest.started <= pod.started).or(Some(pod));
            }
        }
        let waits_for = oldest.map(|pod| complaint(&pod.progress, false));
        self.proof.is_awaited = is_awaited || waits_for.is_some();
        // Messages name the pod, so the first one stays.
        if waits_for.as_ref().map(|(reason, _)| reason) != self.proof.waits_for.as_ref().map(|(reason, _)| reason) {
            self.proof.waits_for = waits_for;
        }
    }
}
