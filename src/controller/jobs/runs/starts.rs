//! What the pinned pods of a cohort have shown of their ability to run. Rent follows that proof.

use super::pod::PinnedPod;
use crate::controller::cluster::Cluster;
use crate::controller::jobs::gate::{LONG_STALL, LONGEST_MOMENT, Proof, STALL, Stall};
use crate::controller::jobs::pods::pending::complaint;
use crate::controller::pod::UNSCHEDULABLE;
use crate::controller::step::Step;
use crate::planner::Millis;

const ONLY_FAILS: &str = "The pods of one of its steps keep failing, and none has succeeded. See their logs.";

#[derive(Default)]
pub struct Starts {
    proof: Proof,
    has_succeeded: bool,
    /// The scheduler has turned a pinned pod away from these nodes.
    avoided: Vec<String>,
    /// Its pods cannot start, for this reason and cause, so it uses no VM until one does.
    blocker: Option<(&'static str, String)>,
}

pub fn is_vm(node: &str, cluster: &Cluster) -> bool {
    cluster.node(node).is_none_or(|node| !node.is_own())
}

impl Starts {
    pub fn avoided(&self) -> &[String] {
        &self.avoided
    }

    /// It may use no VM, not even one that is there.
    pub fn is_blocked(&self) -> bool {
        self.blocker.is_some() || self.proof.fails_dearly()
    }

    /// It may use the VMs that there are, but gets no more for now.
    pub fn awaits_proof(&self) -> bool {
        self.proof.is_awaited()
    }

    pub fn most_vms(&self) -> Option<u32> {
        self.proof.most_vms()
    }

    /// It gives a condition's reason and the cause.
    pub fn trouble(&self) -> Option<(&'static str, &str)> {
        let stall = self.proof.waits_for().filter(|stall| stall.is_long).map(|stall| (stall.reason, &*stall.message));
        let failing = self.proof.only_fails().then_some(("TasksFailing", ONLY_FAILS));
        self.blocker.as_ref().map(|(reason, cause)| (*reason, &**cause)).or(failing).or(stall)
    }

    pub fn note_pin(&mut self) {
        if self.proof.is_untried() {
            self.proof.begin_waiting();
        }
    }

    pub fn note_start(&mut self, is_on_vm: bool, now: Millis) {
        self.proof.note_start(is_on_vm, now);
        self.blocker = None;
    }

    /// A pod of its step has succeeded.
    pub fn note_success(&mut self) {
        self.has_succeeded = true;
        self.proof.note_lasted();
        self.proof.note_success();
    }

    pub fn note_failure(&mut self, pod: &PinnedPod, cluster: &Cluster, now: Millis) {
        let took = pod.running_since().map_or(0, |since| now - since);
        self.proof.note_failure(pod.node(), is_vm(pod.node(), cluster), took);
    }

    /// The run has had so many `failures`, if it has had no success.
    pub fn review<'a>(
        &mut self,
        pods: impl Iterator<Item = &'a PinnedPod> + Clone,
        failures: u32,
        cluster: &Cluster,
        step: &mut Step,
    ) {
        let pods = pods.filter(|pod| !pod.is_stopping());
        let running = || pods.clone().filter_map(PinnedPod::running_since);
        if self.proof.is_untried() && running().any(|since| step.is_due(since + LONGEST_MOMENT)) {
            self.proof.note_lasted();
        }
        if !self.has_succeeded {
            let survivors = running().filter(|since| step.is_due(since + self.proof.survival())).count();
            self.proof.review_failures(failures, survivors as u32);
        }
        self.avoided.clear();
        let mut stall = None;
        for pod in pods.clone().filter(|pod| pod.running_since().is_none()) {
            let stalls_at = pod.pinned_at() + STALL;
            let is_telling = !self.proof.has_start_since(stalls_at, is_vm(pod.node(), cluster));
            if is_telling && stall.is_none() && step.is_due(stalls_at) {
                let (reason, message) = complaint(pod.progress(), false);
                stall = Some(Stall { reason, message, is_long: step.is_due(pod.pinned_at() + LONG_STALL) });
            }
            let Some((reason, cause)) = pod.trouble(step) else { continue };
            self.avoided.extend((reason == UNSCHEDULABLE).then(|| pod.node().to_owned()));
            // Another pod may have taken its room, which says nothing of the next node.
            if is_telling && (reason != UNSCHEDULABLE || pod.wastes_a_vm(cluster, step)) {
                self.blocker.get_or_insert_with(|| (reason, cause.to_owned()));
            }
        }
        self.proof.review(self.proof.is_untried() && pods.count() > 0, stall);
    }
}
