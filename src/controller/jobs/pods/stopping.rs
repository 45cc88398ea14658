//! Gives up the pods that are no longer wanted, or must leave their node.

use super::Parts;
use super::known::Pods;
use super::task_pod::{Stage, Stop};
use crate::api::vm_type::Catalogued;

use crate::controller::jobs::tasks::Tasks;

use crate::controller::jobs::gate::{Blocker, Incident};
use crate::controller::pod::CANNOT_START;
use crate::controller::step::Step;
use crate::policy::Eviction;

/// The newest go first.
pub fn stop_all_but(most: u32, pods: &mut Pods) {
    let mut wanted: Vec<_> = pods.iter_mut().map(|(_, pod)| pod).filter(|pod| pod.is_wanted()).collect();
    wanted.sort_by_key(|pod| pod.started());
    wanted.into_iter().skip(most as usize).for_each(|pod| pod.stop(Stop::Surplus));
}

pub fn review(Parts { job, tasks, pods, .. }: &mut Parts) {
    let is_stopped = tasks.are_stopped(job);
    for (key, pod) in pods.iter_mut().filter(|(_, pod)| pod.is_live() && !pod.is_in_a_call()) {
        if is_stopped {
            pod.stop(Stop::JobStopped);
        } else if tasks.record().covers(key.0, key.1) {
            pod.stop(Stop::Superseded);
        }
    }
}

/// It stops the job's tasks on the node of a VM with these terms.
pub fn evict(parts: &mut Parts, node: Option<&str>, terms: &Catalogued, cause: Eviction, step: &mut Step) {
    for ((task, _), pod) in parts.pods.iter_mut().filter(|(_, pod)| pod.is_wanted() && pod.place() == node) {
        pod.stop(Stop::Evicted(cause));
        // Another VM of the type may expire under this task too, and so on for ever.
        if cause != Eviction::Lifetime || step.now - pod.started() <= terms.lifetime / 2 {
            continue;
        }
        if pod.running_since().is_some() {
            parts.gate.blame(pod.site(), Incident::Outlived { task }, step.now);
        } else {
            let message = "a pod did not start before its VM reached its maxLifetime; see its events".into();
            let blocker = Blocker { reason: CANNOT_START, message, task: None, most_pods: 1, since: step.now };
            parts.gate.block(blocker, true);
        }
    }
    step.wake_now();
}

/// All the job's pods on the node are being deleted, or are recorded.
pub fn is_clear(node: &str, pods: &Pods, tasks: &Tasks) -> bool {
    let mut there = pods.iter().filter(|(_, pod)| pod.place() == Some(node));
    there.all(|(key, pod)| if pod.is_live() { pod.is_deleting() } else { tasks.is_recorded(key) })
}

/// It stops whatever has landed on a node that is leaving, and says whether results from there have yet to be stored.
pub fn clear(node: &str, pods: &mut Pods, tasks: &Tasks, step: &mut Step) -> bool {
    let mut has_unstored = false;
    for (key, pod) in pods.iter_mut().filter(|(_, pod)| pod.place() == Some(node)) {
        if !pod.is_live() {
            has_unstored |= !tasks.is_recorded(key);
        } else if pod.stage() == Stage::Wanted {
            pod.stop(Stop::NodeLeaving);
            step.wake_now();
        }
    }
    has_unstored
}
