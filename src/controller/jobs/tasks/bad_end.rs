//! How a pod has ended, if not well.

use crate::api::failure_policy::Fault;
use crate::controller::pod::{Outcome, Pod, Suspicion};

pub struct BadEnd {
    pub outcome: Outcome,
    pub blame: Suspicion,
    pub fault: Fault,
    /// Its task's container had this much, in thousandths of a byte, and was killed for wanting more.
    pub lacked_memory: Option<i64>,
    /// The controller had stopped the pod.
    pub is_our_doing: bool,
}

impl BadEnd {
    /// The task ran in the container with this name.
    pub fn of(pod: &Pod, container: &str, outcome: Outcome, is_our_doing: bool) -> Self {
        let (fault, lacked_memory) = (pod.fault(container), pod.lacked_memory(container));
        Self { outcome, blame: pod.blame(), fault, lacked_memory, is_our_doing }
    }

    /// The controller has given the pod up, with no word from its kubelet.
    pub fn loss(reason: &str, last_words: String, blame: Suspicion, is_our_doing: bool) -> Self {
        let fault = Fault { reason: reason.into(), last_words, ..Fault::default() };
        Self { outcome: Outcome::Lost, blame, fault, lacked_memory: None, is_our_doing }.by_disruption()
    }

    /// A `podFailurePolicy` then sees the pod as one that Kubernetes has disrupted.
    pub fn by_disruption(mut self) -> Self {
        self.fault.conditions.push(("DisruptionTarget".into(), "True".into()));
        self
    }
}
