//! Pods that have not started: how long each is waited for, and what follows for its job.

use super::Parts;
use super::task_pod::{Kept, Stage, Stop, TaskPod};
use crate::api::VM_TYPE_LABEL;
use crate::controller::catalog::Catalog;
use crate::controller::cluster::Cluster;
use crate::controller::effects::PodKey;
use crate::controller::jobs::gate::{Blocker, Incident, LONG_STALL, LONGEST_MOMENT, STALL, START_GRACE, Stall};
use crate::controller::jobs::tasks::BadEnd;
use crate::controller::pod::{
    AWAITS_VOLUME, CANNOT_PULL, CANNOT_START, GATED, Outcome, Progress, Suspicion, UNSCHEDULABLE,
};
use crate::controller::step::Step;
use crate::planner::{Millis, SECOND};

/// The scheduler's cache may lag behind a pod that has just ended, and it backs off for up to ten seconds.
const SCHEDULING_GRACE: Millis = 12 * SECOND;
const PULL_GRACE: Millis = 30 * SECOND;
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
    /// The kubelet cannot start a container, for this reason.
    Container(&'static str),
}

impl Wait {
    fn of(pod: &TaskPod) -> Option<Self> {
        Some(match *pod.progress() {
            _ if pod.stage() != Stage::Wanted => return None,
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

    /// Where other pods run, one that is stuck says more of its node or its task than of its job.
    fn is_telling(self, is_overdue: bool, has_run: bool) -> bool {
        match self {
            Self::Room => is_overdue && !has_run,
            Self::Container(_) => is_overdue || !has_run,
            _ => is_overdue,
        }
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

/// It returns a condition's reason and message.
pub fn complaint(progress: &Progress, is_overdue: bool) -> (&'static str, String) {
    match progress {
        Progress::Stuck(reason, cause) => (reason, cause.clone()),
        Progress::Starting if is_overdue => {
            (CANNOT_START, "a pod did not start within 15 minutes; see its events".into())
        }
        Progress::Starting => (
            STARTING,
            "Its pods are on their nodes, and wait for their images, volumes or sandboxes; see their events.".into(),
        ),
        _ => {
            let cause = "Its pods wait for a scheduler to bind them; see their schedulerName and their events.";
            (if is_overdue { UNSCHEDULABLE } else { STARTING }, cause.into())
        }
    }
}

fn has_run(Parts { tasks, pods, gate, .. }: &Parts) -> bool {
    gate.proof().exists()
        || pods.any_live(|pod| *pod.progress() == Progress::Running)
        || !tasks.record().succeeded.is_clear()
}

pub fn review(parts: &mut Parts, cluster: &Cluster, catalog: &Catalog, step: &mut Step) {
    let has_run = has_run(parts);
    let pending = parts.pods.iter().filter(|(_, pod)| *pod.progress() != Progress::Gated && !pod.is_in_a_call());
    for (key, wait) in pending.filter_map(|(key, pod)| Some((key, Wait::of(pod)?))).collect::<Vec<_>>() {
        let (Some(pod), proof) = (parts.pods.get(key), parts.gate.proof()) else { continue };
        let node = pod.node().and_then(|name| cluster.node(name));
        let boot = node.and_then(|node| catalog.boot_time(node.view.labels.get(VM_TYPE_LABEL)?)).filter(|_| !has_run);
        let grace = if pod.is_kept() && !proof.has_start_since(pod.since(), false) {
            // The cause may be gone for new pods only, so even this one is replaced in time.
            START_GRACE
        } else {
            wait.grace(boot).max(if wait.is_for_others() { proof.patience() } else { 0 })
        };
        let is_overdue = step.is_due(pod.since() + grace);
        if wait.is_telling(is_overdue, has_run) {
            let ((reason, message), most_pods) = (complaint(pod.progress(), true), if has_run { u32::MAX } else { 1 });
            parts
                .gate
                .block(Blocker { reason, message, task: None, most_pods, since: step.now }, parts.tasks.has_spent());
        }
        if is_overdue && !keep(parts, key, wait, has_run, step) {
            withdraw(parts, key, wait, has_run, step.now);
        }
    }
    review_proof(parts, step);
    let is_left_to_vms = parts.pods.any_live(|pod| pod.is_unpinned() && pod.is_kept());
    parts.gate.expire(has_run, parts.pods.any_live(|_| true), is_left_to_vms, step);
}

/// One pod stays where that costs nothing, for the cluster to keep trying and for the user to look at.
fn keep(Parts { pods, gate, .. }: &mut Parts, key: PodKey, wait: Wait, has_run: bool, step: &mut Step) -> bool {
    let has_kept_one = pods.any_live(TaskPod::is_kept);
    let Some(pod) = pods.get_mut(key) else { return false };
    let is_unexplained = !gate.proof().has_start_since(pod.since(), false) && !step.is_due(pod.since() + START_GRACE);
    pod.keep(match wait {
        _ if !is_unexplained || has_kept_one => return false,
        _ if wait.is_for_others() && pod.is_on_vm() => Kept::Unbound,
        _ if wait.is_for_others() => Kept::OnItsNode,
        Wait::Room if pod.is_unpinned() && !has_run => Kept::Unbound,
        Wait::Container(_) if !pod.is_on_vm() && !has_run => Kept::OnItsNode,
        _ => return false,
    });
    if wait == Wait::Room {
        gate.avoided_mut().avoid_own_nodes(step.now);
    }
    true
}

fn withdraw(parts: &mut Parts, key: PodKey, wait: Wait, has_run: bool, now: Millis) {
    let Parts { job, tasks, pods, gate, .. } = parts;
    let Some(pod) = pods.get_mut(key) else { return };
    pod.stop(Stop::NeverStarted);
    // Other tasks start from the same image, so this one's own arguments or environment are at fault.
    let is_suspect = tasks.record().retries.get(&key.0).is_some_and(|retry| retry.suspicion > 0)
        || gate.proof().has_start_since(pod.started(), false);
    if wait == Wait::Container(CANNOT_START) && pod.later_tasks().is_empty() && is_suspect {
        let (_, cause) = complaint(pod.progress(), true);
        tasks.enter_bad_end(job, key, BadEnd::loss(CANNOT_START, cause, Suspicion::Likely, true), now);
    } else {
        tasks.enter(job, key, Outcome::Rejected, now);
    }
    if wait == Wait::Room && !pod.is_unpinned() && !pod.is_on_vm() {
        gate.avoided_mut().unpin(now);
    }
    let incident = match wait {
        Wait::Room | Wait::Kubelet => Incident::NotStarted { others_start: has_run },
        Wait::Container(CANNOT_PULL) if gate.proof().has_start_since(pod.since(), false) => {
            Incident::NotStarted { others_start: true }
        }
        Wait::Container(CANNOT_PULL) if has_run => Incident::NotPulled,
        _ => return,
    };
    gate.blame(pod.site(), incident, now);
}

fn review_proof(Parts { job, tasks, pods, gate, .. }: &mut Parts, step: &mut Step) {
    // A task that fails at once also runs for a moment, in which a whole burst would be rented.
    let moment = ((job.deadline() - job.created()) / 40).clamp(0, LONGEST_MOMENT);
    let mut running = pods.iter().filter_map(|(_, pod)| pod.running_since());
    if gate.proof().is_untried()
        && (!tasks.record().succeeded.is_clear() || running.any(|since| step.is_due(since + moment)))
    {
        gate.proof_mut().note_lasted();
    }
    let is_untried = gate.proof().is_untried() && pods.any_live(|pod| pod.is_wanted() && pod.place().is_some());
    let mut oldest = None::<&TaskPod>;
    for (_, pod) in pods.iter().filter(|(_, pod)| Wait::of(pod).is_some() && pod.place().is_some()) {
        let stalls_at = pod.started() + STALL;
        if !gate.proof().has_start_since(stalls_at, pod.is_on_vm()) && step.is_due(stalls_at) {
            oldest = oldest.filter(|oldest| oldest.started() <= pod.started()).or(Some(pod));
        }
    }
    let stall = oldest.map(|pod| {
        let (reason, message) = complaint(pod.progress(), false);
        Stall { reason, message, is_long: step.is_due(pod.started() + LONG_STALL) }
    });
    gate.proof_mut().review(is_untried, stall);
}
